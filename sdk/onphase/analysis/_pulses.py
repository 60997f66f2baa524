"""When the pulses were: from a run's events, from markers, or from their artifact."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase._core.settings import split_commas
from onphase.analysis._artifacts import artifact_onsets, find_artifacts, match, nearest_of
from onphase.analysis._blocks import labels_of_unlike_blocks
from onphase.analysis._inputs import Session
from onphase.recording import CONDITION, TARGET, Recording, Run, condition_markers, own_label

UNMARKED = "unmarked"
REAL = ("pulse", "sham", UNMARKED)
"""The kinds of pulse that leave their mark on the EEG."""

_OUR_MARKERS = ("pulse", "sham", "dry")
_FROM_EVENTS = "the run's events"
_BETWEEN_TRAINS_S = 1.5
_WITHIN_TRAIN_S = 0.5
_SAME_PULSE_S = 0.15
# An artifact's first sample is this uncertain, through the amplifier's filter.
_ON_TIME_S = 0.002
_ON_TIME_SAMPLES = 2.5
_LEAST_MATCHED_SHARE = 0.1


@dataclass(frozen=True)
class Pulses:
    """Pulses in order of time."""

    onsets_s: Floats
    kinds: NDArray[np.str_]
    """`pulse`, `sham`, `dry`, or `unmarked` for one that only the EEG shows."""
    trains: NDArray[np.int64]
    targets_deg: Floats
    """The phase that each one's train was aimed at, or NaN."""
    conditions: NDArray[np.str_]
    """The name of each one's condition, which may be empty."""
    origin: str
    """Where they were found, in words."""
    notes: tuple[str, ...] = ()
    """Where the markers and the EEG disagree, and what was made of it."""

    def __len__(self) -> int:
        return len(self.onsets_s)

    def where(self, which: NDArray[Any]) -> Self:
        """Those that a mask or a list of positions picks."""
        arrays: dict[str, Any] = {
            name: each[which] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **arrays)

    def of_kind(self, *kinds: str) -> Self:
        """Only those of these kinds."""
        return self.where(np.isin(self.kinds, kinds))

    def by_train(self) -> list[Floats]:
        """The onsets of each train."""
        return np.split(self.onsets_s, np.flatnonzero(np.diff(self.trains)) + 1) if self else []

    def noting(self, note: str) -> Self:
        """The same, with one more note."""
        return replace(self, notes=(*self.notes, note))

    def named_by(self, split: str) -> Self:
        """The same, with conditions that are their own, their target phases, or none at all."""
        if split == "condition":
            return self
        aims = ["unaimed" if np.isnan(each) else f"{each:g} deg" for each in self.targets_deg]
        return replace(self, conditions=np.array(aims if split == "target" else [""] * len(self)))


def find_pulses(
    session: Session,
    recording: Recording,
    source: str = "auto",
    sham_marker: str | None = None,
    *,
    keep_misfires: bool = False,
) -> Pulses:
    """The pulses, of which there may be none. `source` is `auto`, `artifact` or markers' labels.

    `auto` takes a run's events, or else markers named as a run names them, or else the artifact.
    Events and markers are compared with the artifacts in the EEG. One that has no artifact is left
    out, or with `keep_misfires` stays as the kind `misfire`.
    """
    ours = [each for each in recording.markers if own_label(each.label) in _OUR_MARKERS]
    is_checked = True
    if source.lower() == "auto" and session.run:
        pulses = _from_events(session.run)
    elif source.lower() == "auto" and ours:
        kinds = [own_label(each.label) for each in ours]
        pulses = _from_times([each.onset_s for each in ours], kinds, "its markers")
    elif source.lower() in ("auto", "artifact"):
        onsets = artifact_onsets(recording)
        pulses = _from_times(onsets, ["pulse"] * len(onsets), "the artifact")
        is_checked = False
    else:
        pulses = _from_markers(recording, _labels(recording, source))
    if sham_marker:
        shams = _from_markers(recording, _labels(recording, sham_marker))
        pulses = _with_sham(pulses, shams.onsets_s)
    if pulses.origin != _FROM_EVENTS:
        pulses = _with_conditions(pulses, session, recording)
    pulses = _within(pulses, recording)
    if is_checked and pulses and recording.eeg_indices:
        pulses = _checked_against_eeg(pulses, recording)
    return pulses if keep_misfires else pulses.where(pulses.kinds != "misfire")


def marker_onsets(recording: Recording, label: str) -> list[float]:
    """The times of a marker, which must be there.

    `S1` and `1` find `Stimulus/S  1` too. `STATUS` finds all of `STATUS/11` and `STATUS/12`.

    Raises:
        InputError: No marker has that label, or it is the short form of several.
    """
    counts = Counter(each.label for each in recording.markers)
    wanted = marker_key(label)
    code = re.compile(rf"(.*/)?[sr]?0*{re.escape(wanted)}(\.0)?")
    readings = (
        [name for name in counts if name == label],
        [name for name in counts if label in _OUR_MARKERS and own_label(name) == label],
        [name for name in counts if marker_key(name) == wanted],
        [name for name in counts if marker_key(name).endswith(f"/{wanted}")],
        [name for name in counts if recording._marker_codes.get(name) == label],
        [name for name in counts if wanted.isdigit() and code.fullmatch(marker_key(name))],
    )
    meant: list[str] = next(filter(None, readings), [])
    if len(meant) > 1:
        listed = " or ".join(f"'{name}' ({counts[name]})" for name in meant)
        raise InputError(f"The marker '{label}' could be {listed}.", "Give its exact label.")
    meant = meant or [name for name in counts if marker_key(name).startswith(f"{wanted}/")]
    if not meant:
        listed = ", ".join(f"'{name}' ({count})" for name, count in counts.most_common(12))
        raise InputError(f"There is no marker '{label}'.", f"Its markers: {listed or 'none'}.")
    return sorted({each.onset_s for each in recording.markers if each.label in meant})


def marker_key(label: str) -> str:
    """A label without its case and its spaces."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def _labels(recording: Recording, source: str) -> list[str]:
    """The labels that a setting lists, unless a marker's own label holds those commas."""
    is_whole = any(
        marker_key(each.label).endswith(marker_key(source)) for each in recording.markers
    )
    return [source] if is_whole else split_commas(source) or [source]


def _from_markers(recording: Recording, labels: Sequence[str]) -> Pulses:
    """The pulses at these markers. Where there are several, each stands for a condition."""
    found: dict[float, str] = {}
    for label in labels:
        for onset_s in marker_onsets(recording, label):
            if found.setdefault(onset_s, label) != label:
                raise InputError(
                    f"'{found[onset_s]}' and '{label}' both mark the pulse at {onset_s:.3f} s.",
                    "Each marker that pulses lists is one condition.",
                )
    pulses = _from_times(list(found), ["pulse"] * len(found), f"the marker '{','.join(labels)}'")
    if len(labels) > 1:
        pulses = replace(pulses, conditions=np.array([found[at] for at in sorted(found)]))
    return _without_doubles(pulses, recording.sfreq)


def _from_events(run: Run) -> Pulses:
    events = [each for each in run.events if each.delivered and each.onset is not None]
    events.sort(key=lambda each: each.onset or 0.0)
    blocks = labels_of_unlike_blocks(run)
    names = [" ".join(filter(None, (blocks.get(each.block), each.condition))) for each in events]
    return Pulses(
        np.array([each.onset for each in events], float),
        np.array([each.trial_type for each in events], str),
        np.array([each.train for each in events], np.int64),
        np.array([each.target_phase_deg for each in events], float),
        np.array(names, str),
        _FROM_EVENTS,
    )


def _from_times(onsets_s: Sequence[float], kinds: Sequence[str], origin: str) -> Pulses:
    onsets, first = np.unique(np.array(onsets_s, float), return_index=True)
    trains = np.cumsum(np.diff(onsets, prepend=-np.inf) > _BETWEEN_TRAINS_S, dtype=np.int64)
    targets = np.full(len(onsets), np.nan)
    conditions = np.full(len(onsets), "")
    return Pulses(onsets, np.array(kinds, str)[first], trains, targets, conditions, origin)


def _without_doubles(pulses: Pulses, sfreq: float) -> Pulses:
    is_double = np.diff(pulses.onsets_s, prepend=-np.inf) < max(1.5 / sfreq, 0.0009)
    if not is_double.any():
        return pulses
    note = f"{is_double.sum()} markers repeat the one just before them, and count as that one."
    return pulses.where(~is_double).noting(note)


def _with_sham(pulses: Pulses, sham_s: Floats) -> Pulses:
    """The pulses with the sham ones, which replace any other pulse at nearly the same time."""
    others = pulses.where(np.abs(pulses.onsets_s[:, None] - sham_s).min(axis=1) > _SAME_PULSE_S)
    kinds = [*others.kinds, *["sham"] * len(sham_s)]
    both = _from_times([*others.onsets_s, *sham_s], kinds, f"{pulses.origin} and the sham marker")
    named = dict(zip(others.onsets_s.tolist(), others.conditions.tolist(), strict=True))
    conditions = np.array([named.get(onset_s, "") for onset_s in both.onsets_s.tolist()], str)
    return replace(both, conditions=conditions, notes=pulses.notes)


def _with_conditions(pulses: Pulses, session: Session, recording: Recording) -> Pulses:
    """The pulses with the condition and the target of the run's event or the marker at each."""
    markers = condition_markers(session.run.events) if session.run else recording.markers
    labels = sorted((each.onset_s, own_label(each.label)) for each in markers)

    def beside(prefix: str) -> list[str]:
        own = [(onset_s, label) for onset_s, label in labels if label.startswith(prefix)]
        if not own:
            return [""] * len(pulses)
        nearest = nearest_of(np.array([onset_s for onset_s, _ in own]), pulses.onsets_s)
        return [
            own[at][1].removeprefix(prefix) if abs(own[at][0] - time_s) <= _SAME_PULSE_S else ""
            for at, time_s in zip(nearest, pulses.onsets_s, strict=True)
        ]

    targets = [text if re.fullmatch(r"-?\d+\.?\d*", text) else "nan" for text in beside(TARGET)]
    conditions = np.where(pulses.conditions != "", pulses.conditions, beside(CONDITION))
    return replace(pulses, conditions=conditions, targets_deg=np.array(targets, float))


def _within(pulses: Pulses, recording: Recording) -> Pulses:
    inside = (pulses.onsets_s >= 0) & (pulses.onsets_s < recording.duration_s)
    if inside.all():
        return pulses
    outside = f"{np.sum(~inside)} of {len(inside)} pulses from {pulses.origin} lie outside the EEG"
    if not inside.any():
        raise InputError(f"{outside}.", "If they are on another clock, use pulses=artifact.")
    return pulses.where(inside).noting(f"{outside}, and were left out.")


def _checked_against_eeg(pulses: Pulses, recording: Recording) -> Pulses:
    """The pulses at the times of their artifacts. A marker that has none is a misfire."""
    is_live = pulses.kinds != "dry"
    offsets_s = np.full(len(pulses), np.nan)
    offsets_s[is_live], unmarked_s = match(pulses.onsets_s[is_live], find_artifacts(recording))
    is_active = pulses.kinds == "pulse"
    is_matched = np.isfinite(offsets_s)
    matched = int(np.sum(is_matched & is_active))
    if matched < _LEAST_MATCHED_SHARE * is_active.sum():
        # Cleaned EEG has no artifacts, so this is no reason to drop every marker.
        cause = "Is it the right marker?" if len(unmarked_s) else "Was the EEG cleaned before?"
        pulses = pulses.noting(
            f"The EEG shows an artifact at {matched} of the {is_active.sum()} pulses from "
            f"{pulses.origin}, so their times could not be checked. {cause}"
        )
        return _with_unmarked(pulses, unmarked_s)
    pulses = shifted(pulses, offsets_s, recording.sfreq)
    # A sham coil may leave no artifact, and neither does a pulse during a gap.
    missing = is_active & ~is_matched
    for gap in recording._seams:
        missing &= np.abs(pulses.onsets_s - gap.onset_s - gap.duration_s / 2) > gap.duration_s / 2
    if missing.any():
        pulses = replace(pulses, kinds=np.where(missing, "misfire", pulses.kinds)).noting(
            f"{missing.sum()} of {is_active.sum()} markers have no artifact in the EEG, the first "
            f"at {pulses.onsets_s[missing][0]:.1f} s. They count as misfires, and were left out."
        )
    return _with_unmarked(pulses, unmarked_s)


def on_time_s(sfreq: float) -> float:
    """How far a marker may be from its artifact, and still be on time."""
    return max(_ON_TIME_S, _ON_TIME_SAMPLES / sfreq)


def shifted(pulses: Pulses, offsets_s: Floats, sfreq: float) -> Pulses:
    """The pulses at their artifacts. A marker on time stays, as it may be more exact."""
    known_s = offsets_s[np.isfinite(offsets_s)]
    slack_s = on_time_s(sfreq)
    if not len(known_s) or np.abs(known_s).max() <= slack_s:
        return pulses
    usual_s = float(np.median(known_s))
    if abs(usual_s) > slack_s:
        moves_s = np.where(np.isfinite(offsets_s), offsets_s, usual_s * (pulses.kinds != "dry"))
        side = "before" if usual_s > 0 else "after"
        note = f"The markers come {1000 * abs(usual_s):.3g} ms {side} their pulses' artifacts"
        if np.ptp(known_s) > slack_s:
            note += f" (offsets from {1000 * known_s.min():+.0f} to {1000 * known_s.max():+.0f} ms)"
    else:
        moves_s = np.where(np.abs(offsets_s) > slack_s, offsets_s, 0.0)
        note = (
            f"{np.count_nonzero(moves_s)} markers are offset from their pulses' artifacts, by up "
            f"to {1000 * np.abs(moves_s).max():.0f} ms"
        )
    moved = replace(pulses, onsets_s=pulses.onsets_s + moves_s)
    return moved.noting(f"{note}. The artifacts' times were used.")


def _with_unmarked(pulses: Pulses, unmarked_s: Floats) -> Pulses:
    """Add the pulses that have no marker. One within a marked train joins that train."""
    onsets_s = np.r_[pulses.onsets_s, unmarked_s]
    order = np.argsort(onsets_s, kind="stable")
    if not len(unmarked_s):
        return pulses.where(order)
    is_marked = order < len(pulses)
    chains = np.cumsum(np.diff(onsets_s[order], prepend=-np.inf) > _WITHIN_TRAIN_S)
    is_active = np.r_[pulses.kinds == "pulse", np.zeros(len(unmarked_s), bool)][order]
    leaders = dict(zip(chains[is_active].tolist(), order[is_active].tolist(), strict=True))
    sources = np.where(is_marked, order, [leaders.get(chain, -1) for chain in chains.tolist()])
    joined = int(np.sum(~is_marked & (sources >= 0)))
    note = (
        f"{len(unmarked_s)} pulses in the EEG have no marker, the first at {unmarked_s[0]:.1f} s."
    )
    if joined:
        note += f" {joined} lie within a marked train, and count as part of it."
    if joined < len(unmarked_s):
        note += f" {len(unmarked_s) - joined} are not analysed, and no epoch holds one."
    merged = pulses.where(sources)
    kinds = np.where(sources >= 0, merged.kinds, UNMARKED)
    return replace(merged, onsets_s=onsets_s[order], kinds=kinds).noting(note)
