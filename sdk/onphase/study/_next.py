"""What comes next for a person."""

from collections.abc import Sequence
from dataclasses import dataclass

from onphase._core.errors import SafetyError, UsageError
from onphase._core.platform import shell_word
from onphase.experiment import load_protocol
from onphase.plan import ProtocolGiven
from onphase.study import _protocols
from onphase.study._folder import StudyFolder
from onphase.study._person import Person, pulses_left, trains_left
from onphase.study._runs import StudyRun
from onphase.study._settings import STEPS, StudySettings
from onphase.study._values import QUANTITIES, history_of

_TITLES = {"phase": "phase search", "extra": "a run outside the sessions"}


@dataclass(frozen=True)
class Next:
    """A run that a person may have.

    Attributes:
        step: `rest`, `threshold`, `phase`, `session` or `extra`.
        session: The session's number.
        parts: The runs of that session so far, if it was interrupted.
    """

    step: str
    session: int | None = None
    parts: Sequence[StudyRun] = ()

    def title(self, sessions: int | None) -> str:
        """In a few words, for a study with this many sessions."""
        if self.step != "session":
            return _TITLES.get(self.step, self.step)
        title = f"session {self.session}" + (f" of {sessions}" if sessions else "")
        if not self.parts:
            return title
        trains = sum(trains_left(self.parts).values())
        pulses = sum(pulses_left(self.parts).values())
        left = [f"{pulses} pulses of a train that was cut short"] if pulses else []
        if trains:
            left.append("1 train" if trains == 1 else f"{trains} trains")
        return f"the rest of {title} ({', and '.join(left)})"


def next_session(person: Person) -> Next:
    """The session that was interrupted, or else the one after the last."""
    sessions = person.sessions
    if not sessions:
        return Next("session", 1)
    last = sessions[-1]
    if last.state == "interrupted":
        return Next("session", last.number, last.parts)
    return Next("session", last.number + 1)


def next_run(person: Person, settings: StudySettings) -> Next | None:
    """The first step whose value is not known, or the next session, or None if all are over."""
    session = next_session(person)
    if settings.sessions and session.session and session.session > settings.sessions:
        return None
    for name, quantity in QUANTITIES.items():
        if getattr(settings.steps, quantity.step) and not history_of(person, name, settings):
            return Next(quantity.step)
    return session


def how_to_give(study: StudyFolder, person: Person, name: str) -> str:
    """The command with which a person is given a quantity by hand."""
    where = f"{shell_word(study.path)} {person.id}"
    return f"`onphase study set {where} {QUANTITIES[name].flag} NUMBER`"


def advice_on_step(study: StudyFolder, person: Person) -> str:
    """A further sentence if the step that is due has been run to its end, and found nothing."""
    due = next_run(person, study.settings)
    tried = {run.step for run in person.runs if run.is_completed}
    for name, quantity in QUANTITIES.items():
        if due and due.step == quantity.step and due.step in tried:
            how = how_to_give(study, person, name)
            return f" It found no {quantity.title}, so run it again or give one with {how}."
    return ""


def choose_run(
    study: StudyFolder, person: Person, given: ProtocolGiven | None
) -> tuple[Next, ProtocolGiven]:
    """What a run stands for, and its protocol. With none given, it is whatever comes next."""
    settings = study.settings
    own = {step: getattr(settings.steps, step) for step in STEPS}
    own["session"] = settings.protocol
    due = next_run(person, settings)
    if given is not None:
        # A step's name means the study's own protocol for it.
        if own.get(str(given).lower()) and str(given).lower() in STEPS:
            return Next(str(given).lower()), study.locate(own[str(given).lower()])
        asked = load_protocol(given)
        session = load_protocol(study.locate(settings.protocol))
        if _protocols.digest_of(asked) != _protocols.digest_of(session):
            return Next(_protocols.step_of(asked) or "extra"), given
        if due and due.step != "session":
            raise UsageError(f"{person.id} needs the step '{due.step}' before a session.")
    if due is None:
        raise SafetyError(
            f"{person.id} has had all {settings.sessions} sessions of the study.",
            "Is it the right person? Otherwise raise `sessions` in the study's settings.",
        )
    return due, study.locate(own[due.step])
