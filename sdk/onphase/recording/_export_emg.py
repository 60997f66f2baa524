"""Adding a second amplifier's muscles to a BIDS dataset, as its datatype `emg`."""

import datetime
import json
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import edfio
import numpy as np
from numpy.typing import NDArray

from onphase._core.text import read_text
from onphase.recording._conditions import condition_markers
from onphase.recording._events import Event
from onphase.recording._export_brainvision import placed
from onphase.recording._export_events import write_events, write_json
from onphase.recording._recorder import EMG_STREAM, SESSION_FILE
from onphase.recording._recording import VOLTAGE_KINDS, Annotation, Recording
from onphase.recording._run import Run
from onphase.recording._tables import write_table
from onphase.recording._xdf_streams import index_xdf

_FIRST_BIDS_WITH_EMG = "1.11.0"
_LABEL_CHARACTERS = 16
_FROM_EEG = (
    "TaskName",
    "TaskDescription",
    "PowerLineFrequency",
    "SoftwareVersions",
    "DataOrigin",
    "Simulated",
    "TranscranialMagneticStimulation",
)


def add_emg(run: Run, emg: Recording, events: Sequence[Event], root: Path, eeg: Path) -> None:
    """Write the muscles beside the EEG, whose header `eeg` is already in the dataset at `root`.

    The onsets of the `events` are on the samples of `emg`, which has a clock of its own.
    """
    stem = eeg.name.removesuffix("eeg.vhdr")
    path = eeg.parent.parent / "emg" / f"{stem}emg.bdf"
    path.parent.mkdir(exist_ok=True)
    labels = _labels(emg.channels)
    duration_s, gaps = _write_bdf(emg, labels, events, path)
    write_events(events, emg, path.with_name(f"{stem}events.tsv"), gaps)
    channels = [
        {
            "name": label,
            "type": kind.upper() if kind in ("emg", "ecg", "eog") else "MISC",
            "units": "µV" if kind in VOLTAGE_KINDS else None,
            "description": name,
        }
        for label, name, kind in zip(labels, emg.channels, emg.kinds, strict=True)
    ]
    write_table(path.with_name(f"{stem}channels.tsv"), channels)
    of_eeg = json.loads(read_text(eeg.with_suffix(".json")))
    described = {key: of_eeg[key] for key in _FROM_EEG if key in of_eeg} | {
        "ManufacturersModelName": run.summary["devices"]["emg"],
        "SamplingFrequency": emg.sfreq,
        "RecordingType": "continuous",
        "RecordingDuration": duration_s,
        "EMGChannelCount": emg.kinds.count("emg"),
        "EMGPlacementScheme": "Other",
        "EMGPlacementSchemeDescription": "Not recorded. The channels have their names in the rig.",
        "EMGReference": "n/a",
        "SoftwareFilters": "n/a",
    }
    write_json(path.with_suffix(".json"), described)
    _add_scan(run, path)
    description = json.loads(read_text(root / "dataset_description.json"))
    if _version(description.get("BIDSVersion", "")) < _version(_FIRST_BIDS_WITH_EMG):
        description["BIDSVersion"] = _FIRST_BIDS_WITH_EMG
        write_json(root / "dataset_description.json", description)


def _labels(names: Sequence[str]) -> list[str]:
    """BDF has 16 ASCII characters for a name. One that does not fit is known by its number."""
    return [
        name if name.isascii() and len(name) <= _LABEL_CHARACTERS else f"EMG #{number}"
        for number, name in enumerate(names, 1)
    ]


def _write_bdf(
    emg: Recording, labels: list[str], events: Sequence[Event], path: Path
) -> tuple[float, list[Annotation]]:
    """Gives the file's length, and the gaps that the format adds.

    BDF holds only whole data records of finite values. The rest of the last record, and any sample
    that is not a number, is filled like lost samples and marked as a gap.
    """
    rate = Fraction(emg.sfreq).limit_denominator(100)
    padding = -emg.n_samples % rate.numerator
    samples = np.pad(emg.read(), ((0, padding), (0, 0)), constant_values=np.nan)
    is_missing = ~np.isfinite(samples).all(axis=1)
    spans = np.flatnonzero(np.diff(is_missing, prepend=False, append=False)).reshape(-1, 2)
    gaps = [Annotation(start, "gap", stop - start) for start, stop in (spans / emg.sfreq).tolist()]
    signals = [
        edfio.BdfSignal(
            _filled(channel),
            float(rate),
            label=label,
            physical_dimension="uV" if kind in VOLTAGE_KINDS else "",
        )
        for channel, label, kind in zip(samples.T, labels, emg.kinds, strict=True)
    ]
    markers = [marker for _, marker in placed(emg, condition_markers(events))] + gaps
    annotations = [edfio.EdfAnnotation(m.onset_s, m.duration_s or None, m.label) for m in markers]
    bdf = edfio.Bdf(signals, data_record_duration=rate.denominator, annotations=annotations)
    with path.open("xb") as file:
        bdf.write(file)
    return len(samples) / emg.sfreq, gaps


def _filled(channel: NDArray[np.floating]) -> NDArray[np.float64]:
    """Each value that is not finite becomes the last one that was, or 0 at the start."""
    last = np.maximum.accumulate(np.where(np.isfinite(channel), np.arange(len(channel)), 0))
    return np.nan_to_num(channel[last].astype(np.float64), posinf=0, neginf=0)


def _add_scan(run: Run, path: Path) -> None:
    """List the file with the time of its first sample, by which BIDS aligns two devices."""
    stream = index_xdf(run.path / SESSION_FILE).streams[EMG_STREAM]
    with (run.path / SESSION_FILE).open("rb") as session:
        after_eeg_s = float(stream.decode(session, stream.chunks[0])[0][0])
    started = run.recording()._started_at
    cells = {"filename": f"emg/{path.name}"}
    if started:
        began = started.astimezone(datetime.UTC) + datetime.timedelta(seconds=after_eeg_s)
        cells["acq_time"] = f"{began:%Y-%m-%dT%H:%M:%S.%f}Z"
    scans = next(path.parent.parent.glob("*_scans.tsv"))
    lines = read_text(scans).splitlines()
    lines.append("\t".join(cells.get(column, "n/a") for column in lines[0].split("\t")))
    scans.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _version(text: str) -> list[int]:
    return [int(part) for part in text.split(".") if part.isdigit()]
