"""The brain under the coil: its oscillators, and the potentials that pulses evoke."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from onphase._core.arrays import Floats
from onphase_sim._body.head import Head
from onphase_sim._body.montage import coil_position, known_position
from onphase_sim._body.oscillators import Oscillators
from onphase_sim._body.person import Peak, Person
from onphase_sim._pulse import Pulse
from onphase_sim._tape import Overlay, Signal

_SILENT_BELOW = 0.4  # of the motor threshold
_EARLIEST_RESPONSE_S = 0.004
_CLICK_AT_PCT = 60.0
_CLICK = (
    Peak(name="click N100", latency_s=0.100, amplitude_uv=-1, width_s=0.018, site="Cz"),
    Peak(name="click P200", latency_s=0.195, amplitude_uv=1, width_s=0.030, site="Cz"),
)


def _spread(peak: Peak) -> float:
    """Later waves come from wider stretches of cortex."""
    return 8 + 80 * peak.latency_s if peak.spread_deg is None else peak.spread_deg


@dataclass(frozen=True)
class _Site:
    patterns: Signal
    exposures: Floats
    nearest: int


class Brain:
    """The part of the EEG that pulses change. A recording has no oscillators that they could."""

    def __init__(self, person: Person, head: Head, rate: int, seed: int, *, rhythms: bool) -> None:
        self._person = person
        self._head = head
        self._rate = rate
        self._oscillators = Oscillators(person, head, rate, seed) if rhythms else None
        self._evoked = Overlay()
        self._last_pulse_s = -math.inf
        self._sites: dict[str, _Site] = {}
        self._peaks = (*person.response.peaks, *_CLICK)
        self._latencies, self._widths, self._amplitudes = np.array(
            [[[each.latency_s], [each.width_s], [each.amplitude_uv]] for each in self._peaks],
            np.float32,
        ).transpose(1, 0, 2)
        length_s = float((self._latencies + 4 * self._widths).max())
        self._times = np.arange(math.ceil(length_s * rate), dtype=np.float32) / rate
        plasticity = person.plasticity
        self._boost = 1 + plasticity.gain * plasticity.level
        self._reset_phase = cmath.phase(
            cmath.rect(1 - plasticity.level, math.radians(person.response.reset_phase_deg))
            + cmath.rect(plasticity.level, math.radians(plasticity.phase_deg))
        )

    def add_to(self, samples: Signal, start: int) -> None:
        """Add its activity, as it goes on from the pulses so far."""
        if self._oscillators:
            samples += self._oscillators.scalp(start, start + len(samples))
        self._evoked.add_to(samples, start)

    def phase(self, site: str, time_s: float) -> float | None:
        """The phase, in radians, of the oscillator nearest to the coil."""
        if self._oscillators is None:
            return None
        return self._oscillators.phase(self._site(site).nearest, time_s)

    def amplitude(self, site: str, time_s: float) -> float | None:
        """The amplitude of the oscillator nearest to the coil, in its own units."""
        if self._oscillators is None:
            return None
        return abs(self._oscillators.state(self._site(site).nearest, time_s))

    def stimulate(self, pulse: Pulse, phase: float | None) -> float:
        """Respond to a pulse that hit this phase. Returns the evoked potential's relative size."""
        response = self._person.response
        site = self._site(pulse.site)
        threshold = self._person.motor_threshold_pct or pulse.motor_threshold_pct
        excess = (pulse.efficacy * pulse.intensity_pct / threshold - _SILENT_BELOW) / (
            1 - _SILENT_BELOW
        )
        dose = 0.0 if pulse.sham else max(0.0, excess)
        if self._oscillators and dose:
            doses = dose * self._boost * site.exposures
            self._oscillators.kick(
                pulse.time_s, doses, response.reset, response.entrainment, self._reset_phase
            )
        since_s, self._last_pulse_s = pulse.time_s - self._last_pulse_s, pulse.time_s
        recovered = 1 - math.exp(-since_s / response.recovery_s) if response.recovery_s else 1.0
        size = recovered * dose * response.evoked_gain
        if phase is not None:
            away = phase - math.radians(response.preferred_phase_deg)
            size *= 1 + response.phase_depth * math.cos(away)
        click = recovered * response.click_uv * pulse.intensity_pct / _CLICK_AT_PCT
        gains = np.array([[size]] * len(response.peaks) + [[click]] * len(_CLICK), np.float32)
        first = math.ceil((pulse.time_s + _EARLIEST_RESPONSE_S) * self._rate)
        distance = (
            self._times + (first / self._rate - pulse.time_s - self._latencies)
        ) / self._widths
        waves = gains * self._amplitudes * np.exp(-0.5 * np.minimum(distance * distance, 60))
        self._evoked.add(first, waves, site.patterns)
        return size

    def forget(self, before: int) -> None:
        """Free what lies before this sample."""
        self._evoked.forget(before)
        if self._oscillators:
            self._oscillators.forget(before / self._rate)

    def _site(self, name: str) -> _Site:
        if name not in self._sites:
            coil = coil_position(name)
            assert coil is not None  # a Pulse checks its site
            patterns = [
                self._head.patch(known_position(peak.site) if peak.site else coil, _spread(peak))
                for peak in self._peaks
            ]
            exposures = self._oscillators.exposure(coil) if self._oscillators else np.zeros(1)
            self._sites[name] = _Site(np.array(patterns), exposures, int(np.argmax(exposures)))
        return self._sites[name]
