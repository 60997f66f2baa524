"""A study's folder: its settings, its people, and whether it is real."""

import contextlib
import datetime
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from onphase._core.errors import InputError, SafetyError, UsageError
from onphase._core.platform import shell_word
from onphase._core.settings import Table, flatten_table, parse_settings
from onphase._core.toml import read_toml
from onphase.study import _files
from onphase.study._person import Person
from onphase.study._settings import SETTINGS_FILE, StudySettings

if TYPE_CHECKING:
    from onphase.devices import RigConfig

PEOPLE_FOLDER = "people"

Date = str | datetime.date | None

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_NOON = datetime.time(12)
_PATIENCE_S = 10.0


def is_study(path: object) -> bool:
    """Whether something is the path of a study's folder."""
    return isinstance(path, str | Path) and Path(path, SETTINGS_FILE).is_file()


class StudyFolder:
    """A study on disk. Only its settings are kept in memory.

    Args:
        path: The folder.
        writes: If False, not even a run's `dose.json` is written as it is read.

    Raises:
        OnphaseError: It is not a study, or its settings are not valid.
    """

    def __init__(self, path: str | Path, writes: bool = True) -> None:
        self.path = Path(path)
        self.writes = writes
        if not is_study(self.path):
            what = f"has no {SETTINGS_FILE}" if self.path.is_dir() else "is not a folder"
            raise InputError(
                f"{self.path} {what}, so it is not a study.", "`onphase study new` makes one."
            )
        file = self.path / SETTINGS_FILE
        self.settings = parse_settings(StudySettings, read_toml(file), file)

    def locate(self, name: str) -> str | Path:
        """A built-in name as it is, and a file's name as its path."""
        is_file = bool(Path(name).suffix) or "/" in name or "\\" in name
        return self.path / name.replace("\\", "/") if is_file else name

    def run_settings(self) -> tuple[Table, Table]:
        """The study's dotted settings for the sessions' protocol, and those for the rig."""
        from onphase.experiment import split_settings

        return split_settings(self._anchored(self.settings.settings))

    def arm_settings(self) -> dict[str, Table]:
        """The dotted settings of each of the study's own arms, which SYNC and UNSYNC are not."""
        arms = self.settings.arms.items()
        return {
            name: {
                key.removeprefix("protocol."): value for key, value in self._anchored(table).items()
            }
            for name, table in arms
        }

    def _anchored(self, table: Table) -> Table:
        settings = flatten_table(table)
        for key, value in settings.items():
            if not isinstance(value, str):
                continue
            name, colon, part = value.rpartition(":") if ".py:" in value else (value, "", "")
            if Path(name).suffix and (self.path / name).is_file():
                settings[key] = f"{(self.path / name).resolve()}{colon}{part}"
        return settings

    def rig(self, settings: Table | None = None) -> "RigConfig":
        """The study's own rig, with these dotted settings on top of the study's."""
        from onphase.devices import load_rig

        return load_rig(
            self.locate(self.settings.rig), {**self.run_settings()[1], **(settings or {})}
        )

    def is_real(self) -> bool:
        """Whether it is of people, as its runs say or, before the first run, its rig."""
        for person in self.people():
            for run in person.runs:
                if run.number and "reaches_person" in run.head:
                    return bool(run.head["reaches_person"])
        from onphase.devices import is_hardware

        return is_hardware(self.rig())

    def time_of(self, date: Date) -> datetime.datetime:
        """The time that a rehearsal has been told, or else the present. A date means its noon.

        Raises:
            OnphaseError: It is no date, or the study is real.
        """
        if date is None:
            return _files.now()
        if self.is_real():
            raise SafetyError("Only a rehearsal takes a date, and this study is real.")
        if isinstance(date, str):
            date = _parse_date(date)
        if not isinstance(date, datetime.datetime):
            date = datetime.datetime.combine(date, _NOON)
        if not 1971 <= date.year <= 2999:
            raise UsageError(f"The year {date.year} is not plausible.")
        return date.astimezone().replace(microsecond=0)

    def ids(self) -> list[str]:
        """Everybody who is enrolled."""
        folders = (self.path / PEOPLE_FOLDER).glob("*")
        return sorted(each.name for each in folders if each.is_dir() and each.name[0] != ".")

    def people(self) -> Iterator[Person]:
        """Each person, read afresh."""
        return (
            Person(self.path / PEOPLE_FOLDER / name, self.settings.id, self.writes)
            for name in self.ids()
        )

    def person(self, given: str) -> Person:
        """One person, whose ID may be in any case, read afresh.

        Raises:
            InputError: Nobody has that ID, or two folders have.
        """
        names = [name for name in self.ids() if name.casefold() == given.strip().casefold()]
        if len(names) > 1:
            raise InputError(f"{self.path} has both {' and '.join(names)}, which are one ID.")
        if not names:
            # No similar ID is offered, since it would be somebody else's.
            raise InputError(
                f"Nobody is enrolled in {self.path} as '{given}'.",
                f"`onphase study status {shell_word(self.path)}` lists who is.",
            )
        return Person(self.path / PEOPLE_FOLDER / names[0], self.settings.id, self.writes)

    @contextlib.contextmanager
    def locking(self, given: str) -> Iterator[Person]:
        """One person, whose runs nobody else can add to or change meanwhile.

        Raises:
            SafetyError: A run or another command is under way for this person.
        """
        found = self.person(given)
        refusal = SafetyError(
            f"A run or another command is already under way for {found.id}.",
            "Let it end, or stop it.",
        )
        with _files.locked(found.path, refusal):
            yield self.person(given)

    def require_repaired(self, people: Iterable[Person]) -> None:
        """Refuse to speak of people of whom a run is under way, or was cut off.

        Raises:
            InputError: There is such a run.
        """
        for run in (run for person in people for run in person.runs if run.needs_repair):
            raise InputError(
                f"{run.path} was cut off, or is still being written.",
                f"`onphase repair {shell_word(self.path)}` restores every such run.",
            )

    def locking_all(self) -> contextlib.AbstractContextManager[None]:
        """Keep others from enrolling people and from giving out places, for a moment."""
        return _files.locked(
            self.path, InputError(f"Another command holds {self.path}."), _PATIENCE_S
        )

    def enrol(self, name: str, at: datetime.datetime, entries: list[tuple[str, Any]]) -> None:
        """Make a person's folder, whole or not at all, with these first entries in its log.

        Raises:
            UsageError: The ID is unfit, or is taken, or could be mistaken for one that is.
        """
        if not _ID.fullmatch(name) or _RESERVED_ON_WINDOWS.fullmatch(name):
            raise UsageError(
                f"'{name}' cannot be a person's ID.",
                "Use a code such as P01, and no name: up to 32 letters, digits, - and _.",
            )
        with self.locking_all():
            for other in self.ids():
                if _likeness(other) == _likeness(name):
                    how = "is already enrolled" if other == name else f"is too much like {other}"
                    raise UsageError(f"{name} {how}.", "`onphase study set` changes a person.")
            draft = self.path / PEOPLE_FOLDER / ".enrolling"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            for kind, fields in entries:
                _files.append_entry(draft, kind, at, **fields)
            draft.rename(draft.with_name(name))


def _likeness(name: str) -> str:
    """What is left of an ID without its case, its punctuation and its leading zeros."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[-_]", "", name.casefold()))


def _parse_date(text: str) -> datetime.date:
    with contextlib.suppress(ValueError):
        return datetime.date.fromisoformat(text)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"'{text}' is not a date.", "Write it as 2030-01-31, or as 2030-01-31T09:30."
        ) from None
