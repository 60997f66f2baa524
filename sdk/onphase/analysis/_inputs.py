"""What is analysed: recordings from anywhere, each with its person, day, group and condition."""

import contextlib
import dataclasses
import functools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from onphase._core.channels import kind_by_name
from onphase._core.errors import InputError, UsageError
from onphase._core.text import read_text
from onphase.recording import (
    SUMMARY_FILE,
    Annotation,
    DescribedRecording,
    LoadedRecording,
    Recording,
    Row,
    Run,
    from_mne,
    open_recording,
    open_run,
    read_table,
)
from onphase.study import Result, StudyFolder, is_study, results_of

_LABELS = ("person", "group", "condition")
_SUMMARY_ROW = re.compile(
    r"((grand|sub|group|overall)\W*)?(totals?|sum|mean|average|avg|median|sd|sem|st\w*\W*dev\w*"
    r"|minimum|maximum|count|overall|gesamt|summe|mittelwert|moyenne)(\W*|\W+(sd|sem?|n\W.*)\W*)"
)
_TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx", ".xlsm")


@dataclass(frozen=True)
class Session:
    """One recording, and its place in a study."""

    source: Any
    """A path, a `Run`, a `Recording`, or MNE's `Raw` or `Epochs`."""
    person: str | None = None
    """A code for the person. By default a run's own."""
    day: float | None = None
    """The session's number in the person's course."""
    group: str | None = None
    """The person's arm or group, such as `SYNC`."""
    condition: str | None = None
    """What sets it apart from the person's other recordings, such as `pre`."""
    name: str = ""
    """What results call it. By default its path."""
    _row: Row | None = field(default=None, repr=False, compare=False)
    """Its line in the table of sessions, with any further columns."""
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    """What its study has to say of it."""
    _part_of: str = field(default="", repr=False, compare=False)
    """If a session was given in several runs, the name of the first."""
    _is_person_from_run: bool = field(default=False, repr=False, compare=False)
    """Whether nobody labelled it, so that `person` is the one whom its run names."""

    @classmethod
    def from_array(
        cls,
        samples: ArrayLike,
        sfreq: float,
        channels: Sequence[str],
        pulses_s: Iterable[float] = (),
        **labels: Any,
    ) -> Self:
        """Make a session of samples that are in memory.

        Args:
            samples: EEG in µV, shaped (samples, channels).
            sfreq: The sampling rate, in Hz.
            channels: Each column's name.
            pulses_s: The time of each pulse, from the first sample.
            labels: Any of `person`, `day`, `group`, `condition` and `name`.

        Raises:
            UsageError: The shape does not fit the channels, or the rate is not positive.
        """
        array = np.asarray(samples, np.float32)
        if array.ndim != 2 or array.shape[1] != len(channels) or not array.size:
            raise UsageError(
                f"The samples have the shape {array.shape}, not (samples, {len(channels)})."
            )
        if not 0 < sfreq < np.inf:
            raise UsageError(f"The sampling rate must be positive, not {sfreq}.")
        markers = [Annotation(float(onset), "pulse") for onset in sorted(pulses_s)]
        kinds = [kind_by_name(name) for name in channels]
        loaded = LoadedRecording(Path("array"), channels, kinds, sfreq, array, markers)
        return cls(DescribedRecording(loaded), **labels)

    @functools.cached_property
    def run(self) -> Run | None:
        """The run, if this is a run folder."""
        if isinstance(self.source, Run):
            return self.source
        path = Path(self.source) if isinstance(self.source, str | Path) else None
        return open_run(path) if path and path.is_dir() and path.suffix.lower() != ".mff" else None

    def recording(self, *, emg_alone: bool = False) -> Recording:
        """Its EEG. Each call opens it anew, so that a long list of sessions holds no samples.

        Args:
            emg_alone: Whether a recording with muscles and no EEG is accepted.

        Raises:
            OnphaseError: The source is missing or damaged, or is not a recording.
        """
        if self.run:
            recording = self.run.recording()
            recording.notes = (*recording.notes, *self._notes)
            return recording
        if isinstance(self.source, str | Path):
            return open_recording(self.source, emg_alone=emg_alone)
        if isinstance(self.source, Recording):
            return self.source
        from mne import BaseEpochs
        from mne.io import BaseRaw

        if isinstance(self.source, BaseRaw | BaseEpochs):
            return from_mne(self.source, emg_alone=emg_alone)
        raise UsageError(
            f"A {type(self.source).__name__} cannot be analysed as a recording.",
            "Give a path, a Run, a Recording, MNE's Raw or Epochs, or Session.from_array(...).",
        )

    def labels(self) -> dict[str, Any]:
        """The first columns of each of its rows in a result."""
        labels = {"person": self.person, "day": self.day, "group": self.group}
        return {"session": self._part_of or self.name, **labels, "condition": self.condition}


@contextlib.contextmanager
def naming_session(session: Session) -> Iterator[None]:
    """Add the session's name to any input error, since there may be hundreds of sessions."""
    try:
        yield
    except InputError as error:
        if session.name in error.message:
            raise
        raise InputError(f"{session.name}: {error.message}", error.hint) from error


def load_sessions(
    inputs: Any, table: str | Path | None = None, step: str = "session"
) -> list[Session]:
    """One input or several, labelled from the table. With no input, all that the table lists.

    A study's folder may stand for the inputs or for the table. It gives its runs of this `step`.
    """
    given = _listed(inputs)
    if is_study(table):
        given = [_in_study(each, Path(str(table))) for each in given] or [table]
        table = None
    sessions = [session for each in given for session in _sessions_of(each, step)]
    if table is not None:
        rows = _read_sessions(Path(table))
        sessions = [_look_up(each, rows, Path(table)) for each in sessions] or rows
    if not sessions:
        raise UsageError("There is nothing to analyse.", "Name a run or a file, or give --table.")
    seen: set[Path] = set()
    for path in filter(None, map(_path, sessions)):
        if not path.exists() and "#" not in path.name:
            raise InputError(f"{path} does not exist.")
        if path.resolve() in seen:
            raise UsageError(f"{path} is given twice, and would count twice.")
        seen.add(path.resolve())
    spellings: dict[str, str] = {}
    return [_completed(each, number, spellings) for number, each in enumerate(sessions, 1)]


def _sessions_of(source: Any, step: str) -> list[Session]:
    if not is_study(source):
        return [source if isinstance(source, Session) else Session(source)]
    return [_from_result(result) for result in results_of(StudyFolder(source), step)]


def _from_result(result: Result) -> Session:
    path = result.run.path
    target = "" if result.target_phase_deg is None else str(result.target_phase_deg)
    return Session(
        path,
        result.person,
        result.run.session,
        result.arm,
        name=f"{result.person}/{path.name}",
        _row=Row(path, 0, {"preferred_phase_deg": target}),
        _notes=result.notes,
        _part_of=f"{result.person}/{result.first.path.name}" if result.first else "",
    )


def _in_study(source: Any, study: Path) -> Session:
    """One run of a study, with the labels that the study has for it."""
    path = _path(source if isinstance(source, Session) else Session(source))
    for result in results_of(StudyFolder(study), None):
        if path and result.run.path.resolve() == path.resolve():
            return _from_result(result)
    raise InputError(f"{path or 'An input'} is not a run of the study {study}.")


def _listed(inputs: Any) -> list[Any]:
    """No input, one or several, as a list."""
    # MNE's Epochs are an iterator too, but one with a length, and they are one input.
    is_iterator = isinstance(inputs, Iterator) and not isinstance(inputs, Sized)
    if is_iterator or isinstance(inputs, list | tuple):
        return list(inputs)
    return [] if inputs is None else [inputs]


def is_table(source: Any) -> bool:
    """Whether an input is named as a table is."""
    return isinstance(source, str | Path) and Path(source).suffix.lower() in _TABLE_SUFFIXES


def by_person(sessions: Sequence[Session]) -> list[list[int]]:
    """The positions of each person's sessions. A session with no person stands alone."""
    people: dict[str | int, list[int]] = {}
    for at, session in enumerate(sessions):
        people.setdefault(session.person or at, []).append(at)
    return list(people.values())


def _path(session: Session) -> Path | None:
    source = session.source.path if isinstance(session.source, Run) else session.source
    return Path(source) if isinstance(source, str | Path) else None


def _completed(session: Session, number: int, spellings: dict[str, str]) -> Session:
    """The session with a name and, if nobody labelled it, with the person whom its run names."""
    name = session.name or str(_path(session) or f"input {number}")
    session = dataclasses.replace(session, name=name)
    if session.person or not (own := _own_person(session)):
        return session
    # Runs that were made with p01 and with P01 are one person's.
    person = spellings.setdefault(own.casefold(), own)
    return dataclasses.replace(session, person=person, _is_person_from_run=True)


def _own_person(session: Session) -> str | None:
    """The person whom a run names. Only its summary is read, since there may be hundreds."""
    if isinstance(session.source, Run):
        return session.source.summary.get("person")
    try:
        return dict(json.loads(read_text(Path(session.source, SUMMARY_FILE)))).get("person")
    except (InputError, TypeError, ValueError):
        return None


def _read_sessions(table: Path) -> list[Session]:
    rows = read_table(table, ["file"])
    sessions = []
    for row, labels in zip(rows, read_labels(rows), strict=True):
        name = row.text("file")
        path = table.parent / name.replace("\\", "/")
        sessions.append(Session(path, **labels, name=name, _row=row))
    return sessions


def tidy_label(text: str) -> str:
    """A label in one Unicode form and with single spaces, so that what looks alike is alike."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def require_person(row: Row, name: str) -> None:
    """Refuse a spreadsheet's row of totals or means, which would count as one more person."""
    if _SUMMARY_ROW.fullmatch(tidy_label(name).casefold()):
        raise row.error(f"'{name}' would count as a person", "Remove that row.")


def read_labels(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Each row's person, group, condition and day. Spellings that differ in case are one."""
    spellings: dict[tuple[str, str], str] = {}
    groups: dict[str, str] = {}
    found = []
    for row in rows:
        labels: dict[str, Any] = {"day": row.number("day")}
        for column in _LABELS:
            text = tidy_label(row.cells.get(column, ""))
            given = text.casefold() not in ("", "n/a")
            labels[column] = (
                spellings.setdefault((column, text.casefold()), text) if given else None
            )
        person = labels["person"]
        group = labels["group"]
        require_person(row, person or "")
        if person and group and groups.setdefault(person, group) != group:
            raise row.error(f"{person} is in group {group} here, but in {groups[person]} above")
        found.append(labels)
    return found


def _look_up(session: Session, known: list[Session], table: Path) -> Session:
    path = _path(session)
    if path is None:
        raise UsageError("A table labels files only.", "Label data in memory with Session(...).")
    rows = [each for each in known if each.source.resolve() == path.resolve()]
    rows = rows or [each for each in known if each.name == path.resolve().name]
    if len(rows) != 1:
        raise InputError(f"{table} has {len(rows) or 'no'} rows for {path}, and should have one.")
    return dataclasses.replace(rows[0], source=session.source)
