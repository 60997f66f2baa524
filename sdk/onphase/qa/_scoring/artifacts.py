"""Comparing markers with the artifacts of their pulses, and measuring how long those last.

A pulse shows as a step between samples that dwarfs the EEG's own, or as samples that are missing
or held. It has passed through the same filters as the EEG, so where a marker disagrees with it, the
artifact's time is used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from onphase._core.arrays import Floats
from onphase.qa._scoring.session import Session
from onphase.qa._scoring.signal import read_slowly

SEARCH_S = 0.25
_BEFORE_S = 0.5
_STEP_CELL_S = 0.05
# Multiples of the largest step in a usual cell: what is a pulse, and what is still its flank.
_PULSE_STEP = 8.0
_FLANK_STEP = 2.5
_FLANK_GAP_S = 0.004
_HELD_S = 0.01
_SLACK_S = 0.001
_SIZE_CELL_S = 0.1
_EVOKED_RESPONSE_S = 0.4
_LONGEST_S = 3.0
_MAX_MEASURED = 40


@dataclass(frozen=True)
class Artifact:
    """Where a pulse shows in the recording."""

    clean_until_s: float
    """The onset of the first sample that it touches."""
    pulse_s: float
    """The pulse's onset: as it was given, unless the artifact is too far from that."""


def find_artifacts(session: Session, onsets_s: Sequence[float]) -> list[Artifact | None]:
    """The artifact near each onset, or None where the target's channels show none."""
    recording = session.recording
    sfreq = recording.sfreq
    columns = [recording.channels.index(name) for name in session.weights]
    before, search = round(_BEFORE_S * sfreq), round(SEARCH_S * sfreq)
    cell = max(2, round(_STEP_CELL_S * sfreq))

    def steps_around(at: int) -> Floats:
        """The size of the step into each sample, `(samples, channels)`."""
        eeg = recording.read(at - before - 1, at + search + 1).take(columns, axis=1)
        steps = np.abs(np.diff(np.where(np.isinf(eeg), np.nan, eeg).astype(float), axis=0))
        return np.pad(steps, ((max(0, before + 1 - at), 0), (0, 0)), mode="edge")

    markers = [round((onset_s - session.marker_s) * sfreq) for onset_s in onsets_s]
    cells = np.concatenate(
        [
            steps_around(at)[: before // cell * cell].reshape(-1, cell, len(columns)).max(axis=1)
            for at in markers[:: -(-len(markers) // _MAX_MEASURED)]
        ]
    )
    usual = np.median(np.nan_to_num(cells), axis=0) + 1e-6
    found: list[Artifact | None] = []
    for onset_s, at in zip(onsets_s, markers, strict=True):
        steps = (steps_around(at)[before - search :] / usual).max(axis=1)
        if (place := _locate(steps, sfreq)) is None:
            found.append(None)
            continue
        first_s, steep_s = ((at - search + each) / sfreq for each in place)
        lag_s = steep_s - (onset_s - session.marker_s)
        latest_s = max(0.0, session.marker_s) + 2 / sfreq + _SLACK_S
        if not -1 / sfreq - _SLACK_S <= lag_s <= latest_s:
            # The pulse came between the last sample that does not show it and the first that does.
            onset_s = steep_s - 0.5 / sfreq
        found.append(Artifact(min(first_s, onset_s), onset_s))
    return found


def _locate(steps: Floats, sfreq: float) -> tuple[int, int] | None:
    """The first sample that an artifact touches, and the first at which it is steep."""
    run = max(4, round(_HELD_S * sfreq))
    is_lost = np.isnan(steps)
    if len(steps) > run:
        is_lost[: 1 - run] |= ~sliding_window_view(steps, run).any(axis=1)
    sizes = np.nan_to_num(steps)
    is_steep = is_lost | (sizes > max(_PULSE_STEP, sizes.max() / 10))
    if not is_steep.any():
        return None
    first = steep = int(is_steep.argmax())
    if is_lost[steep] and steps[steep] == 0:
        first -= 1  # the first of the held samples may have a level of its own
    # A decimation filter rings before a step, and may pass through zero on the way.
    gap = max(1, round(_FLANK_GAP_S * sfreq))
    while len(flank := np.flatnonzero(sizes[max(0, first - gap) : first] > _FLANK_STEP)):
        first = max(0, first - gap) + int(flank[0])
    return first, steep


def artifact_length_s(session: Session, starts_s: Sequence[float]) -> float:
    """How long after a pulse the target signal is back at its size before, at the median.

    Args:
        session: The recording and the target.
        starts_s: Where the artifact of each real pulse begins, in order.
    """
    recording = session.recording
    columns = [recording.channels.index(name) for name in session.weights]
    weights = list(session.weights.values())
    pauses_s = np.diff([*starts_s, recording.duration_s])
    lasts = [(at, pause) for at, pause in zip(starts_s, pauses_s, strict=True) if pause > _BEFORE_S]
    if not lasts:
        return _EVOKED_RESPONSE_S

    def sizes(from_s: float, to_s: float) -> Floats:
        """The swing in each cell without its slope, since a forecast is blind to a drift."""
        eeg, _, sfreq = read_slowly(recording, columns, from_s, to_s, 250)
        cell = round(_SIZE_CELL_S * sfreq)
        cells = (eeg @ weights)[: len(eeg) // cell * cell].reshape(-1, cell)
        if not len(cells):
            return np.zeros(0)
        swings = np.ptp(signal.detrend(np.nan_to_num(cells)), axis=1)
        return np.where(np.isnan(cells).any(axis=1), np.inf, swings)

    lasts = lasts[:: -(-len(lasts) // _MAX_MEASURED)]
    after = [sizes(at, at + min(pause, _LONGEST_S)) for at, pause in lasts]
    before = np.concatenate([sizes(at + pause - _BEFORE_S, at + pause) for at, pause in lasts])
    count = math.floor(np.median([len(each) for each in after]))
    medians = [np.median([each[n] for each in after if len(each) > n]) for n in range(count)]
    usual = np.median(before)
    odd = [n for n, size in enumerate(medians) if not usual / 4 < size < 2 * usual]
    # One cell more, as the artifact may end in the first part of the next.
    return max(_EVOKED_RESPONSE_S, (max(odd, default=0) + 2) * _SIZE_CELL_S)
