"""Writing a run into a BIDS dataset: mne-bids lays it out, and the run's own facts fill it in."""

import hashlib
import json
import re
import tempfile
import unicodedata
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import mne

from onphase._core.errors import InputError, UsageError
from onphase._core.text import read_text
from onphase.recording._conditions import condition_markers
from onphase.recording._export_brainvision import write_brainvision
from onphase.recording._export_events import write_events, write_json
from onphase.recording._provenance import amplifier_facts, describe_origin, stimulation_facts
from onphase.recording._recording import VOLTAGE_KINDS, Recording
from onphase.recording._run import Run
from onphase.recording._tables import write_table
from onphase.recording._to_mne import mne_kinds, standard_places

_REGISTER = Path("code", "onphase-subjects.json")
_TYPES = {"stim": "TRIG", **{kind: kind.upper() for kind in VOLTAGE_KINDS}}


def write_bids(
    run: Run,
    recording: Recording,
    root: Path,
    subject: str | None,
    session: str | None,
    task: str | None,
    run_number: int | None,
) -> Path:
    """Add a run to a dataset, and give the path of its header."""
    import mne_bids

    if run_number is not None and run_number < 0:
        raise UsageError(f"The run's number must not be negative, and is {run_number}.")
    person = run.summary.get("person")
    given = subject or person or "01"
    task = task or run.summary.get("config", {}).get("protocol", {}).get("name") or "tms"
    names = {"subject": given, "session": session, "task": task}
    labels = {key: bids_label(name) for key, name in names.items() if name}
    target = mne_bids.BIDSPath(
        **labels, run=run_number, datatype="eeg", suffix="eeg", extension=".vhdr", root=root
    )
    register = _registered(root, labels["subject"], subject or person, person)
    header = Path(target.directory, target.basename)
    if header.exists():
        raise UsageError(f"{header} already exists.", "Give another --run, --session or --subject.")
    is_new = not (root / "dataset_description.json").exists()
    has_readme = any(root.glob("README*"))
    root.mkdir(parents=True, exist_ok=True)
    origin = describe_origin(run.summary)
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        draft = Path(scratch, "session.vhdr")
        write_brainvision(recording, draft, condition_markers(run.events), origin)
        raw = mne.io.read_raw_brainvision(draft, verbose="error").set_annotations(None)
        kinds = dict(zip(raw.ch_names, mne_kinds(recording), strict=True))
        raw.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
        if recording._started_at:
            raw.set_meas_date(recording._started_at.timestamp())
        with warnings.catch_warnings():
            # A dataset with EMG declares a later version of BIDS than mne-bids does.
            warnings.filterwarnings("ignore", "Conflicting BIDSVersion")
            mne_bids.write_raw_bids(raw, target, verbose="error")
    (root / _REGISTER).parent.mkdir(exist_ok=True)
    write_json(root / _REGISTER, register)
    stem = header.name.removesuffix("eeg.vhdr")
    write_events(run.events, recording, header.with_name(f"{stem}events.tsv"))
    _write_channels(run, recording, header.with_name(f"{stem}channels.tsv"))
    _describe_recording(run, recording, task, header.with_suffix(".json"))
    if is_new:
        _describe_dataset(root)
    if not has_readme:
        _write_readme(root, origin, header)
    elif (readme := root / "README").is_file() and _ORIGINS in read_text(readme):
        with readme.open("a", encoding="utf-8") as file:
            file.write(f"- {header.stem}: {origin}\n")
    return header


def bids_label(name: str) -> str:
    """A name in BIDS's letters and digits. Where other letters are lost, a digest stands in."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    label = re.sub(r"[^A-Za-z0-9]", "", plain)
    is_whole = label and all(letter.isascii() or not letter.isalnum() for letter in plain)
    return label if is_whole else f"{label}x{_digest(name)}"


def _digest(name: str) -> str:
    return hashlib.sha256(unicodedata.normalize("NFC", name).casefold().encode()).hexdigest()[:8]


def _registered(root: Path, label: str, given: str | None, person: str | None) -> dict[str, Any]:
    """The dataset's register of subjects with this one in it, unless the label is another's.

    It holds digests, so that it does not show the names that `--subject` was meant to replace.
    """
    path = root / _REGISTER
    try:
        register: dict[str, Any] = dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, so its subjects cannot be told apart.") from error
    own = {"given": given and _digest(given), "person": person and _digest(person)}
    hint = "If it is another person, give another --subject."
    for folder in root.glob("sub-*"):
        if folder.name != f"sub-{label}" and folder.name.lower() == f"sub-{label}".lower():
            raise UsageError(f"sub-{label} differs from {folder} only in its case.", hint)
    known = register.get(label) if (root / f"sub-{label}").exists() else None
    if known:
        if known["person"] and person:
            is_same = known["person"] == own["person"]
        else:
            is_same = given == label or (known["given"] or _digest(label)) == own["given"]
            is_same = is_same or known == own
        if not is_same:
            whose = f"'{person or given}'" if given else "a run that names nobody"
            raise UsageError(f"In {root}, sub-{label} is already someone else than {whose}.", hint)
    register[label] = {key: (known or {}).get(key) or value for key, value in own.items()}
    return register


def _write_channels(run: Run, recording: Recording, path: Path) -> None:
    facts = amplifier_facts(run.summary)
    calibration = run.summary.get("calibration") or {}
    faults = dict.fromkeys(
        calibration.get("bad_channels", ()), "Found bad by the run's calibration"
    )
    faults |= dict.fromkeys(recording.bad_channels, "Marked as bad by the user")
    rows = [
        {
            "name": name,
            "type": _TYPES.get(kind, "MISC"),
            "units": "µV" if kind in VOLTAGE_KINDS else None,
            "low_cutoff": facts.high_pass_hz,
            "high_cutoff": facts.low_pass_hz,
            "sampling_frequency": recording.sfreq,
            "status": "bad" if name in recording.bad_channels else "good",
            "status_description": faults.get(name),
        }
        for name, kind in zip(recording.channels, recording.kinds, strict=True)
    ]
    write_table(path, rows)


def _describe_recording(run: Run, recording: Recording, task: str, path: Path) -> None:
    facts = amplifier_facts(run.summary)
    protocol = run.summary.get("config", {}).get("protocol", {})
    eeg = [recording.channels[at] for at in recording.eeg_indices]
    filters = {
        name: {"CutoffHz": hertz}
        for name, hertz in (("HighPass", facts.high_pass_hz), ("LowPass", facts.low_pass_hz))
        if hertz
    }
    described = {
        "TaskName": task,
        "TaskDescription": protocol.get("description") or None,
        "Manufacturer": facts.maker,
        "ManufacturersModelName": facts.model,
        "SoftwareVersions": f"onphase {run.summary.get('versions', {}).get('onphase', '')}".strip(),
        "EEGReference": recording._reference or facts.reference or "n/a",
        "EEGPlacementScheme": "10-5" if len(standard_places(eeg)) == len(eeg) else None,
        "PowerLineFrequency": facts.mains_hz or "n/a",
        "HardwareFilters": filters or "n/a",
        "DataOrigin": describe_origin(run.summary),
        "Simulated": facts.is_simulated,
        "TranscranialMagneticStimulation": stimulation_facts(run.summary, run.events),
    }
    # What mne-bids took from the file's format, such as its maker, is not true of the amplifier.
    merged = json.loads(read_text(path)) | described
    write_json(path, {key: value for key, value in merged.items() if value is not None})


def _describe_dataset(root: Path) -> None:
    path = root / "dataset_description.json"
    described = json.loads(read_text(path))
    described.pop("Authors", None)
    described["Name"] = root.resolve().name
    made_by = {"Name": "onphase", "Version": metadata.version("onphase")}
    described["GeneratedBy"] = [made_by, *described.get("GeneratedBy", ())]
    write_json(path, described)


_README = """EEG-TMS, recorded and exported with onphase.

Each events.tsv lists the pulses, with their condition, target phase and intensity, and the
amplifier's markers. Each eeg.json has the stimulation's settings. The electrodes' places were not
measured. The files were laid out by MNE-BIDS (Appelhoff et al. 2019, doi:10.21105/joss.01896).

"""
_ORIGINS = "Where each recording comes from:\n\n"


def _write_readme(root: Path, origin: str, header: Path) -> None:
    (root / "README").write_text(
        f"{_README}{_ORIGINS}- {header.stem}: {origin}\n", encoding="utf-8"
    )
