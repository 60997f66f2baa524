"""The arms of a blinded run, as settings of its protocol, and which of them is the person's."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Table
from onphase.experiment import (
    KEY_FILE,
    Aims,
    Allocation,
    Protocol,
    default_arms,
    overrides_in,
    read_allocation,
    require_targets,
)
from onphase.plan import Blinding, RunRequest
from onphase.study import PHASE, StudyContext


@dataclass(frozen=True)
class Arms:
    """What the table of arms says of one run.

    Attributes:
        settings: Those of each arm.
        are_default: Whether they are SYNC and UNSYNC.
        table: The file.
        line: The person's line, once they have one.
        place: Its place, in a randomised list.
        period: Which of the line's arms the run has, from 0.
        target_phase_deg: The target of SYNC, for a line that has none.
    """

    settings: Mapping[str, Table]
    are_default: bool
    table: Path
    line: Allocation | None
    place: str | None = None
    period: int = 0
    target_phase_deg: float | None = None

    @property
    def own(self) -> str | None:
        """The run's arm, once the person has a line."""
        return self.line.arms[self.period] if self.line else None

    @property
    def warnings(self) -> list[str]:
        """A sentence if the line could not be checked against the person's earlier runs."""
        if self.line is None or self.line.is_checked:
            return []
        return [
            f"The {KEY_FILE} that belongs beside {self.table} is missing, so a change of this "
            "person's line would not be noticed."
        ]

    def blinding(self, aims: Mapping[str, Aims]) -> Blinding:
        """What the run hides, given each arm's hidden aims."""
        record = {
            "rows": self.line.rows if self.line else None,
            "place": self.place,
            "period": self.period,
            "arms": None if self.are_default else aims,
            PHASE: self.target_phase_deg,
            "blinded": True,
        }
        hidden = frozenset(next(iter(aims.values())))
        return Blinding(hidden, record, self.table, self.line.digest if self.line else None)


def arms_of(
    request: RunRequest, study: StudyContext | None, protocol: Protocol, given: Table
) -> Arms | None:
    """The arms of a run, or None if it is not blinded.

    Args:
        request: What was asked for.
        study: What its study knows, if it has one.
        protocol: With the settings, and with no arm.
        given: The protocol's settings that were given for this run.

    Raises:
        OnphaseError: The table is unfit, or an arm would override one of those settings.
    """
    if study:
        table = study.allocation_file(request.allocation)
        if table is None:
            return None
        own_arms = study.folder.arm_settings()
        target_deg = None if own_arms else study.target_of_sync(protocol)
        line = study.line(table, target_deg)
        where = {"place": study.person.place, "period": study.period}
    elif request.allocation:
        if not request.person:
            raise UsageError("A blinded run needs a person, to look up in the allocation file.")
        table = Path(request.allocation)
        own_arms = {}
        typed = [given[each.dotted] for each in overrides_in(given) if each.key == PHASE]
        target_deg = float(typed[0]) if typed else None
        line = read_allocation(table, request.person.strip(), target_deg)
        if len(line.arms) > 1:
            raise InputError(f"{table} has orders of arms, which only a study can follow.")
        where = {}
    else:
        return None
    require_targets(table, bool(own_arms), target_deg is not None)
    aimed_deg = line.target_phase_deg if line else target_deg or 0.0
    settings = own_arms or default_arms(protocol, aimed_deg)
    _require_no_clash(given, settings, are_default=not own_arms)
    return Arms(settings, not own_arms, table, line, target_phase_deg=target_deg, **where)  # type: ignore[arg-type]


def _require_no_clash(given: Table, arms: Mapping[str, Table], are_default: bool) -> None:
    theirs = [each for settings in arms.values() for each in overrides_in(settings)]
    clashes = [
        key for key in given if any(key.lower() in map(str.lower, own) for own in arms.values())
    ]
    for each in overrides_in(given):
        is_for_sync = each.key == PHASE or (each.key, given[each.dotted]) == ("timing", "sync")
        if are_default and is_for_sync and not any(each.narrowness):
            continue
        if any(
            o.key == each.key and (o.block == each.block or not (o.block and each.block))
            for o in theirs
        ):
            clashes.append(each.dotted)
    if clashes:
        raise UsageError(f"{clashes[0]} cannot be given: the arms set it.", "Leave it out.")
