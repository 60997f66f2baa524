"""Saying what a file is, when it could not be read as a recording."""

import re
from pathlib import Path

from onphase._core.errors import InputError

# How files begin, by the extension that such a file should have.
_SIGNATURES = {
    ".xdf": rb"XDF:",
    ".vhdr": rb"(\xef\xbb\xbf)?Brain ?Vision .*Header File",
    ".bdf": rb"\xffBIOSEMI",
    ".edf": rb"0 {7}",
    ".zip": rb"PK\x03\x04",
}
_PLACEHOLDERS = rb"version https://git-lfs|(\.\./)*\.git/annex/|/annex/objects/"
_NOT_READ = {
    "a file of CED's Spike2": (".smr", ".smrx"),
    "a file of CED's Signal": (".cfs",),
    "a file of BIOPAC's AcqKnowledge": (".acq",),
    "a file of ADInstruments' LabChart": (".adicht", ".adidat"),
    "a file of Delsys's EMGworks": (".hpf",),
    "a file of TMSi": (".poly5",),
    "a project of Brainsight": (".bsproj",),
    "a file of LabVIEW": (".tdms",),
    "an HDF5 file": (".h5", ".hdf5", ".nwb"),
    "a spreadsheet": (".xlsx", ".xlsm", ".xls", ".ods"),
    "a file of NumPy": (".npy", ".npz"),
}
_CONVERT = (
    "Export it as EDF or BrainVision; or load it in Python, and give its samples to "
    "Session.from_array or to MNE."
)


def require_as_named(path: Path) -> None:
    """Name the kind of file, if it is not what its name says or is one that is not read."""
    if not path.is_file():
        return
    try:
        with path.open("rb") as file:
            head = file.read(200)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if re.match(_PLACEHOLDERS, head):
        raise InputError(f"{path} is only Git's pointer to the data.", "Fetch its content first.")
    if re.match(rb"\s*<(!doctype )?html", head, re.IGNORECASE):
        raise InputError(f"{path} is a web page, and not EEG.", "Download it again.")
    suffix = path.suffix.lower()
    if what := next((name for name, own in _NOT_READ.items() if suffix in own), None):
        raise InputError(f"{path} is {what}, which onphase does not read.", _CONVERT)
    inside = next((name for name, start in _SIGNATURES.items() if re.match(start, head)), None)
    if re.match(rb"MATLAB \d", head):
        inside = ".set" if _holds_eeglab(path) else None
        if not inside:
            raise InputError(
                f"{path} is a MATLAB export, and not a set of EEGLAB. Such exports have no common "
                "layout, and are not read.",
                _CONVERT,
            )
    if inside and inside != suffix and {inside, suffix} != {".edf", ".bdf"}:
        remedy = "Unpack it first." if inside == ".zip" else "Correct its extension."
        raise InputError(f"{path} is a {inside} file inside.", remedy)


def _holds_eeglab(path: Path) -> bool:
    import pymatreader

    try:
        content = pymatreader.read_mat(path, variable_names=["EEG", "nbchan"])
    except Exception:  # a damaged file is taken for what its name says
        return path.suffix.lower() == ".set"
    inner = content.get("EEG", content)
    return isinstance(inner, dict) and "nbchan" in inner
