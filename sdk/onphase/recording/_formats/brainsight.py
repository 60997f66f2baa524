"""The EMG in Brainsight's text export: a row for each sample, with its sweep in one cell."""

from pathlib import Path

import numpy as np

from onphase._core.errors import InputError
from onphase.recording._formats import conventions
from onphase.recording._recording import Annotation, LoadedRecording, Recording

_TIMING = ("EMG Start", "EMG End", "EMG Res.")


def read_brainsight(path: Path) -> Recording:
    """The sweeps end to end, in microvolts, with a marker `pulse` in each."""
    titles: list[str] = []
    rows = []
    for number, line in conventions.numbered_lines(path):
        cells = [cell.strip('"').replace(",", ".") for cell in line.rstrip("\n").split("\t")]
        if cells[0].startswith("#"):
            titles = [cell.strip("# ") for cell in cells]
        elif titles[:1] == ["Sample Name"]:
            rows.append((number, dict(zip(titles, cells, strict=False))))
    data = {
        key: 0 for _, row in rows for key, cell in row.items() if "EMG Data" in key and ";" in cell
    }
    whole = [(n, row) for n, row in rows if data and all(";" in row.get(key, "") for key in data)]
    if not whole:
        raise InputError(
            f"{path} is an export of Brainsight without EMG sweeps.",
            "Export it again with the samples' EMG waveforms.",
        )
    frames = []
    timings_ms = []
    for number, row in whole:
        try:
            start, end, step = (float(row[key]) for key in _TIMING)
            frame = np.array([row[key].strip("; ").split(";") for key in data], np.float32).T
        except (KeyError, ValueError) as error:
            raise InputError(f"{path}, line {number}: its EMG cannot be read ({error}).") from error
        timings_ms.append((start, step))
        if step != timings_ms[0][1] or abs(len(frame) * step - (end - start)) > 2 * step:
            raise InputError(f"{path}, line {number}: its sweep is cut short, or of another rate.")
        frames.append(frame)
    sfreq = round(1000 / timings_ms[0][1], 3)
    conventions.require_plausible(path, len(data), sfreq)
    starts_s = np.cumsum([0, *map(len, frames[:-1])]) / sfreq
    onsets_s = starts_s - np.array(timings_ms)[:, 0] / 1000
    notes = [f"Its {len(frames)} sweeps are laid end to end."]
    if len(whole) < len(rows):
        notes.append(f"{len(rows) - len(whole)} samples lack EMG, and are left out.")
    names = [key.replace(" Data", "") for key in data]
    markers = [Annotation(onset_s, "pulse") for onset_s in onsets_s.tolist()]
    samples = np.concatenate(frames)
    recording = LoadedRecording(path, names, ["emg"] * len(names), sfreq, samples, markers, notes)
    recording._seams_s = tuple(starts_s[1:].tolist())
    return recording
