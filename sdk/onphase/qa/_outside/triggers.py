"""What a user says of another system's triggers, and finding them among markers or in a table."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Settings
from onphase.phase import Targeting
from onphase.recording import Recording, Row, read_table

_TABLES = (".tsv", ".csv", ".txt", ".xlsx")
_TIME_COLUMNS = ("onset", "onset_s", "time_s", "time", "sample")
_LABEL_COLUMNS = ("label", "marker", "trial_type", "value")
_UNDELIVERED = ("missed", "refused", "cancelled")
_MOST_LISTED = 12


class Triggers(Settings):
    """Another system's triggers in a file, and what they were aimed at."""

    pulses: tuple[str, ...] = ()
    """The markers' labels, each perhaps with a phase of its own, as in `S2=180`. One may be a
    table of onsets in place of the file's markers, and the others then choose among its rows."""
    target_phase_deg: float | None = Field(default=None, ge=-360, le=360)
    """The phase that they aimed at: 0 is the peak, 90 the falling flank and 180 the trough."""
    targeting: Targeting = Targeting()
    """The target signal and its band, as in a protocol."""
    rig: str | Path | None = None
    """The `rig.toml` of `onphase check --analog` on the amplifier that made the recording."""
    kind: Literal["auto", "real", "dry"] = "auto"
    """Whether pulses followed the triggers. By default they did where artifacts show."""
    train_gap_s: float | None = Field(default=None, gt=0, le=60)
    """Triggers closer than this are a train, of which the first is scored. By default that is
    0.5 s for real pulses, and every dry trigger is scored."""

    @field_validator("pulses", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        several = given if isinstance(given, list | tuple) else [given]
        return tuple(str(each) for each in several)


@dataclass(frozen=True)
class Mark:
    """A marker, or a row of a table."""

    onset_s: float
    label: str
    target_phase_deg: float | None = None


def marks_in(recording: Recording, triggers: Triggers) -> list[Mark]:
    """The triggers that were asked for, in order, each with its target."""
    tables = [each for each in triggers.pulses if each.lower().endswith(_TABLES)]
    if len(tables) > 1:
        raise UsageError("--pulses can name only one table.")
    if tables:
        marks = _read_marks(Path(tables[0]), recording)
    else:
        marks = [Mark(marker.onset_s, marker.label) for marker in recording.markers]
    labels = [each for each in triggers.pulses if each not in tables]
    where = Path(tables[0]) if tables else recording.path
    if not triggers.pulses:
        raise UsageError(
            f"Say which markers of {where} are the triggers, with --pulses.", _listing(marks)
        )
    return choose(marks, labels, triggers.target_phase_deg, where)


def choose(
    marks: Sequence[Mark], labels: Sequence[str], target_phase_deg: float | None, where: Path
) -> list[Mark]:
    """The marks with these labels, or all if none is given, each with its target."""
    present = list(dict.fromkeys(mark.label for mark in marks))
    phases: dict[str, float | None] = {} if labels else dict.fromkeys(present)
    for given in labels:
        for part in [given] if _matching(given, present) else given.split(","):
            label, own_deg = (part, None) if _matching(part, present) else _split(part)
            if not (found := _matching(label, present)):
                raise InputError(f"{where} has no marker '{label}'.", _listing(marks))
            if any(phases.get(each, own_deg) != own_deg for each in found):
                raise UsageError(f"--pulses gives '{label}' two different phases.")
            phases |= dict.fromkeys(found, own_deg)
    chosen = []
    for mark in sorted((each for each in marks if each.label in phases), key=lambda m: m.onset_s):
        known = (phases[mark.label], mark.target_phase_deg, target_phase_deg)
        if (phase_deg := next((each for each in known if each is not None), None)) is None:
            raise UsageError(
                f"Say which phase the triggers of {where} aimed at, with --target-phase.",
                "0 is the peak, 90 the falling flank, 180 the trough and 270 the rising flank.",
            )
        chosen.append(Mark(mark.onset_s, mark.label, phase_deg % 360))
    if not chosen:
        raise InputError(f"{where} has no triggers.")
    return chosen


def _split(given: str) -> tuple[str, float | None]:
    label, sign, phase = given.rpartition("=")
    if not sign:
        return given, None
    try:
        phase_deg = float(phase.replace("−", "-").strip().removesuffix("°"))
    except ValueError:
        phase_deg = math.nan
    if not -360 <= phase_deg <= 360:
        raise UsageError(f"In '{given}', '{phase}' is no phase in degrees.")
    return label, phase_deg


def _matching(label: str, present: Sequence[str]) -> list[str]:
    """That label; or else those that differ in case and spaces, or by a type such as Stimulus/."""

    def key(text: str) -> str:
        return "".join(text.split()).casefold()

    return (
        [each for each in present if each == label]
        or [each for each in present if key(each) == key(label)]
        or [each for each in present if key(each.rpartition("/")[2]) == key(label.split("/")[-1])]
    )


def _listing(marks: Sequence[Mark]) -> str:
    counts = Counter(mark.label for mark in marks).most_common()
    if not counts:
        return "It has none at all. --pulses also takes a table with a column 'onset'."
    more = f", and {len(counts) - _MOST_LISTED} more" if len(counts) > _MOST_LISTED else ""
    return f"It has {', '.join(f'{label!r} ({n})' for label, n in counts[:_MOST_LISTED])}{more}."


def _read_marks(path: Path, recording: Recording) -> list[Mark]:
    rows, column = _read_rows(path)
    marks = []
    for row in rows:
        is_later_pulse = "train" in row.cells and (row.number("pulse") or 1) > 1
        is_dry = row.cells.get("trial_type") == "dry"
        if row.cells.get("outcome") in _UNDELIVERED or (is_later_pulse and is_dry):
            continue
        if (time := row.number(column)) is None:
            raise row.error(f"'{column}' is empty")
        onset_s = time / recording.sfreq if column == "sample" else time
        if not 0 <= onset_s <= recording.duration_s:
            raise row.error(
                f"{onset_s:g} s is outside {recording.path.name}, which lasts "
                f"{recording.duration_s:g} s",
                "An onset is in seconds from the first sample. A column 'sample' counts from 0.",
            )
        label = next((row.cells[name] for name in _LABEL_COLUMNS if row.cells.get(name)), "")
        marks.append(Mark(onset_s, label, row.number("target_phase_deg")))
    return marks


def _read_rows(path: Path) -> tuple[list[Row], str]:
    """The table's rows, and the column that has their times."""
    errors = []
    for least, column in itertools.product((2, 1), _TIME_COLUMNS):
        try:
            return read_table(path, [column], least=least), column
        except InputError as error:
            errors.append(error)
    raise next((each for each in errors if "no header line" not in each.message), errors[0])
