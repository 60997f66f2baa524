"""What a study knows of a person's next run. It only reads, and is the same however often asked.

`prepare` uses it in steps. `open` reads the person's folder and chooses the step or session that
is due. `rig` and `settings` lay the run's settings over the study's. `threshold` and `line` give
the person's motor threshold and arm. `fit` then puts their values into the protocol, takes out the
trains that an interrupted session has had, and adds the day's dose and the operator's queries.
"""

import dataclasses
import datetime
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from onphase._core.errors import InputError, SafetyError, UsageError
from onphase._core.plain import plain
from onphase._core.settings import Table, get_dotted
from onphase.devices import RigConfig, load_rig
from onphase.experiment import Allocation, Protocol, fires, load_protocol, overrides_in
from onphase.plan import PersonFacts, ProtocolGiven, RunRequest, dosed_trials, short_digest
from onphase.safety import Limits, Threshold
from onphase.study import _allocation, _conflicts, _protocols
from onphase.study._computer import runs_on_this_computer
from onphase.study._day import Day, read_day
from onphase.study._folder import StudyFolder
from onphase.study._next import Next, choose_run, how_to_give
from onphase.study._person import Person, pulses_left, trains_left
from onphase.study._queries import queries_about_changes, queries_about_timing
from onphase.study._runs import folder_name
from onphase.study._values import (
    FREQUENCY,
    PHASE,
    THRESHOLD,
    TYPED,
    Value,
    checked,
    history_of,
    queries_about,
)


@dataclass(frozen=True)
class StudyContext:
    """One run of one person, before it has begun.

    Attributes:
        folder: The study.
        person: Who is to have the run.
        request: What was asked for.
        now: The time, or what a rehearsal has been told that it is.
        is_real: Whether the study is of people.
        due: The step or the session that the run stands for.
        protocol: What is to be run.
        given: The protocol's settings that were given for this run.
        is_dry: Whether it will give none of its pulses, and so counts as nothing.
    """

    folder: StudyFolder
    person: Person
    request: RunRequest
    now: datetime.datetime
    is_real: bool
    due: Next
    protocol: ProtocolGiven
    given: Table = field(default_factory=dict)
    is_dry: bool = False

    @classmethod
    def open(cls, request: RunRequest) -> Self:
        """Read the study and the person of a request.

        Raises:
            OnphaseError: The person has had all their sessions, or their record is mixed up.
        """
        assert request.study is not None and request.person
        folder = StudyFolder(request.study, writes=False)
        person = folder.person(request.person)
        if mix_ups := person.mix_ups():
            raise SafetyError(mix_ups[0], "Put it back where it belongs.")
        now = folder.time_of(request.date)
        person.recount(read_day(person.runs, now, person.clock_marks).runs)
        due, protocol = choose_run(folder, person, request.protocol)
        return cls(folder, person, request, now, folder.is_real(), due, protocol)

    def with_settings(self, given: Table) -> Self:
        """This context, with the protocol's settings that were given for the run."""
        return dataclasses.replace(self, given=given)

    def for_protocol(self, protocol: Protocol, is_held_dry: bool) -> Self:
        """This context, knowing whether the run is dry: by a setting, or for want of `--arm`."""
        was_made_dry = not fires(protocol) and fires(load_protocol(self.protocol, self._standing))
        is_dry = was_made_dry or (self.is_real and is_held_dry and fires(protocol))
        return dataclasses.replace(self, is_dry=is_dry)

    @property
    def step(self) -> str:
        """What the run counts as."""
        return "dry" if self.is_dry else self.due.step

    @property
    def out(self) -> Path:
        """The run's folder."""
        return self.person.path / folder_name(**self._place)

    @property
    def seed(self) -> int | None:
        """In a rehearsal, a seed that differs from run to run."""
        name = f"{self.person.id.casefold()} {self._place['number']}"
        return None if self.is_real else zlib.crc32(name.encode())

    @property
    def period(self) -> int:
        """In a crossover, which of the person's arms the session has, from 0."""
        return self.folder.settings.period_of(self.due.session or 1)

    @property
    def settings(self) -> Table:
        """The protocol's dotted settings: the study's, the session's as begun, and the run's."""
        return {**self._standing, **self._begun_with, **self.given}

    @property
    def _standing(self) -> Table:
        return self.folder.run_settings()[0] if self.due.step == "session" else {}

    @property
    def _begun_with(self) -> Table:
        return self.due.parts[0].details.get("settings", {}) if self.due.parts else {}

    @property
    def _own_settings(self) -> Table:
        """Those that change the session itself. A target is a value of the person."""
        own = {key: value for key, value in self.given.items() if key != self._target_key}
        return {**self._begun_with, **own}

    @property
    def _target_key(self) -> str | None:
        for_all = (each for each in overrides_in(self.given) if not any(each.narrowness))
        return next((each.dotted for each in for_all if each.key == PHASE), None)

    @property
    def _place(self) -> dict[str, Any]:
        session = self.due.session if self.step == "session" else None
        return {"number": self.person.last_number + 1, "step": self.step, "session": session}

    def rig(self, given: str | Path | Mapping[str, Any] | None, settings: Table) -> RigConfig:
        """The study's rig or another, with the study's settings, the person's, and then these."""
        own = self.person.latest("enrol").get("settings", {})
        if given is None:
            return self.folder.rig({**own, **settings})
        standing = self.folder.run_settings()[1]
        if "limits" not in map(str.lower, standing) and (limits := self._own_limits()):
            standing["limits"] = limits
        return load_rig(given, {**standing, **own, **settings})

    def _own_limits(self) -> str | None:
        """The file of limits that the study's own rig names, which holds on any other rig too."""
        try:
            own = self.folder.rig()
        except InputError:  # that rig file is on another computer
            return None
        file = own.folder / own.limits
        return str(file.resolve()) if file.is_file() else None

    def require_its_settings(self, built: RigConfig) -> None:
        """Refuse a rig that is already built, if it lacks the study's limits or navigator."""
        for key, value in self.folder.run_settings()[1].items():
            is_guard = key.lower().startswith(("limits", "navigator"))
            if is_guard and get_dotted(built.model_dump(), key) != value:
                raise SafetyError(
                    f"The study sets {key} = {value}, and the rig that was built does not.",
                    "Build it with that setting, or give the rig by its name or its file.",
                )

    def threshold(self) -> Threshold | None:
        """The person's motor threshold, if they have one.

        Raises:
            SafetyError: They have none, and are to be given pulses in a study of people.
        """
        value = self._latest(THRESHOLD)
        if value is None and self.is_real and not self.is_dry:
            # A threshold in the protocol would be the same for everybody.
            raise SafetyError(
                f"{self.person.id} has no motor threshold, and this study is real.",
                f"Give it with {how_to_give(self.folder, self.person, THRESHOLD)}.",
            )
        return value.threshold if value else None

    def _latest(self, name: str) -> Value | None:
        return next(reversed(history_of(self.person, name, self.folder.settings)), None)

    def _target(self) -> Value | None:
        if self._target_key is None:
            return self._latest(PHASE)
        return Value(PHASE, checked(PHASE, self.given[self._target_key]), TYPED, self.now, True)

    def allocation_file(self, given: str | Path | None) -> Path | None:
        """The table of arms, if this is a session of a blinded study.

        Raises:
            OnphaseError: It cannot be found, or the study has arms or blinded runs and no table.
        """
        if _allocation.is_blinded(self.folder):
            # A dry run must not use up a place, so it takes no arm.
            is_session = self.step == "session"
            return _allocation.allocation_file(self.folder, given) if is_session else None
        runs = (run for person in self.folder.people() for run in person.runs)
        if given or any(run.step == "session" and run.head.get("blinding") for run in runs):
            raise UsageError(
                "This study names no allocation, so its sessions would not be blinded.",
                "Restore its randomisation.json, or give its settings the key `allocation`.",
            )
        if self.step == "session" and self.folder.settings.needs_allocation:
            raise UsageError(
                "This study has arms, and nobody has been allocated to them.",
                "`onphase study randomise` makes the list.",
            )
        return None

    def target_of_sync(self, protocol: Protocol) -> float | None:
        """Where the arm SYNC aims, unless the person's line of a lab's own table says."""
        if value := self._target():
            if _protocols.with_target(protocol, value.value) is None:
                raise UsageError("A blinded session's trials must all have the same target phase.")
            return value.value
        is_listed = _allocation.randomisation_of(self.folder)
        return _protocols.own_target_deg(protocol) if is_listed else None

    def line(self, table: Path, target_phase_deg: float | None) -> Allocation | None:
        """The person's line, or None until they have a place. The next place is only checked."""
        place = _allocation.place_for(self.folder, self.person)
        line = _allocation.look_up_arm(self.folder, self.person, table, target_phase_deg, place)
        return line if place == self.person.place else None

    def digests(self, protocol: Protocol, rig: RigConfig, limits: Limits) -> dict[str, str]:
        """Of those parts of the plan that stay the same from session to session."""
        if self._target_key:
            own = {key: value for key, value in self.settings.items() if key != self._target_key}
            protocol = load_protocol(self.protocol, own)
        drivers = {role: get_dotted(getattr(rig, role), "driver") for role in rig.roles}
        parts = [getattr(self.request, name) for name in ("rule", "policy", "measure")]
        names = [getattr(part, "__name__", type(part).__name__) for part in parts]
        arms = self.folder.arm_settings()
        return {
            "protocol": short_digest([_protocols.digest_of(protocol), arms, names]),
            "rig": short_digest([drivers, rig.latency.model_dump(exclude_defaults=True)]),
            "set of limits": short_digest(limits.model_dump(exclude={"name"})),
        }

    def fit(
        self,
        protocol: Protocol,
        rig: RigConfig,
        threshold: Threshold | None,
        digests: Mapping[str, str],
    ) -> tuple[Protocol, PersonFacts, list[str]]:
        """Give a protocol the person's values, and cut it down to what is left of a session.

        Args:
            protocol: As it was loaded with `settings`, and with an arm if the run has one.
            rig: The run's rig.
            threshold: The motor threshold that was given for this run, if one was.
            digests: What `digests` gave.

        Returns:
            That protocol, what the run is to be told of the person, and warnings.

        Raises:
            OnphaseError: The session cannot be given, or the person's record cannot be trusted.
        """
        protocol, values, lines = self._carry_values(protocol, threshold)
        carried = {value.name: value.describe() | {"is_new": value.is_new} for value in values}
        details = {"id": self.folder.settings.id, **self._place, "carried": carried}
        warnings = [
            *self.person.gaps(),
            *_conflicts.warnings_about_copies(self.folder, self.person, self.is_real),
        ]
        for value in values:
            warnings += queries_about(value, self.person, self.now, self.folder.settings)
        if self.due.step == "session":
            protocol, session = self._what_is_left(protocol)
            details |= {"settings": plain(self._own_settings), **session}
            details |= {"protocol": digests["protocol"], "digests": digests}
        will_fire = fires(protocol) and not self.is_dry
        day = self._day(rig, will_fire)
        cap_pct_mt = self._cap_pct_mt()
        if cap_pct_mt:
            lines.append(f"The intensity stays at most {cap_pct_mt:g} % MT, as it was lowered to.")
        settings = self.folder.settings
        facts = PersonFacts(
            self.person.id,
            [self._heading(), *lines, f"{day.pulses} pulses were given earlier today."],
            day.history(settings.max_pulses_per_day, settings.max_burst_pulses_per_day),
            details
            | {
                "pulses_earlier_today": day.pulses,
                "max_pulses_per_day": settings.max_pulses_per_day,
                "max_burst_pulses_per_day": settings.max_burst_pulses_per_day,
            },
            self.is_real,
            carried[FREQUENCY]["value"] if FREQUENCY in carried else self.person.last_rhythm_hz,
            cap_pct_mt,
            self.now if self.request.date is not None else None,
        )
        warnings += day.warnings(self.person.id, self.now)
        if self.step == "extra":
            name = self.person.id
            warnings.append(f"This is not the study's protocol, so it is not a session of {name}.")
        if self.step == "session":
            own = {key: each for key, each in self.given.items() if key != self._target_key}
            warnings += queries_about_changes(self.folder, self.person, own, digests)
            warnings += queries_about_timing(settings, self.person, self.due, day, self.now)
        return protocol, facts, warnings

    def _cap_pct_mt(self) -> float | None:
        """As the session's latest run left it, even one that was stopped before any train."""
        place = ("session", self.due.session)
        own = [run for run in self.person.runs if (run.step, run.session) == place and run.head]
        return own[-1].tally.cap_pct_mt if own and self.due.step == "session" else None

    def _carry_values(
        self, protocol: Protocol, threshold: Threshold | None
    ) -> tuple[Protocol, list[Value], list[str]]:
        """The protocol with the person's values, the values that it takes, and lines on them."""
        values = []
        lines = []
        if dosed_trials(protocol):
            value = (
                Value.of_threshold(threshold, self.now) if threshold else self._latest(THRESHOLD)
            )
            values += [value] if value else []
        has_arm = self.step == "session" and _allocation.is_blinded(self.folder)
        own_arms = self.folder.arm_settings().values() if has_arm else ()
        if any(each.key == PHASE for arm in own_arms for each in overrides_in(arm)):
            lines.append("The arm sets the target phase.")
        elif self.due.step == "session" and (value := self._target()):
            if aimed := _protocols.with_target(protocol, value.value):
                values.append(value)
                lines.append(value.sentence)
                # SYNC and UNSYNC have had their target from the allocation.
                protocol = protocol if has_arm and not own_arms else aimed
        elif has_arm and not own_arms and _allocation.randomisation_of(self.folder):
            target_deg = _protocols.own_target_deg(protocol)
            lines.append(f"The target phase is {target_deg:g}°, as the protocol has it.")
        if has_arm and not own_arms and not _allocation.randomisation_of(self.folder):
            lines.append("A target phase in the allocation table comes before any other.")
        if self.is_dry and self.due.step == "session" and _allocation.is_blinded(self.folder):
            lines.append("It aims as the protocol says, whatever the person's arm is.")
        value = None if self.folder.settings.daily_frequency else self._latest(FREQUENCY)
        if value and (paced := _protocols.with_frequency(protocol, value.value)):
            protocol = paced
            values.append(value)
            lines.append(value.sentence)
        return protocol, values, lines

    def _what_is_left(self, protocol: Protocol) -> tuple[Protocol, dict[str, Any]]:
        planned = _protocols.planned_trains(protocol)
        parts = self.due.parts
        if not parts:
            return protocol, {"planned": planned}
        begun = parts[0].details["planned"]
        if begun.keys() != planned.keys() and not self.folder.settings.arms:
            raise InputError(
                f"Session {self.due.session} of {self.person.id} was begun with other blocks or "
                "conditions, so it cannot be finished with these.",
                "Restore the protocol, or give the session up with `onphase study skip`.",
            )
        for each in overrides_in(self.given):
            is_new = self._begun_with.get(each.dotted) != self.given[each.dotted]
            if each.key in ("trains", "repeats", "weight") and is_new:
                raise UsageError(
                    f"{each.dotted} would have no effect: the rest of a session has the trains "
                    "that are left of it.",
                    "Leave it out, or give the session up with `onphase study skip`.",
                )
        unfinished = pulses_left(parts)
        protocol, numbers = _protocols.with_only(protocol, trains_left(parts), begun, unfinished)
        return protocol, {"blocks": numbers, "finishes_train": bool(unfinished)}

    def _day(self, rig: RigConfig, will_fire: bool) -> Day:
        runs = list(self.person.runs)
        if self.is_real:
            runs += runs_on_this_computer(self.person.id, rig, self.request.somebody_else, runs)
        day = read_day(runs, self.now, self.person.clock_marks)
        if will_fire:
            _conflicts.require_merged(self.folder, self.person)
            day.require_counted(self.person.id)
        return day

    def _heading(self) -> str:
        title = self.due.title(self.folder.settings.sessions)
        if self.is_dry:
            return f"{self.person.id}: a dry run, which does not count as {title}."
        if self.step == "session" and _allocation.is_blinded(self.folder):
            title += ", blinded"
        return f"{self.person.id}: {title}{'' if self.is_real else ', in a rehearsal'}."
