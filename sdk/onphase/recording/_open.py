"""Choosing the reader for a file."""

import re
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, OnphaseError
from onphase.recording._channel_table import find_table
from onphase.recording._described import TABLE_HINT, DescribedRecording
from onphase.recording._formats.bids import add_sidecars
from onphase.recording._formats.conventions import sibling
from onphase.recording._formats.unread import require_as_named
from onphase.recording._recording import Recording

# A file that belongs to another leads to it.
_COMPANIONS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set", ".info": ".easy"}
_FORMATS_HINT = (
    "onphase reads whole .xdf, .vhdr, .edf, .bdf, .set, .fif, .cnt and .easy files, "
    "OpenBCI's text and Brainsight's."
)


def open_recording(
    path: str | Path, channels: str | Path | None = None, *, emg_alone: bool = False
) -> Recording:
    """Open an EEG file, or the EEG of a run folder.

    Args:
        path: The file or the folder. `FILE.xdf#NAME` picks one of that file's streams.
        channels: A table that renames the channels, or gives their kinds, their unit or the
            reference. By default it is the one beside the file, if there is one.
        emg_alone: Whether a file with muscles and no EEG is accepted.

    Raises:
        InputError: It is missing or damaged, or holds no EEG.
    """
    path = Path(path)
    stream = None
    named = re.fullmatch(r"(.*?\.xdf(?:z|\.gz)?)#(.*)", str(path), re.IGNORECASE)
    if named and not path.exists():
        path = Path(named[1])
        stream = named[2]
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if path.is_dir() and path.suffix.lower() != ".mff":
        from onphase.recording._run import open_run

        run = open_run(path)
        if channels is None:
            return run.recording()
        path = run.recording().path
    if main := _COMPANIONS.get(path.suffix.lower()):
        path = sibling(path, path.stem + main) or path
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty, so holds no EEG.")
    try:
        source = _open(path, stream)
    except Exception as error:  # parsers raise whatever the damage leads them to
        require_as_named(path)
        if main := _COMPANIONS.get(path.suffix.lower()):
            raise InputError(
                f"{path} cannot be read without {path.stem}{main} beside it."
            ) from error
        if isinstance(error, OnphaseError):
            raise
        cause = re.split(r"\n|\. ", str(error).strip())[0].rstrip(".")
        cause = cause or f"its content is not that of a {path.suffix} file"
        raise InputError(f"{path} cannot be read as EEG: {cause}.", _FORMATS_HINT) from error
    if not source.n_samples:
        raise InputError(f"{path} holds no EEG: it has no samples.")
    add_sidecars(source, path)
    table = (Path(channels), True) if channels else find_table(path)
    return _with_eeg(DescribedRecording(source, table), emg_alone)


def from_mne(data: Any, *, emg_alone: bool = False) -> Recording:
    """MNE's `Raw`, read as needed, or its `Epochs` end to end. Either is treated as a file is."""
    from mne.io import BaseRaw

    from onphase.recording._formats.common import MneRecording, joined_epochs

    if isinstance(data, BaseRaw):
        return _with_eeg(DescribedRecording(MneRecording(Path("raw"), data)), emg_alone)
    return _with_eeg(DescribedRecording(joined_epochs(Path("epochs"), data)), emg_alone)


def _with_eeg(recording: DescribedRecording, emg_alone: bool) -> Recording:
    if recording.eeg_indices or (emg_alone and "emg" in recording.kinds):
        return recording
    if "eeg" in recording.kinds:
        raise InputError(f"All the EEG channels of {recording.path} are marked as bad.")
    kinds = ", ".join(dict.fromkeys(recording.kinds))
    raise InputError(
        " ".join([f"{recording.path} holds no EEG: its channels are {kinds}.", *recording.notes]),
        f"{TABLE_HINT} their type and units.",
    )


def _read_text(path: Path) -> Recording:
    from onphase.recording._formats.brainsight import read_brainsight
    from onphase.recording._formats.openbci import read_openbci

    with path.open("rb") as file:
        head = file.read(400).replace(b"\0", b"").lower()
    if b"%openbci" in head:
        return read_openbci(path)
    if b"created by: brainsight" in head:
        return read_brainsight(path)
    raise InputError(
        f"{path} is text that does not begin with '%OpenBCI' or as Brainsight's does, so its rate "
        "and unit are not known.",
        "Load it yourself, and give the samples to Session.from_array or to MNE.",
    )


def _open(path: Path, stream: str | None) -> Recording:
    # Each is imported on use, as MNE alone takes a second.
    match ".xdf" if path.name.lower().endswith(".xdf.gz") else path.suffix.lower():
        case ".xdf" | ".xdfz":
            from onphase.recording._formats.xdf import XdfRecording

            return XdfRecording(path, stream)
        case ".vhdr":
            from onphase.recording._formats.brainvision import BrainVisionRecording

            return BrainVisionRecording(path)
        case ".easy":
            from onphase.recording._formats.easy import read_easy

            return read_easy(path)
        case ".edf" | ".bdf":
            from onphase.recording._formats.edf import read_edf

            return read_edf(path)
        case ".cnt":
            from onphase.recording._formats.cnt import read_cnt

            return read_cnt(path)
        case ".txt" | ".csv" | ".tsv":
            return _read_text(path)
        case ".gz" | ".zip" if not path.name.lower().endswith(".fif.gz"):
            raise InputError(f"{path} is compressed.", "Unpack it first.")
    from onphase.recording._formats.common import read_with_mne

    return read_with_mne(path)
