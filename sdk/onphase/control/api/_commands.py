"""All that a run can be told. Each command, and what became of it, goes into the run's log."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import pydantic

from onphase._core.errors import UsageError

_STRICT = pydantic.ConfigDict(
    strict=True, allow_inf_nan=False, str_max_length=4000, revalidate_instances="always"
)


@dataclass(frozen=True)
class Pause:
    """Cancel any train and disarm. The EEG is still recorded."""


@dataclass(frozen=True)
class Resume:
    """Arm again and go on, first with what is left of a train that was cut short."""


@pydantic.with_config(_STRICT)
@dataclass(frozen=True)
class Stop:
    """Cancel any train, disarm, and end the run as aborted."""

    reason: str = "Stopped by the operator."
    """What the run's summary will give as the reason."""


@pydantic.with_config(_STRICT)
@dataclass(frozen=True)
class Answer:
    """Answer a `Request`. A no ends the run, unless the request was for an observation."""

    id: int
    """The request's id."""
    agreed: bool
    """True for yes."""


@pydantic.with_config(_STRICT)
@dataclass(frozen=True)
class AddNote:
    """Add a line to the run's notes."""

    text: str
    """The line, of up to 4000 characters."""
    author: Literal["operator", "console"] = "operator"
    """Who says it."""


@pydantic.with_config(_STRICT)
@dataclass(frozen=True)
class Mark:
    """Record a task's marker, and show it to the rule."""

    label: str
    """The marker's text."""
    host_time_s: float | None = None
    """When it happened, by `time.perf_counter`. By default, when the command arrives."""


@pydantic.with_config(_STRICT)
@dataclass(frozen=True)
class SetIntensity:
    """Fire no stronger than this. A stronger train under way ends now, and is finished later."""

    pct_mt: float | None
    """In percent of the motor threshold. None goes back to the protocol's intensities."""


@dataclass(frozen=True)
class Suspend:
    """The process is about to be suspended, or has been: disarm, and ask before going on."""


@dataclass(frozen=True)
class Fail:
    """The program that drives the run has failed, which ends the run."""

    error: BaseException


Command = Pause | Resume | Stop | Answer | AddNote | Mark | SetIntensity
"""Any of the commands."""
Message = Command | Suspend | Fail


def checked_command(command: object) -> Command:
    """A command whose fields have the right types, so that it cannot fail inside the run.

    Raises:
        UsageError: It is not a command, or a field is of the wrong type or too long.
    """
    if not isinstance(command, Command):
        raise UsageError(
            f"{command!r:.80} is not a command.", "onphase.control lists the commands."
        )
    try:
        pydantic.TypeAdapter(type(command)).validate_python(command)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        name = type(command).__name__
        raise UsageError(
            f"{name} cannot take {problem['loc'][0]}={problem['input']!r:.80}."
        ) from None
    return command


def describe_command(command: Command) -> tuple[str, dict[str, Any]]:
    """A command's name and arguments, for the log."""
    return type(command).__name__, dataclasses.asdict(command)


class Mailbox:
    """Carries commands to the run's event loop, from any thread or from a signal handler."""

    def __init__(self) -> None:
        self.waiting: collections.deque[Message] = collections.deque()
        self.wake: Callable[[], object] | None = None
        """Has the loop look at what is waiting. Until it is set, commands just wait."""

    def send(self, message: Message) -> None:
        """Leave a command, without blocking."""
        self.waiting.append(message)
        if wake := self.wake:
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                wake()
