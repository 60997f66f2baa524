"""The EEG of an XDF file, ours or LabRecorder's, streamed from disk."""

import functools
import gzip
import json
import shutil
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError
from onphase._core.settings import suggest
from onphase._core.units import microvolts_per
from onphase.devices import Samples
from onphase.recording._formats import conventions
from onphase.recording._recorder import EEG_NAME, EMG_MARKER, EMG_NAME, GAP_LABEL, Record
from onphase.recording._recording import Annotation, Recording
from onphase.recording._triggers import trigger_events
from onphase.recording._xdf_streams import XdfStream, index_xdf

_LEAST_UNTYPED_SFREQ = 100.0
_KINDS = {"eeg": "eeg", "exg": "eeg", "eog": "eog", "ecg": "ecg", "emg": "emg"}
_MARKER_TYPES = ("marker", "event", "trig", "trg", "stim")
_OTHER_CLOCK_S = 60.0
_MOST_SINGLE_CODES = 100


class XdfRecording(Recording):
    """One stream's samples end to end, with each marker at the sample that has its time."""

    def __init__(self, path: Path, name: str | None = None) -> None:
        self.path = path
        self.notes = ()
        self._file = self._unpacked(path)
        index = index_xdf(self._file)
        if index.whole_bytes < index.size:
            self.notes += (f"Its last {index.size - index.whole_bytes} bytes are damaged.",)
        self._started_at = index.started_at
        self._streams = list(index.streams.values())
        self._stream = stream = self._choose(name)
        self._starts = np.cumsum([0, *stream.counts])
        self.sfreq = stream.sfreq
        self.n_samples = int(self._starts[-1])
        # A run's own file has one clock and an even grid, so its stamps need not be read.
        if stream.name not in (EEG_NAME, EMG_NAME) and self.n_samples:
            try:
                with self._file.open("rb") as file:
                    self._place_in_time(file)
            except (ValueError, OverflowError, struct.error) as error:
                raise InputError(f"{path} is damaged: {error}.") from error
        conventions.require_plausible(path, stream.n_channels, self.sfreq)
        self._describe_channels()

    @functools.cached_property
    def markers(self) -> tuple[Annotation, ...]:  # type: ignore[override]
        """Those of a run's own file, whose log says how long each gap is."""
        found: list[Annotation] = []
        try:
            with self._file.open("rb") as file:
                if self._stream.name == EMG_NAME:
                    return self._emg_markers(file)
                for stream in filter(_holds_markers, self._streams):
                    found += map(Annotation, stream.stamps(file).tolist(), stream.texts(file))
                if any(marker.label == GAP_LABEL for marker in found):
                    found = self._with_gap_lengths(file, found)
        except (ValueError, struct.error) as error:
            raise InputError(f"{self.path} is damaged: {error}.") from error
        return tuple(sorted(found, key=lambda marker: marker.onset_s))

    def _records(self, file: BinaryIO, kind: str) -> list[Record]:
        texts = (text for each in self._streams if each.kind == "Log" for text in each.texts(file))
        records = [json.loads(text) for text in texts if f'"{kind}"' in text]
        return [each for each in records if each["record"] == kind]

    def _emg_markers(self, file: BinaryIO) -> tuple[Annotation, ...]:
        found = [
            Annotation(each["onset"], each["label"], each.get("duration_s", 0.0))
            for each in self._records(file, EMG_MARKER)
        ]
        return tuple(sorted(found, key=lambda marker: marker.onset_s))

    def _with_gap_lengths(self, file: BinaryIO, markers: list[Annotation]) -> list[Annotation]:
        lost = {each["onset"]: each["samples"] for each in self._records(file, "gap")}
        return [
            Annotation(each.onset_s, each.label, lost.get(each.onset_s, 0) / self.sfreq)
            if each.label == GAP_LABEL
            else each
            for each in markers
        ]

    def _unpacked(self, path: Path) -> Path:
        with path.open("rb") as file:
            if file.read(2) != b"\x1f\x8b":
                return path
        self._scratch = conventions.Scratch()
        plain = self._scratch.path / path.name
        with gzip.open(path) as packed, plain.open("wb") as file:
            try:
                shutil.copyfileobj(packed, file)
            except EOFError:
                self.notes += ("It is cut short, and was unpacked as far as it goes.",)
        return plain

    def _place_in_time(self, file: BinaryIO) -> None:
        """Compare the stamps with the declared rate, find the gaps, and place the markers."""
        # It is imported here, since scipy.stats takes a second to import.
        from onphase.recording._formats import xdf_time

        stamps = xdf_time.on_recorder_clock(self._stream, self._stream.stamps(file))
        if not np.isfinite(stamps).all():
            raise ValueError("some time stamps are not numbers")
        self.sfreq = xdf_time.stamped_rate(stamps, self._stream.sfreq)
        conventions.require_plausible(self.path, self._stream.n_channels, self.sfreq)
        if self.sfreq != self._stream.sfreq:
            self.notes += (
                f"It declares a rate of {self._stream.sfreq:g} Hz, but its time stamps show "
                f"{self.sfreq:g} Hz, which was used.",
            )
        gaps = xdf_time.find_gaps(stamps, self.sfreq)
        self._seams_s = tuple(at / self.sfreq for at in gaps)
        if gaps:
            lost_s = sum(abs(stamps[at] - stamps[at - 1] - 1 / self.sfreq) for at in gaps)
            self.notes += (
                f"Its time stamps show {len(gaps)} gaps of {lost_s:.3g} s in all, the first at "
                f"{self._seams_s[0]:.1f} s. The rest is laid end to end, and no epoch crosses one.",
            )
        found: list[Annotation] = []
        for stream in self._streams:
            if _holds_markers(stream) and stream is not self._stream:
                times = xdf_time.on_recorder_clock(stream, stream.stamps(file))
                rows, labels = _events(stream, file, times)
                positions = xdf_time.sample_positions(stamps, times[rows], self.sfreq, gaps)
                found += self._placed(stream, positions / self.sfreq, labels)
        self.markers = tuple(sorted(found, key=lambda marker: marker.onset_s))

    def _placed(
        self, stream: XdfStream, onsets_s: NDArray[np.float64], labels: list[str]
    ) -> list[Annotation]:
        """One stream's markers, with a note on those that have no EEG."""
        whose = f"of the {len(labels)} markers of '{stream.name}'"
        away_s = np.abs(onsets_s - np.clip(onsets_s, 0, self.duration_s))
        if lost := int(np.isnan(onsets_s).sum()):
            self.notes += (f"{lost} {whose} fall into a gap, and were left out.",)
        if len(labels) and (away_s > _OTHER_CLOCK_S).all():
            self.notes += (
                f"All {whose} lie {away_s.min():.0f} s or more outside the EEG, so that stream "
                "seems to be on another clock.",
            )
        elif outside := int(np.sum(away_s > 1 / self.sfreq)):
            self.notes += (f"{outside} {whose} lie before or after the EEG.",)
        if bool(stream.clock_offsets) != bool(self._stream.clock_offsets):
            offsets = [each[2] for each in stream.clock_offsets or self._stream.clock_offsets]
            if (apart_s := abs(float(np.median(offsets)))) > 1 / self.sfreq:
                self.notes += (
                    f"Only one of '{stream.name}' and the EEG has clock offsets, so those markers "
                    f"may be off by {apart_s:.3g} s.",
                )
        pairs = zip(onsets_s.tolist(), labels, strict=True)
        return [Annotation(onset_s, label) for onset_s, label in pairs if np.isfinite(onset_s)]

    def _read(self, start: int, stop: int) -> Samples:
        first = int(np.searchsorted(self._starts, start, side="right")) - 1
        last = int(np.searchsorted(self._starts, stop, side="left"))
        try:
            with self._file.open("rb") as file:
                parts = [self._stream.decode(file, c)[1] for c in self._stream.chunks[first:last]]
        except (ValueError, struct.error) as error:
            raise InputError(f"{self.path} is damaged near sample {start}: {error}.") from error
        skip = start - int(self._starts[first])
        samples = np.concatenate(parts, dtype=np.float32)[skip : skip + stop - start]
        return samples if (self._scales == 1).all() else samples * self._scales

    def _choose(self, name: str | None) -> XdfStream:
        numeric = [each for each in self._streams if not each.is_text]
        regular = [each for each in numeric if each.sfreq or each.kind.strip().lower() == "eeg"]
        if name is not None:
            found = [each for each in regular if each.name.casefold() == name.casefold()]
            hint = suggest(name, [each.name for each in regular])
        else:
            found = [each for each in regular if each.kind.strip().lower() in ("eeg", "exg")]
            fast = [each for each in regular if each.sfreq >= _LEAST_UNTYPED_SFREQ and each.counts]
            fast = [each for each in fast if not _holds_markers(each)]
            if not found and (found := [each for each in fast if each.kind.lower() != "audio"]):
                self.notes += ("No stream has the type EEG.",)
            hint = f"Its streams: {', '.join(repr(s.name) for s in self._streams) or 'none'}."
        if not found:
            raise InputError(
                f"{self.path} holds no EEG stream{f' {name!r}' if name else ''}.", hint
            )
        chosen = max(found, key=lambda each: each.n_channels * sum(each.counts))
        if len(found) > 1:
            self.notes += (f"'{chosen.name}' was read. For another, add #NAME to the file's name.",)
        muscles = [each for each in regular if each.kind.strip().lower() == "emg" and each.counts]
        if name is None and chosen.name != EEG_NAME and muscles and chosen not in muscles:
            self._emg_stream = muscles[0].name
            listed = ", ".join(f"'{each.name}'" for each in muscles)
            self.notes += (f"It also has EMG, in {listed}. To read that, add #NAME to its name.",)
        return chosen

    def _describe_channels(self) -> None:
        count = self._stream.n_channels
        described = [
            [(each.findtext(key) or "").strip() for key in ("label", "name", "type", "unit")]
            for each in self._stream.header.iterfind("desc/channels/channel")
        ]
        if len(described) != count:
            described = [["", "", "", ""]] * count
        names = [label or name or str(n) for n, (label, name, _, _) in enumerate(described, 1)]
        self.channels = conventions.unique_names(names)
        self._scales = np.ones(count, np.float32)
        kinds = []
        scales = []
        for name, (_, _, declared, unit) in zip(names, described, strict=True):
            is_emg = self._stream.kind.strip().lower() == "emg"
            kind = _kind(name, declared.lower() or ("emg" if is_emg else ""))
            scale = _microvolts(unit) if kind != "stim" else None
            if not unit and kind in _KINDS:
                scale = self._unnamed_unit
            kinds.append("misc" if kind == "eeg" and scale is None else kind)
            scales.append(scale)
        self.kinds = tuple(kinds)
        self._uv_per_unit = scales
        self._scales = np.array([scale or 1.0 for scale in scales], np.float32)
        if not any(scales):
            listed = ", ".join(dict.fromkeys(repr(unit) for *_, unit in described))
            self.notes += (f"None of its units is a voltage: {listed}.",)

    @functools.cached_property
    def _unnamed_unit(self) -> float:
        """Microvolts are the convention, but no EEG varies by under a thousandth of one."""
        start = self.read(0, round(self.sfreq))
        volts = len(start) > 1 and 0 < np.median(np.nan_to_num(start).std(axis=0)) < 1e-3
        self.notes += (f"It names no unit, so was read as {'volts' if volts else 'microvolts'}.",)
        return 1e6 if volts else 1.0


def _microvolts(unit: str) -> float | None:
    return 1e6 if unit == "0" else microvolts_per(unit)  # MNE-LSL's way to write volts


def _kind(name: str, declared: str) -> str:
    named = kind_by_name(name)
    if declared.startswith(_MARKER_TYPES) or named == "stim":
        return "stim"
    kind = _KINDS.get(declared or "eeg", "misc")
    return named if kind == "eeg" else kind


def _holds_markers(stream: XdfStream) -> bool:
    if not stream.counts or stream.kind == "Log":
        return False
    return stream.is_text or stream.kind.strip().lower().startswith(_MARKER_TYPES)


def _events(
    stream: XdfStream, file: BinaryIO, times: NDArray[np.float64]
) -> tuple[list[int], list[str]]:
    """Which samples of a stream are markers, and their labels.

    Each is one, unless the stream keeps a steady rate. Then it is a trigger channel.
    """
    is_steady = stream.sfreq and len(times) > max(1, 0.5 * np.ptp(times) * stream.sfreq)
    if is_steady and not stream.is_text:
        values = np.concatenate([stream.decode(file, chunk)[1] for chunk in stream.chunks])
        if len(values) > _MOST_SINGLE_CODES or (values <= 0).any():
            found = [
                (row, f"{number}/{code}" if number > 1 else str(code))
                for number, column in enumerate(values.T, 1)
                for row, code in trigger_events(column.astype(np.float64))[0] or ()
            ]
            return [row for row, _ in found], [label for _, label in found]
    labels = stream.texts(file)
    rows = [row for row, label in enumerate(labels) if label.strip() or not is_steady]
    return rows, [labels[row] for row in rows]
