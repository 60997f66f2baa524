"""Finding pulses in the EEG itself, and comparing markers with them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from onphase._core.arrays import Floats
from onphase.recording import Recording

_LEAST_APART_S = 0.015  # theta bursts have 20 ms
_AFTERMATH_S = 0.1
_AFTERMATH_SHARE = 0.2
_CLEAR_JUMP_UV = 200.0
_FAINT_JUMP_UV = 50.0
_TIMES_USUAL_JUMP = 20.0
_FURTHEST_OFFSET_S = 1.0
_FURTHEST_CLEAR_S = 0.25
_FURTHEST_FAINT_S = 0.03
_SLACK_S = 0.0025
_MOST_TRIED = 100
_LONGEST_BLANK_S = 0.2
_SHORTEST_BLANK = 3  # steps


@dataclass(frozen=True)
class Artifacts:
    """The moments at which the EEG jumps far more than a brain can make it, in order of time."""

    onsets_s: Floats
    sizes_uv: Floats
    """The jump in the median channel, or 0 for a faint artifact, which only some channels show."""
    blanks_s: Floats
    """For how long the EEG then stands still, as where a pulse was replaced by zeros."""


def artifact_onsets(recording: Recording) -> list[float]:
    """The times at which at least half of the channels jump, far more than EEG can."""
    found = find_artifacts(recording)
    return list(found.onsets_s[found.sizes_uv > 0].tolist())


def find_artifacts(recording: Recording) -> Artifacts:
    """Every jump of the EEG, but for the steps at the recording's pauses and gaps."""
    sfreq = recording.sfreq
    size = round(10 * sfreq)
    margin = round(3 * _AFTERMATH_S * sfreq)
    picks = recording.eeg_indices
    edges_s = [each.onset_s + end_s for each in recording._seams for end_s in (0, each.duration_s)]
    edges = np.round(np.array(edges_s) * sfreq).astype(int)
    found: list[tuple[float, float, float]] = []
    for start in range(0, recording.n_samples, size):
        first = max(0, start - margin)
        samples = recording.read(first, start + size + margin)[:, picks]
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(samples, axis=0))
        steps[~np.isfinite(steps)] = 0
        # A marker may miss the step by a sample.
        rows = (edges[:, None] - first + np.arange(-2, 1)).ravel()
        steps[rows[(rows >= 0) & (rows < len(steps))]] = 0
        for at, size_uv, blank in _with_blanks(_jumps(steps, sfreq), samples, sfreq):
            if start <= first + at < start + size:
                found.append(((first + at) / sfreq, size_uv, blank / sfreq))
    return Artifacts(*np.array(found, float).reshape(-1, 3).T)


def blanks(samples: NDArray[Any], sfreq: float) -> list[tuple[int, int]]:
    """The brief ranges of samples in which every channel holds its value."""
    is_still = (samples[1:] == samples[:-1]).all(axis=1)
    if 2 * is_still.sum() > len(is_still):  # a signal without noise is still by nature
        return []
    edges = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [(a, b + 1) for a, b in edges if _SHORTEST_BLANK <= b - a <= _LONGEST_BLANK_S * sfreq]


def _with_blanks(
    jumps: dict[int, float], samples: NDArray[Any], sfreq: float
) -> list[tuple[int, float, int]]:
    """Each jump's sample, size and blank. The two edges of a blank are one pulse."""
    found = {at: (size_uv, 0) for at, size_uv in jumps.items()}
    slack = math.ceil(_SLACK_S * sfreq)
    for start, stop in blanks(samples, sfreq) if jumps else ():
        if edges := [at for at in found if start - slack <= at <= stop + slack]:
            onset = min(start, *edges)
            found[onset] = (max(found.pop(at)[0] for at in edges), stop - onset)
    return [(at, *found[at]) for at in sorted(found)]


def _jumps(steps: NDArray[Any], sfreq: float) -> dict[int, float]:
    """Each jump's size by its first sample."""
    if len(steps) < 3:
        return {}
    usual = _TIMES_USUAL_JUMP * float(np.median(steps[:: max(1, len(steps) // 500)]))
    # Ranks over channels ignore an electrode that pops. They are costly, so are taken sparingly.
    suspects = np.flatnonzero(steps.max(axis=1) > max(_FAINT_JUMP_UV, usual))
    ranked = np.sort(steps[suspects], axis=1)
    count = steps.shape[1]
    middle, upper = np.zeros((2, len(steps)))
    middle[suspects] = (ranked[:, (count - 1) // 2] + ranked[:, count // 2]) / 2
    upper[suspects] = ranked[:, -min(count, max(2, count // 8))]
    clear = _peaks(middle, max(_CLEAR_JUMP_UV, usual), sfreq)
    faint = _peaks(upper, max(_FAINT_JUMP_UV, usual), sfreq)
    apart = _LEAST_APART_S * sfreq
    return clear | {at: 0.0 for at in faint if all(abs(at - other) >= apart for other in clear)}


def _peaks(sizes: Floats, threshold: float, sfreq: float) -> dict[int, float]:
    apart = max(1, round(_LEAST_APART_S * sfreq))
    found = {}
    for peak in signal.find_peaks(sizes, height=threshold, distance=apart)[0]:
        # Ringing, a twitch and the recharge follow a pulse, and are much smaller than it.
        recent = sizes[max(0, peak - round(_AFTERMATH_S * sfreq)) : peak + 1]
        if sizes[peak] >= _AFTERMATH_SHARE * recent.max():
            first = max(0, peak - apart // 2)
            onset = first + np.argmax(sizes[first : peak + 1] >= 0.1 * sizes[peak]) + 1
            found[int(onset)] = float(sizes[peak])
    return found


def match(markers_s: Floats, artifacts: Artifacts) -> tuple[Floats, Floats]:
    """From each marker to its artifact, or NaN if it has none; and the pulses with no marker.

    A marker's artifact is the nearest, once the markers' common offset is allowed for. Markers
    closer together than artifacts can be told apart, as in paired pulses, go as a group.
    """
    onsets_s = artifacts.onsets_s
    blanks_s = artifacts.blanks_s
    if not len(onsets_s) or not len(markers_s):
        return np.full(len(markers_s), np.nan), onsets_s[artifacts.sizes_uv > 0]
    begins = np.diff(markers_s, prepend=-np.inf) >= _LEAST_APART_S
    firsts_s = markers_s[begins]
    lasts_s = markers_s[np.r_[begins[1:], True]]
    shift_s = _common_offset(firsts_s, onsets_s)
    nearest = nearest_of(onsets_s, firsts_s + shift_s)
    misses_s = np.abs(onsets_s[nearest] - firsts_s - shift_s)
    limits_s = np.where(artifacts.sizes_uv[nearest] > 0, _FURTHEST_CLEAR_S, _FURTHEST_FAINT_S)
    offsets_s = np.full(len(firsts_s), np.nan)
    taken = np.zeros(len(onsets_s), bool)
    for group in np.argsort(misses_s, kind="stable"):
        if misses_s[group] <= limits_s[group] and not taken[nearest[group]]:
            found_s = onsets_s[nearest[group]]
            length_s = lasts_s[group] - firsts_s[group]
            is_within = length_s and 0 <= found_s - firsts_s[group] <= length_s + _SLACK_S
            is_within = is_within or 0 < firsts_s[group] - found_s < blanks_s[nearest[group]]
            offsets_s[group] = 0.0 if is_within else found_s - firsts_s[group]
            taken[nearest[group] : np.searchsorted(onsets_s, found_s + length_s + _SLACK_S)] = True
    # A recharge that comes late is a jump too, but a much smaller one.
    usual_uv = np.median(artifacts.sizes_uv[taken]) if taken.any() else 0.0
    unmarked = ~taken & (artifacts.sizes_uv > _AFTERMATH_SHARE * usual_uv)
    return offsets_s[np.cumsum(begins) - 1], onsets_s[unmarked]


def nearest_of(sorted_s: Floats, times_s: Floats) -> NDArray[np.intp]:
    """For each time, the position of the nearest among some that are in order."""
    after = np.minimum(np.searchsorted(sorted_s, times_s), len(sorted_s) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(times_s - sorted_s[before] <= sorted_s[after] - times_s, before, after)


def _common_offset(markers_s: Floats, onsets_s: Floats) -> float:
    """The shift that brings the most markers onto an artifact, and of equal ones the smallest.

    In a train a shift by one interval fits nearly as well, and loses only at the train's end.
    """
    tried_s = markers_s[:: max(1, len(markers_s) // _MOST_TRIED)]
    differences = (onsets_s - tried_s[:, None]).ravel()
    shifts_s = np.unique(np.round(differences[np.abs(differences) <= _FURTHEST_OFFSET_S], 3))
    scores = []
    for shift_s in shifts_s:
        misses_s = onsets_s[nearest_of(onsets_s, markers_s + shift_s)] - markers_s - shift_s
        scores.append(np.sum(1 / (1 + (misses_s / _LEAST_APART_S) ** 2)) - abs(shift_s))
    # A single coincidence is not evidence of an offset.
    return float(shifts_s[np.argmax(scores)]) if scores and max(scores) > 1 else 0.0
