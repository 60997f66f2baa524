"""What all devices have in common, and the operator whom their drivers can ask."""

import asyncio
import contextlib
import sys
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol, Self

from onphase._core.errors import DeviceTimeoutError
from onphase._core.settings import Settings
from onphase._core.text import printable
from onphase.devices._clock import Clock, WallClock

RequestKind = Literal["consent", "action", "observation"]
"""Consent may be given in advance. A manual action, once a run is under way, may not."""


class Operator(Protocol):
    """The person who runs the session."""

    @property
    def can_answer(self) -> bool:
        """False if nobody is there. A run that needs an answer is then refused before it fires."""

    async def request(self, question: str, kind: RequestKind) -> bool:
        """Put a `question` of some `kind` to the person, and wait for yes or no."""

    def tell(self, message: str) -> None:
        """Show a `message` that the person must not miss."""


@dataclass
class ScriptedOperator:
    """An operator who gives one answer to everything, and keeps what was said."""

    answer: bool = False
    """The answer to every question."""
    heard: list[str] = field(default_factory=list)
    """Every question and message so far."""
    can_answer: bool = True
    """Whether a run may count on an answer."""

    async def request(self, question: str, kind: RequestKind) -> bool:
        """Keep the `question`, of whatever `kind`, and give the answer."""
        self.heard.append(question)
        return self.answer

    def tell(self, message: str) -> None:
        """Keep the `message`."""
        self.heard.append(message)


class Alarm(str):
    """A message for `Operator.tell` on which safety rests, so that a screen keeps it in view.

    Args:
        text: The order, such as to disarm by hand.
        lasts: `until armed` if the next arming makes it void.
    """

    lasts: Literal["until armed", "to the end"]

    def __new__(cls, text: str, lasts: Literal["until armed", "to the end"] = "to the end") -> Self:
        alarm = super().__new__(cls, text)
        alarm.lasts = lasts
        return alarm


class AbsentOperator:
    """The default operator, who writes everything to standard error and answers no."""

    @property
    def can_answer(self) -> bool:
        return False

    async def request(self, question: str, kind: RequestKind) -> bool:
        self.tell(f"{question} Nobody is there to answer.")
        return False

    def tell(self, message: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop a disarming
            print(printable(message), file=sys.stderr, flush=True)


@dataclass
class DeviceContext:
    """The surroundings that the devices of one rig share."""

    clock: Clock = field(default_factory=WallClock)
    """The one source of time and sleep."""
    operator: Operator = field(default_factory=AbsentOperator)
    """Who is asked and told."""
    seed: int = 0
    """The run's seed, for a driver that needs random numbers."""
    folder: Path = field(default_factory=Path)
    """Where relative paths in the settings start: the rig file's folder."""
    simulation: Mapping[str, Any] = field(default_factory=dict)
    """The rig file's `[simulation]` table, for whichever drivers want it."""
    shared: dict[str, Any] = field(default_factory=dict)
    """State that drivers keep in common, under their package's name."""

    async def ask(self, question: str, kind: RequestKind = "action") -> bool:
        """Ask the operator, and wait for yes or no.

        Args:
            question: A full sentence that ends in a question.
            kind: `action` if somebody has to do something by hand, or `consent` for what can be
                agreed to before the run, such as a setting that does not change during it.
        """
        return await self.operator.request(question, kind)


@dataclass(frozen=True)
class RunNotes:
    """What a device may know of a run, so that it can leave files of its own there."""

    folder: Path
    """The run's folder."""
    weights: Mapping[str, float]
    """The target signal, as a weight for each of the amplifier's channels that it uses."""
    band_hz: tuple[float, float]
    """The band of the rhythm that is aimed at, in hertz."""


class Device(ABC):
    """An async context manager. A driver writes `_open` and `_close`, and its role's methods.

    Args:
        settings: The driver's table of the rig file, as an instance of `settings_model`.
        context: What it shares with the rig's other devices.
    """

    settings_model: ClassVar[type[Settings]] = Settings
    """Validates this driver's table in the rig file."""
    virtual_time: ClassVar[bool] = False
    """Whether the driver waits on nothing but its clock, and so can run in virtual time."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        self.settings = settings
        self.context = context
        self.clock = context.clock

    @property
    def simulated(self) -> bool:
        """Whether it stands for no real device, or for an amplifier that is on no real head.

        A real fire line is never moved on the EEG of such an amplifier, so a driver that can
        deliver synthetic or replayed samples in real time overrides this.
        """
        return self.virtual_time

    @abstractmethod
    async def _open(self) -> None:
        """Connect and set `info`."""

    @abstractmethod
    async def _close(self) -> None:
        """Release everything. It is also called after an `_open` that failed part-way."""

    def follow_run(self, notes: RunNotes) -> None:  # noqa: B027 (optional for drivers)
        """Take a run's `notes`. It is called once the rig is open, before any sample is read."""

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            # The first failure is the one that explains things.
            with contextlib.suppress(Exception):
                await self._close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._close()


@contextlib.asynccontextmanager
async def deadline(seconds: float, what: str, hint: str = "") -> AsyncIterator[None]:
    """Limit the time that an `async with` block may take.

    Args:
        seconds: The limit.
        what: The start of the error's message, which goes on with "within N s".
        hint: What the error tells the user to try.

    Raises:
        DeviceTimeoutError: The time has run out.
    """
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise DeviceTimeoutError(f"{what} within {seconds:g} s.", hint) from None
