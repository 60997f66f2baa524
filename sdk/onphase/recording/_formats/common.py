"""The formats that MNE reads: FIF, EEGLAB and whatever else it knows."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError
from onphase.devices import Samples
from onphase.recording._formats import conventions
from onphase.recording._recording import Annotation, LoadedRecording, Recording

_VOLTAGE_KINDS = {"eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs"}
_BIOSEMI_INPUTS = 0xFFFF  # the bits above these tell the amplifier's state


def read_with_mne(path: Path) -> Recording:
    """A continuous recording or, failing that, epochs laid end to end."""
    is_eeglab = path.suffix.lower() == ".set"
    data = conventions.sibling(path, f"{path.stem}.fdt") if is_eeglab else None
    if data and (path.suffix, data.name) != (".set", f"{path.stem}.fdt"):
        return _read_renamed(path, {"eeg.set": path, "eeg.fdt": data})
    if is_eeglab and path.suffix != ".set" and not any(path.parent.glob("*.fdt")):
        return _read_renamed(path, {"eeg.set": path})
    if path.name.lower().endswith(".fif.gz") and path.suffix != ".gz":
        return _read_renamed(path, {"eeg.fif.gz": path})
    opened = _open(path, preload=False)
    # MNE takes the data file that a set names, and EEGLAB the one that is named like the set.
    named = Path(opened.filenames[0]) if data and hasattr(opened, "filenames") else path
    if data and not (named.samefile(path) or named.samefile(data)):
        raise InputError(
            f"{path} names '{named.name}' as its data, but '{data.name}' is beside it too.",
            "Move away the one that does not belong to it.",
        )
    return _as_recording(path, opened)


def _read_renamed(path: Path, files: Mapping[str, Path]) -> Recording:
    """MNE looks for these extensions in lower case only, so it is shown copies that have that."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, file in files.items():
            conventions.require_loadable(file)
            shutil.copyfile(file, Path(scratch, name))
        return _as_recording(path, _open(Path(scratch, next(iter(files))), preload=True))


def _open(path: Path, preload: bool) -> Any:
    readers = {".set": mne.read_epochs_eeglab, ".fif": mne.read_epochs, ".gz": mne.read_epochs}
    try:
        return mne.io.read_raw(path, preload=preload, verbose="error")
    except Exception as error:
        conventions.require_loadable(path)
        try:
            return readers[path.suffix.lower()](path, verbose="error")
        except OSError:  # it holds epochs, and their data file is missing
            raise
        except Exception:
            raise error from None


def _as_recording(path: Path, opened: Any) -> Recording:
    if isinstance(opened, mne.BaseEpochs):
        return joined_epochs(path, opened)
    # MNE gives a Nexstim file's step in microvolts, and takes it for volts.
    is_nexstim = path.suffix.lower() == ".nxe" and opened.info["chs"][-1]["cal"] > 1e-3
    recording = MneRecording(path, opened, [1e-6] * len(opened.ch_names) if is_nexstim else None)
    recording.read(recording.n_samples - 1)  # so that a file that is cut short says so now
    return recording


class MneRecording(Recording):
    """MNE's lazy `Raw`. A correction multiplies a channel. None means that it is not a voltage."""

    _scratch: conventions.Scratch | None = None
    """Where the file that MNE reads is, if it needed another name."""

    def __init__(
        self,
        path: Path,
        raw: Any,
        corrections: Sequence[float | None] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._raw = raw
        self.path = path
        self.notes = tuple(notes)
        self.channels = tuple(raw.ch_names)
        self.kinds, self._scales = _kinds_and_scales(raw, corrections)
        self.sfreq = float(raw.info["sfreq"])
        self.n_samples = int(raw.n_times)
        conventions.require_plausible(path, len(self.channels), self.sfreq)
        self.bad_channels = tuple(raw.info["bads"])
        self._uv_per_unit = _file_units(path, self._scales)
        if any(str(name).lower().endswith(".bdf") for name in raw.filenames):
            self._trigger_mask = _BIOSEMI_INPUTS
        self.markers = tuple(
            Annotation(
                float(note["onset"] - raw.first_time),
                str(note["description"]),
                _length_s(note["duration"], self.sfreq),
            )
            for note in raw.annotations
        )

    def _read(self, start: int, stop: int) -> Samples:
        try:
            volts = self._raw.get_data(start=start, stop=stop, verbose="error")
        except Exception as error:  # MNE raises whatever the damage leads it to
            raise InputError(f"{self.path} is damaged or cut short near sample {start}.") from error
        return np.ascontiguousarray(volts.T * self._scales, dtype=np.float32)


def _kinds_and_scales(
    data: Any, corrections: Sequence[float | None] | None = None
) -> tuple[tuple[str, ...], Any]:
    kinds = []
    scales = []
    corrections = corrections or [1.0] * len(data.ch_names)
    for name, kind, factor in zip(
        data.ch_names, data.get_channel_types(), corrections, strict=True
    ):
        if kind in _VOLTAGE_KINDS and factor is None:
            kind = "misc"
        scales.append(1e6 * factor if kind in _VOLTAGE_KINDS and factor else 1.0)
        named = kind_by_name(name)
        kinds.append(named if kind == "eeg" or (kind, named) == ("misc", "stim") else kind)
    return tuple(kinds), np.array(scales)


def _file_units(path: Path, scales: Any) -> list[float | None]:
    """EEGLAB keeps microvolts, which MNE has turned into volts. MNE's own files keep volts."""
    is_eeglab = path.suffix.lower() == ".set"
    return [1.0 if is_eeglab or scale == 1 else float(scale) for scale in scales]


def _length_s(duration_s: float, sfreq: float) -> float:
    """Formats that count a marker's length in samples give a mere moment one sample."""
    return float(duration_s) if duration_s * sfreq > 1.001 else 0.0


def joined_epochs(path: Path, epochs: Any) -> Recording:
    """MNE's `Epochs` end to end, with every event that they hold at its time."""
    kinds, scales = _kinds_and_scales(epochs)
    samples = np.asarray(np.hstack(epochs.get_data(verbose="error")).T * scales, np.float32)
    sfreq = float(epochs.info["sfreq"])
    length_s = len(epochs.times) / sfreq
    is_eeglab = path.suffix.lower() == ".set"
    markers = _eeglab_events(path, sfreq) if is_eeglab else []
    markers = sorted(markers or _epochs_events(epochs, length_s), key=lambda each: each.onset_s)
    note = f"Its {len(epochs)} epochs of {len(epochs.times)} samples are laid end to end."
    recording = LoadedRecording(path, epochs.ch_names, kinds, sfreq, samples, markers, [note])
    recording.bad_channels = tuple(epochs.info["bads"])
    recording._seams_s = tuple(number * length_s for number in range(1, len(epochs)))
    recording._uv_per_unit = _file_units(path, scales)
    return recording


def _epochs_events(epochs: Any, length_s: float) -> list[Annotation]:
    labels = {code: str(label) for label, code in epochs.event_id.items()}
    sfreq = epochs.info["sfreq"]
    found = []
    held = zip(epochs.events[:, 2], epochs.get_annotations_per_epoch(), strict=True)
    for number, (code, annotations) in enumerate(held):
        start_s = number * length_s
        zero_s = start_s - float(epochs.tmin)
        if 0 <= -epochs.tmin < length_s:
            found.append(Annotation(zero_s, labels[code]))
        for onset_s, duration_s, label, *_ in annotations:
            if label == labels[code] and abs(onset_s) * sfreq < 1:
                continue
            # A stretch may reach beyond its epoch, and must not spill into the next.
            first_s = max(zero_s + float(onset_s), start_s)
            last_s = min(zero_s + float(onset_s + duration_s), start_s + length_s)
            found.append(Annotation(first_s, str(label), _length_s(last_s - first_s, sfreq)))
    return found


def _eeglab_events(path: Path, sfreq: float) -> list[Annotation]:
    """MNE merges the events of an epoch into one at its zero, so they are read from the file."""
    import pymatreader

    content = pymatreader.read_mat(path, variable_names=["EEG", "event"])
    events = content.get("EEG", content).get("event")
    if not isinstance(events, dict) or not {"type", "latency"} <= set(events):
        return []
    labels, latencies = (
        each if isinstance(each, list | np.ndarray) else [each]
        for each in (events["type"], events["latency"])
    )
    return [
        Annotation((float(at) - 1) / sfreq, label if isinstance(label, str) else f"{label:g}")
        for label, at in zip(labels, latencies, strict=True)
        if np.size(at) == 1 and np.size(label) == 1
    ]
