"""A file's recording as it is used: as its user describes it, with its scale and triggers checked.

Every reader's result passes through here, and so does an MNE object, so that all are treated alike.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from onphase._core.channels import are_pin_names, channel_key, kind_by_name
from onphase._core.errors import InputError
from onphase.devices import Samples
from onphase.recording._channel_table import EVERY_CHANNEL, REFERENCE, Entry, place, read_entries
from onphase.recording._recording import VOLTAGE_KINDS, Annotation, Recording
from onphase.recording._triggers import trigger_events

TABLE_HINT = "A table beside the file, as NAME.channels.tsv, can give"

_PROBES = 7
_LEAST_PROBE = 20
_POSSIBLE_UV = (0.2, 3000.0)
_USUAL_UV = (1.0, 500.0)
# Neuromag's and EGI's files have a channel for each line, and one of these for all together.
_SUMS_OF_LINES = ("STI101", "STI 014")


class DescribedRecording(Recording):
    """A reader's recording with the channel table applied, and its trigger channels decoded.

    Args:
        source: What the reader gave.
        table: The channel table, and whether it is for this recording alone.
        check_scale: Whether to check that the samples have the size of EEG.
    """

    def __init__(
        self,
        source: Recording,
        table: tuple[Path, bool] | None = None,
        *,
        check_scale: bool = True,
    ) -> None:
        self._source = source
        self.path = source.path
        self.sfreq = source.sfreq
        self.n_samples = source.n_samples
        self._seams_s = source._seams_s
        self._started_at = source._started_at
        self._marker_codes = source._marker_codes
        self._emg_stream = source._emg_stream
        self._notes = list(source.notes)
        self._apply(*self._entries(table))
        if check_scale:
            self._check_samples()
        if self.bad_channels:
            self._notes.append(f"Marked as bad: {', '.join(self.bad_channels)}.")
        if are_pin_names(self.channels):
            self._notes.append(
                "Its channels are named by their pins, so a name such as C3 is not a place on the "
                f"head. {TABLE_HINT} each its new_name."
            )

    @functools.cached_property
    def markers(self) -> tuple[Annotation, ...]:  # type: ignore[override]
        """The file's own, and the codes on its trigger channels."""
        found = [*self._source.markers, *self._decoded[0]]
        return tuple(sorted(found, key=lambda marker: marker.onset_s))

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """What was unusual about the file, and how that was handled."""
        notes = [*self._notes, *self._decoded[1]]
        stretches = [each for each in self.unusable if each.duration_s]
        if stretches:
            total_s = sum(each.duration_s for each in stretches)
            notes.append(f"Marked as bad or lost: {total_s:.3g} s, in {len(stretches)} stretches.")
        if pauses := len(self.unusable) - len(stretches) - len(self._seams_s):
            notes.append(f"Its markers show {pauses} pauses or cuts, which no epoch crosses.")
        return tuple(notes)

    def _read(self, start: int, stop: int) -> Samples:
        samples = self._source.read(start, stop)
        if (self._factors != 1).any():
            samples = samples * self._factors
        added = len(self.channels) - samples.shape[1]
        return np.pad(samples, ((0, 0), (0, added))) if added else samples

    def _entries(self, table: tuple[Path, bool] | None) -> tuple[list[Entry], str | None]:
        """An entry for each channel, and the name of a reference that the file lacks."""
        names = self._source.channels
        if table is None:
            return [Entry(name) for name in names], None
        path, is_own = table
        placed, others = place(read_entries(path), names, strict=is_own)
        self._notes.append(f"Its channels are as {path} describes them.")
        every = next((each for each in others if each.name == EVERY_CHANNEL), Entry(""))
        references = [each for each in others if each.kind == REFERENCE]
        if len(references) > 1 or every.new_name or every.kind == REFERENCE:
            raise InputError(f"{path} gives several channels one name, or adds two references.")
        if absent := [each.name for each in others if each is not every and each not in references]:
            self._notes.append(f"It lacks these channels of {path.name}: {', '.join(absent)}.")
        entries = []
        for at, name in enumerate(names):
            given = vars(placed.get(at, Entry(name)))
            # The row for every channel leaves the triggers as they are, and a sensor's kind too.
            common = Entry(name) if self._source.kinds[at] == "stim" else every
            if kind_by_name(given["new_name"] or name) != "eeg":
                common = dataclasses.replace(common, kind=None)
            own = {key: value for key, value in given.items() if value is not None}
            own.setdefault("mask", every.mask)
            entries.append(dataclasses.replace(common, **own))
        return entries, (references[0].new_name or references[0].name) if references else None

    def _apply(self, entries: Sequence[Entry], reference: str | None) -> None:
        source = self._source
        assumed = source._uv_per_unit or [1.0] * len(entries)
        names = []
        kinds = []
        factors = []
        bad = []
        for name, kind, entry, read_as in zip(
            source.channels, source.kinds, entries, assumed, strict=True
        ):
            names.append(entry.new_name or name)
            # A unit makes a voltage of a channel that was left out for the lack of one.
            gains_unit = entry.uv_per_unit and read_as is None and kind == "misc"
            if entry.kind:
                kind = "eeg" if entry.kind == REFERENCE else entry.kind
            elif gains_unit or (entry.new_name and kind == "eeg"):
                kind = kind_by_name(names[-1])
            kinds.append(kind)
            wanted = 1.0 if kind == "stim" else entry.uv_per_unit
            factors.append(wanted / (read_as or 1.0) if wanted else 1.0)
            if name in source.bad_channels if entry.is_bad is None else entry.is_bad:
                bad.append(names[-1])
        if reference:
            self._notes.append(f"Its reference, {reference}, was added as a channel of zeros.")
        self.channels = (*names, *([reference] if reference else []))
        self.kinds = (*kinds, *(["eeg"] if reference else []))
        self.bad_channels = tuple(bad)
        self._reference = reference or next(
            (name for name, each in zip(names, entries, strict=True) if each.kind == REFERENCE),
            None,
        )
        self._factors = np.array(factors, np.float32)
        self._masks = [entry.mask or source._trigger_mask for entry in entries]
        self._has_units = any(entry.uv_per_unit for entry in entries)
        keys = [channel_key(name) for name in self.channels]
        for name in filter(None, [*(entry.new_name for entry in entries), reference]):
            if keys.count(channel_key(name)) > 1:
                raise InputError(f"With its table, {self.path} has two channels named '{name}'.")

    def _check_samples(self) -> None:
        """Look at a few seconds for channels without numbers, and for a scale that no EEG has."""
        size = max(_LEAST_PROBE, round(self.sfreq))
        muscles = [at for at, kind in enumerate(self.kinds) if kind == "emg"]
        picks, what = (self.eeg_indices, "EEG") if self.eeg_indices else (muscles, "EMG")
        if self.n_samples < size or not picks:
            return
        starts = np.linspace(0, self.n_samples - size, _PROBES).astype(int)
        with np.errstate(all="ignore"):
            spreads = np.array([self.read(at, at + size)[:, picks].std(0, float) for at in starts])
        is_missing = np.isnan(spreads).mean(axis=0) > 0.5
        if is_missing.any() and not is_missing.all():
            missing = [self.channels[at] for at in np.array(picks)[is_missing]]
            self._notes.append(f"Most samples of these are not numbers: {', '.join(missing)}.")
            self.bad_channels += tuple(missing)
        spreads = spreads[spreads > 0]
        if not len(spreads) or _POSSIBLE_UV[0] <= np.median(spreads) <= _POSSIBLE_UV[1]:
            return
        spread = float(np.median(spreads))
        said = f"As labelled, its {what} would vary by {spread:.2g} µV, which no {what} does."
        # Only volts lie so far below microvolts that they cannot be taken for anything else.
        if self._has_units or not _USUAL_UV[0] <= spread * 1e6 <= _USUAL_UV[1]:
            self._notes.append(f"{said} Its unit is probably wrong. {TABLE_HINT} the units.")
            return
        self._factors[np.isin(self.kinds[: len(self._factors)], VOLTAGE_KINDS)] *= 1e6
        self._notes.append(f"{said} Its values were read as volts.")

    @functools.cached_property
    def _decoded(self) -> tuple[list[Annotation], list[str]]:
        """The markers of the trigger channels, and the notes on them."""
        picks = [at for at, kind in enumerate(self.kinds) if kind == "stim"]
        picks = [at for at in picks if self.channels[at] in _SUMS_OF_LINES][:1] or picks
        markers: list[Annotation] = []
        notes = []
        if not picks:
            return [], []
        values = np.concatenate([chunk[:, picks] for chunk in self.chunks(30.0)])
        for at, column in zip(picks, values.T, strict=True):
            events, remark = trigger_events(column, self._masks[at])
            if remark:
                notes.append(f"The channel '{self.channels[at]}' {remark}.")
            # The first channel's codes stand alone, and those of any other bear its name.
            prefix = f"{self.channels[at]}/" if markers else ""
            markers += [Annotation(n / self.sfreq, f"{prefix}{code}") for n, code in events or ()]
        return markers, notes
