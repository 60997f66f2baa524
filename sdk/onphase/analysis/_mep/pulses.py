"""When the pulses were, in a recording of muscles.

A response can be as steep as a pulse's artifact is in the EEG, so EMG is never searched for pulses.
Markers are compared with it instead. Near each one, an artifact is a burst of steep steps that is
over within a few milliseconds, which no response is.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._blocks import block_labels
from onphase.analysis._inputs import Session
from onphase.analysis._montage import positions
from onphase.analysis._pulses import Pulses, find_pulses, on_time_s, shifted
from onphase.devices import Samples
from onphase.recording import Event, Recording, own_label

TOGETHER_S = 0.26
"""Pulses this close are a pair or a burst."""

_REACH_S = 0.1
_TIMES_USUAL_STEP = 9.0
_PART_OF_BURST = 0.15  # of its steepest step
_LULL_S = 0.002
_LONGEST_ARTIFACT_S = 0.004
_PLAINLY_BRIEF_S = 0.0015
_RESPONSE_BEGINS_S = 0.012
_MARKERS_TRIED = 20
_LEAST_FOR_A_CAP = 16


@dataclass(frozen=True)
class Given:
    """What is known of one pulse."""

    onset_s: float
    kind: str = "pulse"
    condition: str = ""
    target_phase_deg: float | None = None
    intensity_pct: float | None = None
    block: str | None = None


def pulses_of(
    session: Session,
    recording: Recording,
    events: Sequence[Event],
    source: str,
    muscles: Sequence[int],
) -> tuple[list[Given], list[str]]:
    """The pulses in order of time, and notes on how they were found. A run's are its `events`."""
    is_auto = source.lower() == "auto"
    if is_auto and session.run:
        return _from_events(events, block_labels(session.run), recording, muscles)
    scalp = _with_only_scalp(recording, muscles)
    notes = []
    is_export = any(own_label(each.label) == "pulse" for each in recording.markers)
    if is_auto and not is_export:
        labels, are_on_time = _markers_of_pulses(recording, muscles)
        if labels and (are_on_time or not scalp.eeg_indices):
            source = ",".join(labels)
            notes += [f"The marker '{label}' was taken for the pulse." for label in labels]
        elif not scalp.eeg_indices:
            raise _unclear(recording)
    elif source.lower() == "artifact" and not scalp.eeg_indices:
        raise InputError(
            "Without EEG, a pulse's artifact cannot be distinguished from a response.",
            "Name the pulses' marker with --set pulses=LABEL.",
        )
    found = find_pulses(session, scalp, source)
    if not found and is_auto:
        raise _unclear(recording)
    is_checked = bool(scalp.eeg_indices)
    found = _held_against_emg(found, recording, muscles, is_checked) if found else found
    targets = [None if math.isnan(each) else each for each in found.targets_deg.tolist()]
    columns = (found.onsets_s.tolist(), found.kinds.tolist(), found.conditions.tolist())
    given = [Given(*row) for row in zip(*columns, targets, strict=True)]
    return sorted(given, key=lambda each: each.onset_s), [*notes, *found.notes]


def _from_events(
    events: Sequence[Event], blocks: dict[int, str], recording: Recording, muscles: Sequence[int]
) -> tuple[list[Given], list[str]]:
    delivered = [each for each in events if each.delivered]
    given = [
        Given(
            e.onset,
            e.trial_type,
            e.condition or "",
            e.target_phase_deg,
            e.intensity_pct,
            blocks[e.block],
        )
        for e in delivered
        if e.onset is not None
    ]
    missing = len(delivered) - len(given)
    notes = [f"{missing} pulses have no place in the EMG, and are left out."] if missing else []
    if not given:
        return given, notes
    onsets_s = np.array([each.onset_s for each in given])
    kinds = np.array([each.kind for each in given])
    # Only the times and the kinds of these are looked at.
    bare = Pulses(onsets_s, kinds, np.zeros(len(given), np.int64), onsets_s, kinds, "the run")
    held = _held_against_emg(bare, recording, muscles, is_checked=True)
    moved = zip(given, held.onsets_s.tolist(), strict=True)
    return [replace(each, onset_s=onset_s) for each, onset_s in moved], [*notes, *held.notes]


def _with_only_scalp(recording: Recording, muscles: Sequence[int]) -> Recording:
    """The recording without the inputs that count as EEG only because nothing says otherwise."""
    others = [at for at in recording.eeg_indices if at not in muscles]
    placed = [at for at in others if np.isfinite(positions([recording.channels[at]])).all()]
    scalp = others if len(others) >= _LEAST_FOR_A_CAP else placed
    view = copy.copy(recording)
    kinds = enumerate(recording.kinds)
    view.kinds = tuple("misc" if kind == "eeg" and at not in scalp else kind for at, kind in kinds)
    return view


def _by_label(recording: Recording) -> dict[str, Floats]:
    unusable = {each.label for each in recording.unusable}
    found: dict[str, list[float]] = {}
    for marker in recording.markers:
        if marker.onset_s and marker.label not in unusable:
            found.setdefault(marker.label, []).append(marker.onset_s)
    return {label: np.array(onsets_s) for label, onsets_s in found.items()}


def _unclear(recording: Recording) -> InputError:
    labels = ", ".join(list(_by_label(recording))[:20]) or "none"
    return InputError(
        "It is not clear which marker is the pulse.",
        f"Name one, or one for each condition, with --set pulses=A,B. There are: {labels}.",
    )


def _markers_of_pulses(recording: Recording, muscles: Sequence[int]) -> tuple[list[str], bool]:
    """The labels that stand for pulses, and whether the EMG has its artifact right at them."""
    labels = _by_label(recording)
    on_time = []
    near = []
    for label, onsets_s in labels.items():
        offsets_s = _offsets(recording, muscles, onsets_s[:_MARKERS_TRIED])
        if np.mean(np.abs(offsets_s) <= on_time_s(recording.sfreq)) >= 0.5:
            on_time.append(label)
        elif np.isfinite(offsets_s).mean() >= 0.5:
            near.append(label)
    chosen: list[str] = []
    # A second marker of the same pulses is no further condition.
    for label in sorted(on_time or near, key=lambda each: -len(labels[each])):
        apart_s = (np.abs(labels[label][:, None] - labels[other]).min() for other in chosen)
        if all(each > _REACH_S for each in apart_s):
            chosen.append(label)
    return sorted(chosen) or (list(labels) if len(labels) == 1 else []), bool(on_time)


def _held_against_emg(
    pulses: Pulses, recording: Recording, muscles: Sequence[int], is_checked: bool
) -> Pulses:
    """The pulses at the times of their artifacts. A pair or a burst moves as one."""
    begins = np.diff(pulses.onsets_s, prepend=-np.inf) > _REACH_S + _RESPONSE_BEGINS_S
    offsets_s = _offsets(recording, muscles, pulses.onsets_s[begins])[np.cumsum(begins) - 1]
    offsets_s[pulses.kinds == "dry"] = np.nan
    is_active = pulses.kinds == "pulse"
    seen = int(np.isfinite(offsets_s[is_active]).sum())
    if seen and 2 * seen >= is_active.sum():
        return shifted(pulses, offsets_s, recording.sfreq)
    if is_checked:
        return pulses
    return pulses.noting(
        f"The EMG shows an artifact near {seen} of the {is_active.sum()} markers, so their times "
        "could not be checked."
    )


def _offsets(recording: Recording, muscles: Sequence[int], onsets_s: Floats) -> Floats:
    """From each marker to its artifact, or NaN if it has none."""
    seams_s = np.array([each.onset_s for each in recording._seams])
    found = []
    for onset_s in onsets_s.tolist():
        from_s = seams_s[seams_s <= onset_s].max(initial=max(0.0, onset_s - _REACH_S))
        to_s = seams_s[seams_s > onset_s].min(initial=onset_s + 1.5 * _REACH_S)
        start, stop = (round(each * recording.sfreq) for each in (from_s, to_s))
        samples = np.nan_to_num(recording.read(start + 1, stop - 1)[:, muscles], posinf=0, neginf=0)
        found.append(_artifact(samples, (start + 1) / recording.sfreq - onset_s, recording.sfreq))
    offsets_s, sizes = np.array(found).reshape(-1, 2).T
    if np.isfinite(sizes).any():
        # A lone motor unit is brief too, but is not of the artifacts' usual size.
        is_off = np.abs(offsets_s - np.nanmedian(offsets_s)) > on_time_s(recording.sfreq)
        offsets_s[is_off & (np.abs(np.log(sizes / np.nanmedian(sizes))) > np.log(1.5))] = np.nan
    return np.asarray(offsets_s)


def _artifact(samples: Samples, first_s: float, sfreq: float) -> tuple[float, float]:
    """The time and the steepness of the artifact in these samples of the muscles, or NaN."""
    if len(samples) < 10:
        return math.nan, math.nan
    steps = np.abs(np.diff(samples, axis=0))
    least = np.where(steps > 0, steps, np.inf).min(axis=0)
    steepness = (steps / np.maximum(np.median(steps, axis=0), least)).max(axis=1)
    lull = max(2, round(_LULL_S * sfreq))
    steep = np.flatnonzero(steepness > _TIMES_USUAL_STEP / 2)
    bursts = []
    for run in np.split(steep, np.flatnonzero(np.diff(steep) > lull) + 1):
        size = float(steepness[run].max(initial=0))
        if size > _TIMES_USUAL_STEP:
            main = run[steepness[run] > _PART_OF_BURST * size]
            bursts.append((first_s + (main[0] + 1) / sfreq, np.ptp(main) / sfreq, size))
    for onset_s, _, size in bursts:
        if abs(onset_s) <= on_time_s(sfreq):
            return onset_s, size
    for at, (onset_s, length_s, size) in enumerate(bursts):
        if length_s > _LONGEST_ARTIFACT_S or onset_s > _REACH_S:
            continue
        # Where a response is due, a burst may be a small one, unless another follows as one would.
        is_followed = any(
            _RESPONSE_BEGINS_S < later_s - onset_s < _REACH_S / 2 and lasts_s > length_s
            for later_s, lasts_s, _ in bursts[at + 1 :]
        )
        is_plain = length_s <= _PLAINLY_BRIEF_S and size > 3 * _TIMES_USUAL_STEP
        if onset_s < _RESPONSE_BEGINS_S or is_followed or is_plain:
            return onset_s, size
    return math.nan, math.nan
