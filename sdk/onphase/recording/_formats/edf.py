"""EDF, EDF+ and BDF: MNE reads them, and this puts right what it would misread in silence."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import mne

from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError
from onphase._core.units import has_lost_micro_sign, microvolts_per
from onphase.recording._formats import conventions
from onphase.recording._formats.common import MneRecording
from onphase.recording._recording import Recording

_MNE_MICROVOLTS = {"\u03bcV": 1.0, "\xb5V": 1.0, "\x83\xcaV": 1.0, "uV": 1.0, "mV": 1e3}
_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)


@dataclass(frozen=True)
class _Signal:
    label: str
    unit: str
    largest: float
    samples: int

    @property
    def is_annotation(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")


def read_edf(path: Path) -> Recording:
    """The recording, with units as its header means them."""
    with path.open("rb") as file:
        head = file.read(256).decode("latin-1")
        try:
            n_records = int(head[236:244])
            record_s = float(head[244:252])
            count = int(head[252:256])
            conventions.require_plausible(path, count, 1)
            signals = _signals(file.read(256 * count).decode("latin-1"), count)
        except ValueError as error:
            raise InputError(f"{path} has no whole EDF or BDF header.") from error
    data = [signal for signal in signals if not signal.is_annotation]
    if not data:
        raise InputError(f"{path} holds only annotations, and no EEG.")
    conventions.require_plausible(path, count, max(s.samples for s in data) / (record_s or 1))
    width, is_bdf = (3, True) if head.startswith("\xff") else (2, False)
    held = (path.stat().st_size - 256 * (count + 1)) // (width * sum(s.samples for s in signals))
    if held < 1:
        raise InputError(f"{path} ends before its first record, so holds no EEG.")
    if head[192:197] in ("EDF+D", "BDF+D"):
        _require_unbroken(path, signals, width, held, record_s)

    notes = []
    if n_records not in (-1, held):
        notes.append(f"It holds {held} records, and declares {n_records}.")
    # MNE resamples slower channels read by read, which leaves a seam at each unless loaded whole.
    mixed = len({signal.samples for signal in data}) > 1
    loads = mixed and 8 * held * count * max(s.samples for s in data) < conventions.MAX_LOADED_BYTES
    if mixed:
        notes.append("Its slower channels are resampled to the fastest one's rate.")
    reader = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
    suffix = ".bdf" if is_bdf else ".edf"
    scratch = None if path.suffix.lower() == suffix else conventions.Scratch()
    source = shutil.copyfile(path, scratch.path / f"eeg{suffix}") if scratch else path
    if scratch:
        notes.append(f"It is {suffix[1:].upper()} inside, whatever its name, and was read as that.")
    # MNE would cut any channel named like a trigger down to whole numbers, even a voltage.
    status = [signal.label for signal in data if is_bdf and signal.label.lower() == "status"]
    options = {"preload": loads, "stim_channel": status[:1] or None, "verbose": "error"}
    try:
        raw = reader(source, **options)
    except Exception:  # MNE raises a bare Exception for annotations that are not UTF-8
        raw = reader(source, encoding="latin1", **options)
    is_trigger = [kind_by_name(signal.label) == "stim" for signal in data]
    units = [
        None if coded and not signal.unit else _microvolts(signal)
        for signal, coded in zip(data, is_trigger, strict=True)
    ]
    if any(unit and not signal.unit for unit, signal in zip(units, data, strict=True)):
        notes.append("Some channels have no unit, which was taken from their range.")
    if lost := {signal.unit for signal in data if has_lost_micro_sign(signal.unit)}:
        notes.append(f"The unit '{min(lost)}' was read as microvolts that have lost their sign.")
    if not any(units):
        listed = ", ".join(dict.fromkeys(repr(signal.unit) for signal in data))
        notes.append(f"None of its units is a voltage: {listed}.")
    corrections = [
        None if unit is None else unit / _MNE_MICROVOLTS.get(signal.unit, 1e6)
        for unit, signal in zip(units, data, strict=True)
    ]
    recording = MneRecording(path, raw, corrections, notes)
    # MNE leaves the values of what it takes for a trigger channel as they are.
    is_plain = [kind == "stim" for kind in raw.get_channel_types()]
    recording._uv_per_unit = [1.0 if plain else u for u, plain in zip(units, is_plain, strict=True)]
    recording._scratch = scratch
    return recording


def _signals(text: str, count: int) -> list[_Signal]:
    fields = []
    at = 0
    for width in _FIELD_WIDTHS:
        fields.append([text[at + n * width :][:width].strip(" \0") for n in range(count)])
        at += count * width
    signals = [
        _Signal(label, unit, abs(float(largest.replace(",", "."))), int(samples))
        for label, _, unit, _, largest, *_, samples in zip(*fields, strict=True)
    ]
    if any(signal.samples < 1 for signal in signals):
        raise ValueError("a signal has no samples")
    return signals


def _microvolts(signal: _Signal) -> float | None:
    if signal.unit:
        return microvolts_per(signal.unit)
    # No amplifier's range is over ten volts, or under ten microvolts.
    return 1.0 if signal.largest > 10 else 1e6


def _require_unbroken(
    path: Path, signals: list[_Signal], width: int, held: int, record_s: float
) -> None:
    """Many files are marked as discontinuous and are not. One that is would shift its markers."""
    first = next((at for at, signal in enumerate(signals) if signal.is_annotation), 0)
    start = 256 * (len(signals) + 1) + width * sum(signal.samples for signal in signals[:first])
    times = []
    with path.open("rb") as file:
        for record in (0, held - 1):
            file.seek(start + record * width * sum(signal.samples for signal in signals))
            match = re.match(rb"[+-]\d+\.?\d*", file.read(32))
            times.append(float(match[0]) if match else 0.0)
    if (missing_s := times[1] - times[0] - (held - 1) * record_s) > 0.001:
        raise InputError(
            f"{path} is discontinuous, with {missing_s:.3g} s missing between its records.",
            "Split it into continuous files.",
        )
