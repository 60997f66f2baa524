"""Recorded EEG at no more than about 1 kHz, read in pages, so that memory does not grow with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from onphase._core.arrays import Floats
from onphase.phase import Hindsight
from onphase.qa._scoring.session import Session, between
from onphase.recording import Recording, Run

_REST_S = 60.0
_LEAST_REST_S = 10.0
_PAGE_VALUES = 1_000_000
_HUM_SETTLING_S = 0.35


class Stretch(NamedTuple):
    """Some EEG, `(samples, channels)`, with the onset of its first sample."""

    eeg: Floats
    start_s: float
    sfreq: float


def read_slowly(
    recording: Recording, columns: Sequence[int], from_s: float, to_s: float, rate_hz: float = 1000
) -> Stretch:
    """Some channels between two onsets, with samples merged by their mean down to about a rate."""
    factor = max(1, int(recording.sfreq // rate_hz))
    first = max(0, round(from_s * recording.sfreq))
    count = max(0, min(round(to_s * recording.sfreq), recording.n_samples) - first) // factor
    page = max(1, _PAGE_VALUES // (factor * len(recording.channels)))
    eeg = np.empty((count, len(columns)))
    for row in range(0, count, page):
        rows = min(page, count - row)
        raw = recording.read(first + row * factor, first + (row + rows) * factor)
        picked = raw.take(columns, axis=1).reshape(rows, factor, len(columns))
        eeg[row : row + rows] = picked.mean(axis=1, dtype=np.float64)
    eeg[np.isinf(eeg)] = np.nan
    return Stretch(eeg, (first + (factor - 1) / 2) / recording.sfreq, recording.sfreq / factor)


def rest_s(run: Run) -> float:
    """How much of the recording's beginning, up to a minute, came before any trigger."""
    onsets = [event.onset for event in run.events if event.onset is not None]
    return min(_REST_S, min(onsets, default=run.summary["duration_s"]) - 0.1)


def quiet_eeg(session: Session, columns: Sequence[int], rate_hz: float = 1000) -> Stretch:
    """Up to a minute of EEG: that before the first trigger, or else what lies between pulses.

    Those stretches are joined at one level. Each is whole seconds long, as are the cells in which
    hum and usual sizes are measured.
    """
    recording = session.recording
    onsets = [event.onset for event in session.events if event.onset is not None]
    first_s = min(onsets, default=recording.duration_s) - 0.1
    free = between(session.unusable(), recording.duration_s)
    # Pulses 2 s apart leave just a second, which has to end before the next artifact begins.
    lengths = [(end - 0.02, int(end - start + 0.25)) for start, end in free]
    pieces: list[Floats] = []
    seconds = _REST_S
    for end_s, length_s in lengths if first_s < _LEAST_REST_S else []:
        if length_s and seconds >= 1:
            start_s = end_s - length_s
            to_s = start_s + min(length_s, seconds)
            eeg, _, sfreq = read_slowly(recording, columns, start_s, to_s, rate_hz)
            level = np.nan_to_num(pieces[-1][-1] - eeg[0]) if pieces else 0.0
            pieces.append(eeg + level)
            seconds -= length_s
    if not pieces or sum(map(len, pieces)) < 2 * sfreq:
        return read_slowly(recording, columns, 0, max(min(first_s, _REST_S), 2.0), rate_hz)
    return Stretch(np.concatenate(pieces), 0.0, sfreq)


class TargetSignal:
    """The weighted sum of channels that was aimed at, and the channels that it is judged by."""

    def __init__(self, session: Session) -> None:
        self.recording = recording = session.recording
        self.band_hz = session.band_hz
        self._columns = Hindsight.columns_for(recording.channels, session.weights)
        rest = quiet_eeg(session, self._columns)
        names = [recording.channels[at] for at in self._columns]
        self.hindsight = Hindsight(rest.eeg, names, session.weights, rest.sfreq, self.band_hz)

    def channels(self, from_s: float, to_s: float) -> Stretch:
        """Those channels without their hum, from a little before one onset up to another."""
        stretch = read_slowly(self.recording, self._columns, from_s - _HUM_SETTLING_S, to_s)
        return stretch._replace(eeg=self.hindsight.without_hum(stretch.eeg))

    def at(self, times_s: Floats) -> Floats:
        """The target signal at some onsets, in ascending order. Nothing after the last is read."""
        eeg, start_s, sfreq = self.channels(times_s[0] - 0.01, times_s[-1])
        return np.interp(times_s, start_s + np.arange(len(eeg)) / sfreq, self.hindsight.target(eeg))
