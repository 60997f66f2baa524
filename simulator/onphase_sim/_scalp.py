"""The EEG at the scalp: a person, a recording or a phantom, before any amplifier."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from onphase.phase import ALPHA_BAND_HZ, reference_analytic, reference_reach_s
from onphase.recording import Recording
from onphase_sim._body import resting
from onphase_sim._body.brain import Brain
from onphase_sim._body.head import Head
from onphase_sim._body.recorded import recorded_frames
from onphase_sim._pulse import Hit, Pulse
from onphase_sim._simulation import Simulation
from onphase_sim._tape import FRAME_S, Signal, Tape, read_frames

PAUSE_S = 0.25
"""A pulse this long after the last one begins a train, and gets a reference phase."""
_HISTORY_S = 2.25
_PAGE_S = 1  # the signal is made this much at a time, since a call costs more than its samples


@functools.lru_cache(maxsize=8)
def _reference_kernel(rate: int, band_hz: tuple[float, float]) -> NDArray[np.complex64]:
    """Two rows that give the reference analytic signal at and after the middle of a window."""
    reach = round(reference_reach_s(band_hz) * rate)
    half = 3 * reach // 2
    middle = 8 * reach
    impulse = np.zeros(2 * middle + 1)
    impulse[middle] = 1
    response = reference_analytic(impulse, rate, band_hz)[::-1]
    rows = np.array([response[middle - half - lag :][: 2 * half + 1] for lag in (0, 1)])
    return np.asarray(rows - rows.mean(axis=1, keepdims=True), np.complex64)


class Scalp:
    """What the channels would show with a perfect amplifier and no pulse artifact."""

    def __init__(
        self, simulation: Simulation, head: Head, rate: int, seed: int, recording: Recording | None
    ) -> None:
        self.band_hz = ALPHA_BAND_HZ
        self._rate = rate
        self._responds = simulation.responds
        self._last_pulse_s = -math.inf
        person = simulation.person
        room = simulation.electrodes
        parts: list[Iterator[Signal]] = [resting.mains_and_drift(room, head, rate, seed)]
        self._first_page = -FRAME_S // _PAGE_S
        self._pages: dict[int, Signal] = {}
        self._brain = None
        if not simulation.phantom:
            self._brain = Brain(person, head, rate, seed, rhythms=recording is None)
            parts += resting.eyes_and_muscles(person, head, rate, seed)
            if recording is None:
                parts += resting.cortex(person, head, rate, seed)
            else:
                parts.append(recorded_frames(recording, head.channels, rate))
        self._resting = Tape(resting.summed(parts, rate, len(head.channels)), FRAME_S * rate)

    def read(self, start: int, stop: int) -> Signal:
        """A range of samples, as they go on from the pulses so far. Do not write to them."""
        return read_frames(self._page, _PAGE_S * self._rate, start, stop)

    def stimulate(self, pulse: Pulse, hit: Hit) -> None:
        """Note in `hit` what the pulse meets, and then let it act."""
        if self._brain is None:
            return
        if pulse.time_s - self._last_pulse_s >= PAUSE_S:
            hit.analytic, hit.slope = self._analytic(pulse.time_s)
        self._last_pulse_s = pulse.time_s
        phase = self._brain.phase(pulse.site, pulse.time_s)
        hit.oscillator_phase_deg = None if phase is None else math.degrees(phase) % 360
        hit.oscillator_size = self._brain.amplitude(pulse.site, pulse.time_s)
        acts = self._responds and pulse.intensity_pct > 0
        hit.evoked_size = self._brain.stimulate(pulse, phase) if acts else 0.0
        if acts:
            self._pages = {at: p for at, p in self._pages.items() if at < pulse.time_s // _PAGE_S}

    def forget(self, before: int) -> None:
        """Free all but the last few seconds before this sample."""
        before -= round((_HISTORY_S + 1.5 * reference_reach_s(self.band_hz)) * self._rate)
        page = before // (_PAGE_S * self._rate)
        if page <= self._first_page:
            return
        self._first_page = page
        self._pages = {at: each for at, each in self._pages.items() if at >= page}
        before = page * _PAGE_S * self._rate
        self._resting.forget(before)
        if self._brain:
            self._brain.forget(before)

    def _page(self, at: int) -> Signal:
        if at not in self._pages:
            size = _PAGE_S * self._rate
            page = self._resting.read(at * size, (at + 1) * size).copy()
            if self._brain:
                self._brain.add_to(page, at * size)
            self._pages[at] = page
        return self._pages[at]

    def _analytic(self, time_s: float) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
        """Each channel's analytic value, and its derivative."""
        kernel = _reference_kernel(self._rate, self.band_hz)
        index, fraction = divmod(time_s * self._rate, 1)
        start = int(index) - kernel.shape[1] // 2
        weights = (1 - fraction) * kernel[0] + fraction * kernel[1]
        samples = self.read(start, start + len(weights))
        slope = (kernel[1] - kernel[0]) @ samples * self._rate
        return np.asarray(weights @ samples, np.complex64), np.asarray(slope, np.complex64)
