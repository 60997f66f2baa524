"""A session's single pulses: the condition of each, and which have a whole epoch around them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._artifacts import blanks
from onphase.analysis._evoked.cleaning import Cleaning
from onphase.analysis._hum import find_mains
from onphase.analysis._inputs import Session
from onphase.analysis._preprocess import read_padded
from onphase.analysis._pulses import REAL, UNMARKED, Pulses, find_pulses, on_time_s
from onphase.recording import Recording

_CLEARANCE_S = 0.15
_LOOKED_AT_S = 0.5
_CLEAR_BEFORE_S = 0.02
_MOST_LOOKED_AT = 40


@dataclass(frozen=True)
class Singles:
    """Every pulse of a session that leaves a mark on its EEG."""

    session: Session
    sfreq: float
    onsets_s: Floats
    conditions: NDArray[np.str_]
    """Empty for a pulse that is not analysed."""
    clearances_s: Floats
    """How far it is from each to the nearest pause, gap or stretch that is marked as bad."""
    usual_clearance_s: float
    """The median distance to a pause, which in a file of epochs is their reach."""
    notes: list[str]
    mains_hz: dict[int, float]
    """The exact frequency of each hum before the pulses, by its nominal one."""
    blank_s: tuple[float, float]
    """The span around a pulse in which the file holds no EEG, as where zeros replace it."""

    def whole(
        self, recording: Recording, picks: Sequence[int], epoch_s: float
    ) -> tuple[Floats, NDArray[np.str_], list[str]]:
        """The onsets and the conditions of the pulses that have an epoch, and all the notes."""
        wanted = self.conditions != ""
        gaps_s = np.diff(self.onsets_s, prepend=-np.inf, append=np.inf)
        to_end_s = np.minimum(self.onsets_s, recording.duration_s - self.onsets_s)
        reach_s = epoch_s - 0.5 / self.sfreq
        faults = {
            "have a pause, a gap or a stretch marked as bad within their epoch": (
                self.clearances_s < reach_s
            ),
            "are within an epoch of another or of an end": (
                (np.minimum(gaps_s[:-1], gaps_s[1:]) < epoch_s + _CLEARANCE_S)
                | (to_end_s < reach_s)
            ),
        }
        kept = wanted.copy()
        lost = []
        for why, is_faulty in faults.items():
            if faulty := int(np.sum(kept & is_faulty)):
                lost.append(f"{faulty} of {wanted.sum()} pulses {why}")
            kept &= ~is_faulty
        edges = np.round((self.onsets_s[kept, None] + [-epoch_s, epoch_s]) * self.sfreq).astype(int)
        is_finite = [np.isfinite(recording.read(*each)[:, picks]).all() for each in edges.tolist()]
        if not all(is_finite):
            count = len(is_finite) - sum(is_finite)
            lost.append(f"{count} of {wanted.sum()} pulses have samples that are not numbers")
        kept[kept] = is_finite
        if not kept.any():
            raise InputError(
                f"{'; '.join(lost)}.",
                f"This needs single pulses with {epoch_s:g} s on each side; or shorten epoch_s.",
            )
        notes = [*self.notes, *(f"{each}, and were left out." for each in lost)]
        return self.onsets_s[kept], self.conditions[kept], notes


def find_singles(session: Session, options: Cleaning) -> Singles:
    """The pulses, checked against the EEG, each with its condition."""
    recording = session.recording()
    found = find_pulses(session, recording, options.pulses, options.sham_marker)
    pulses = found.named_by(options.split).of_kind(*REAL)
    if not pulses.of_kind("pulse", "sham"):
        raise InputError(
            f"No pulses were found from {pulses.origin}.", "Name their marker with pulses=LABEL."
        )
    conditions = _conditions(session, pulses)
    notes = [*recording.notes, *pulses.notes, *_pooled(session, pulses, conditions, options.split)]
    if options.split == "none" and len(set(found.conditions.tolist())) > 1:
        notes.append("The pulses of all its conditions are pooled, as split = none asks.")
    times_s = pulses.onsets_s[:, None]
    spans_s = np.array([(each.onset_s, each.duration_s) for each in recording.unusable])
    starts_s, lengths_s = spans_s.reshape(-1, 2).T
    away_s = np.maximum(starts_s - times_s, times_s - starts_s - lengths_s)
    to_pause_s = away_s[conditions != ""][:, lengths_s == 0].min(axis=1, initial=np.inf)
    usual_s = float(np.sort(to_pause_s)[len(to_pause_s) // 2])
    clearances_s = away_s.min(axis=1, initial=np.inf)
    found_before = _mains_and_blank(recording, pulses.onsets_s[conditions != ""])
    return Singles(
        session,
        recording.sfreq,
        pulses.onsets_s,
        conditions,
        clearances_s,
        usual_s,
        notes,
        *found_before,
    )


def _mains_and_blank(
    recording: Recording, onsets_s: Floats
) -> tuple[dict[int, float], tuple[float, float]]:
    sfreq = recording.sfreq
    half = round(_LOOKED_AT_S * sfreq)
    some = np.round(onsets_s[:: 1 + len(onsets_s) // _MOST_LOOKED_AT] * sfreq).astype(int)
    epochs = np.array(
        [read_padded(recording, at - half, at + half, recording.eeg_indices) for at in some]
    )
    slack = on_time_s(sfreq) * sfreq
    spans = [
        (start - half, stop - half)
        for epoch in epochs
        for start, stop in blanks(epoch, sfreq)
        if start - slack <= half <= stop
    ]
    first, last = (min(spans)[0], max(stop for _, stop in spans)) if spans else (0, 0)
    before = epochs[:, : half - round(_CLEAR_BEFORE_S * sfreq)].swapaxes(1, 2)
    return find_mains(before, sfreq), (first / sfreq, last / sfreq)


def _conditions(session: Session, pulses: Pulses) -> NDArray[np.str_]:
    """The file's condition and the pulse's own. Sham never shares a name with active pulses."""
    active = set(pulses.of_kind("pulse").conditions.tolist())
    names = []
    for own, kind in zip(pulses.conditions.tolist(), pulses.kinds.tolist(), strict=True):
        name = " ".join(filter(None, (session.condition, own))).casefold() or "active"
        if kind == "sham" and (not own or own in active):
            name = "sham" if name in ("active", "sham") else f"{name} sham"
        names.append("" if kind == UNMARKED else name)
    return np.array(names, str)


def _pooled(
    session: Session, pulses: Pulses, conditions: NDArray[np.str_], split: str
) -> list[str]:
    """Notes on pulses that share a condition and yet were not alike."""
    notes = []
    aims = (np.unique(pulses.targets_deg[conditions == name]) for name in set(conditions) - {""})
    if (count := max(map(len, aims))) > 1:
        notes.append(f"Pulses aimed at {count} phases are pooled. --set split=target parts them.")
    stimuli = defaultdict(set)
    for event in session.run.events if session.run else ():
        if event.delivered and event.trial_type != "dry":
            name = (event.block, event.condition) if split == "condition" else None
            stimuli[event.trial_type, name].add((event.site, event.intensity_pct))
    if (count := max(map(len, stimuli.values()), default=1)) > 1:
        notes.append(f"Pulses of {count} different sites or intensities are pooled.")
    return notes
