"""Hand muscles under surface electrodes: noise, hum, tension, and what a pulse adds."""

import math
from collections.abc import Sequence

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.seeds import random_stream
from onphase_sim._body.montage import coil_position, known_position
from onphase_sim._body.person import Person
from onphase_sim._body.plasticity import AfterEffectLevel
from onphase_sim._body.recruitment import TYPICAL, Recruitment, draw_recruitment
from onphase_sim._pulse import Hit, Pulse
from onphase_sim._simulation import Simulation
from onphase_sim._tape import Overlay, Signal

_USUAL_THRESHOLD_PCT = 50.0
_HOT_SPOT = "C3"
_REACH_DEG = 35.0
_FLOOR_IN_SD = 5.0  # noise spans about this many standard deviations in a response's window
_FURTHER_MUSCLE_DRIVE = 0.95
_FURTHER_MUSCLE_DELAY_S = 0.0005
_LATENCY_SD_S = 0.0005
_RESPONSE_S = 0.08
_ARTIFACT_UV = 500.0
_ARTIFACT_S = 0.0007
_SPELL_S = (0.5, 2.0)
_ACTIVE_UV = 20.0
_ACTIVE_DRIVE = 1.3
_ACTIVE_EARLIER_S = 0.0015
# The logarithm of the gain that an earlier pulse leaves, by the interval in seconds.
_AFTER_ANY_PULSE = (
    (0.0005, 0.001, 0.004, 0.007, 0.010, 0.015, 0.030),
    np.log((1.0, 0.4, 0.4, 1.0, 1.4, 1.4, 1.0)),
)
_AFTER_STRONG_PULSE = ((0.03, 0.05, 0.15, 0.3), np.log((1.0, 0.25, 0.25, 1.0)))


def recruitment_of(person: Person) -> Recruitment:
    """The person's own curve, or the typical one for a person with no number."""
    if person.id is None:
        return TYPICAL
    return draw_recruitment(person.id, person.motor.noise_spread)


def true_threshold_pct(person: Person) -> float:
    """The output at which half of the pulses over the hot spot give the first muscle 50 µV."""
    own = _USUAL_THRESHOLD_PCT if person.id is None else recruitment_of(person).threshold_pct
    return person.motor_threshold_pct or own


def _waveform(after_onset_s: Floats) -> Floats:
    """A dip, a peak of half its size and a slow tail, which span 1 from peak to peak."""
    t_ms = np.maximum(1000 * after_onset_s, 0)
    dip = np.exp(-0.5 * ((t_ms - 4.2) / 1.6) ** 2)
    peak = np.exp(-0.5 * ((t_ms - 8.2) / 1.5) ** 2)
    tail = (t_ms / 12) ** 4 * np.exp(4 * (1 - t_ms / 12))
    wave = (-dip + 0.45 * peak + 0.1 * tail) * (t_ms > 0)
    return np.asarray(wave / (np.ptp(wave) or 1.0))


class Muscles:
    """The EMG channels of one amplifier. The coil's hot spot is that of the first.

    Args:
        simulation: The person and the room.
        names: The muscles.
        sfreq: The amplifier's rate in hertz.
        seed: Fixes the noise, the spells of tension and each response.
    """

    def __init__(self, simulation: Simulation, names: Sequence[str], sfreq: int, seed: int) -> None:
        person = simulation.person
        self._simulation = simulation
        self._motor = person.motor
        self._count = len(names)
        self._sfreq = sfreq
        self._curve = recruitment_of(person)
        self._threshold_pct = true_threshold_pct(person)
        self._noise = random_stream(seed, "muscle noise")
        self._responses = random_stream(seed, "motor responses")
        self._tension = random_stream(seed, "muscle tension")
        self._hum_phases = self._noise.uniform(0, 2 * np.pi, self._count)
        self._spells = [(0.0, 0.0)]
        self._resting_frame: tuple[int, Signal] | None = None
        self._overlay = Overlay()
        self._pattern = np.eye(self._count, dtype=np.float32)
        self._previous = (-math.inf, 0.0)
        """The time of the last pulse, and its share of the threshold."""
        self._log_amplitudes: list[float] = []
        self._after_effect = AfterEffectLevel(person)

    def read(self, start: int, size: int) -> Signal:
        """A frame in microvolts. Frames come in order, and the latest may be read again."""
        if self._resting_frame is None or self._resting_frame[0] != start:
            self._overlay.forget(start)
            self._resting_frame = (
                start,
                self._at_rest(np.arange(start, start + size) / self._sfreq),
            )
        samples = self._resting_frame[1].copy()
        self._overlay.add_to(samples, start)
        return samples

    def stimulate(self, pulse: Pulse, hit: Hit) -> None:
        """Add a pulse's artifact and responses, and note the first muscle's in `hit`."""
        simulation = self._simulation
        first = math.ceil(pulse.time_s * self._sfreq)
        after_s = (first + np.arange(round(_RESPONSE_S * self._sfreq))) / self._sfreq - pulse.time_s
        waves = np.zeros((self._count, len(after_s)))
        if simulation.artifacts.enabled:
            share = simulation.artifacts.sham_share if pulse.sham else 1.0
            ringing = np.exp(-after_s / _ARTIFACT_S) * np.cos(np.pi * after_s / _ARTIFACT_S)
            waves += share * _ARTIFACT_UV * pulse.intensity_pct / 60 * ringing
        if simulation.responds and not simulation.phantom and not pulse.sham:
            active = min(1.0, float(self._tension_uv(np.array([pulse.time_s]))[0]) / _ACTIVE_UV)
            sizes_uv = self._sizes_uv(pulse, hit, active)
            hit.mep_uv = float(sizes_uv[0])
            onset_s = self._motor.latency_s - _ACTIVE_EARLIER_S * active
            onset_s += _LATENCY_SD_S * self._responses.standard_normal()
            for at, size_uv in enumerate(sizes_uv):
                waves[at] += size_uv * _waveform(after_s - onset_s - at * _FURTHER_MUSCLE_DELAY_S)
        self._overlay.add(first, waves.astype(np.float32), self._pattern)

    def _sizes_uv(self, pulse: Pulse, hit: Hit, active: float) -> Floats:
        coil = coil_position(pulse.site)
        assert coil is not None  # a Pulse checks its site
        away_deg = math.degrees(math.acos(min(1.0, float(coil @ known_position(_HOT_SPOT)))))
        share = pulse.efficacy * pulse.intensity_pct / self._threshold_pct
        share *= math.exp(-0.5 * (away_deg / _REACH_DEG) ** 2)
        earlier = self._from_previous(pulse.time_s) + self._after_effect.log_gain(pulse.time_s)
        gain = math.exp(earlier + self._from_rhythm(hit))
        self._after_effect.add(pulse.time_s, share, hit.oscillator_phase_deg)
        self._previous = (pulse.time_s, share)
        drives = share * _ACTIVE_DRIVE**active * _FURTHER_MUSCLE_DRIVE ** np.arange(self._count)
        return gain * self._curve.draw_uv(drives * self._curve.threshold_pct, self._responses)

    def _from_previous(self, time_s: float) -> float:
        previous_s, share = self._previous
        interval_s = min(time_s - previous_s, 1.0)
        short = np.interp(interval_s, *_AFTER_ANY_PULSE) * np.interp(share, (0.5, 0.7), (0, 1))
        long = np.interp(interval_s, *_AFTER_STRONG_PULSE) * np.interp(share, (0.9, 1.1), (0, 1))
        return float(short + long)

    def _from_rhythm(self, hit: Hit) -> float:
        motor = self._motor
        has_rhythm = self._simulation.person.alpha_strength > 0
        if hit.oscillator_phase_deg is None or not hit.oscillator_size or not has_rhythm:
            return 0.0
        away = math.radians(hit.oscillator_phase_deg - motor.preferred_phase_deg)
        self._log_amplitudes.append(math.log(hit.oscillator_size))
        over_usual = self._log_amplitudes[-1] - float(np.mean(self._log_amplitudes))
        return motor.phase_depth * math.cos(away) + motor.power_exponent * over_usual

    def _at_rest(self, times_s: Floats) -> Signal:
        level_uv = np.hypot(self._curve.floor_uv / _FLOOR_IN_SD, self._tension_uv(times_s))
        samples = level_uv[:, None] * self._noise.standard_normal((len(times_s), self._count))
        room = self._simulation.electrodes
        turns = 2 * np.pi * room.mains_hz * times_s[:, None] + self._hum_phases
        hum = np.sin(turns) + room.mains_harmonic * np.sin(3 * turns)
        return np.asarray(samples + math.sqrt(2) * room.mains_uv * hum, np.float32)

    def _tension_uv(self, times_s: Floats) -> Floats:
        """The RMS of the voluntary activity at these times, which rise."""
        motor = self._motor
        if self._simulation.phantom:
            return np.zeros(len(times_s))
        tension_uv = np.full(len(times_s), motor.contraction_uv)
        while motor.spells_per_min and self._spells[-1][1] < times_s[-1]:
            start_s = self._spells[-1][1] + self._tension.exponential(60 / motor.spells_per_min)
            self._spells.append((start_s, start_s + self._tension.uniform(*_SPELL_S)))
        for start_s, end_s in reversed(self._spells):
            if end_s < times_s[0]:
                break
            tension_uv[(times_s >= start_s) & (times_s < end_s)] += motor.spell_uv
        return tension_uv
