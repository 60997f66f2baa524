"""The trigger role: edges at given host times, each one accounted for."""

import asyncio
import enum
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from onphase._core.errors import UsageError
from onphase.devices._device import Device, DeviceContext

TOO_LATE = "too late"
"""The reason for which a train is refused when it was not asked for in time."""

SKIPPED = "skipped: no good forecast"
"""The reason of a pulse that its protocol leaves out if it cannot be aimed. It is not made up."""

_STALL_S = 0.05
"""A pulse that takes this much longer than it should has met a stalled link."""

_FROZEN_S = 0.25


class Outcome(enum.StrEnum):
    """What became of a pulse that was asked for."""

    OBSERVED = "observed"
    """Seen to happen, on the stimulator's trigger output or a loopback line."""
    ACKNOWLEDGED = "acknowledged"
    """The trigger made the edge; nothing watched for the pulse."""
    MISSED = "missed"
    """The edge was made, something watched, and no pulse came."""
    REFUSED = "refused"
    """Never sent: too late, or the trigger was locked."""
    CANCELLED = "cancelled"
    """Never sent: the train was stopped first."""
    UNKNOWN = "unknown"
    """The rig failed at a moment when it may or may not have fired."""

    @property
    def sent(self) -> bool:
        """Whether its edge may have been made. Limits count these."""
        return self not in (Outcome.REFUSED, Outcome.CANCELLED)

    @property
    def delivered(self) -> bool:
        """Whether the rig has it as having happened. Analyses count these."""
        return self in (Outcome.OBSERVED, Outcome.ACKNOWLEDGED)


@dataclass(frozen=True)
class Train:
    """Edges at `start` plus each offset, in host time. A dry train never moves the fire line."""

    start: float
    """The host time of the first edge."""
    offsets_s: tuple[float, ...] = (0.0,)
    """The time of each edge after the first, in seconds, rising from 0."""
    dry: bool = False
    """Whether the edges go to the marker line, and fire nothing."""

    def __post_init__(self) -> None:
        rising = all(a < b for a, b in itertools.pairwise(self.offsets_s))
        if self.offsets_s[:1] != (0.0,) or not rising or not math.isfinite(self.end):
            raise UsageError("A train needs a finite start, and offsets that rise from 0.")

    @property
    def end(self) -> float:
        """The time of the last edge."""
        return self.start + self.offsets_s[-1]


@dataclass(frozen=True)
class Edge:
    """The report on one edge of a train."""

    position: int
    """Its place in the train's offsets, from 0."""
    outcome: Outcome
    """What became of it."""
    at: float | None = None
    """The host time of the edge, as best the trigger can tell, if there was one."""
    reason: str = ""
    """Why it was not made, in a few words."""


Report = Callable[[Edge], None]
"""What is told of each edge of a train, as soon as its outcome is known."""


@dataclass(frozen=True)
class TriggerInfo:
    """What an open trigger can do."""

    name: str
    """What messages and the run's summary call it."""
    min_lead_s: float
    """How long before its start a train must be asked for."""
    device_timed: bool = False
    """Whether the device times the edges, and not the host."""
    observes_pulses: bool = False
    """Whether it watches the stimulator's trigger output."""


class Trigger(Device):
    """A source of TTL edges. It opens locked, and while locked emits only dry trains.

    A driver with a timer of its own writes `_emit` and `_cancel`. One without derives from
    `ThreadTimedTrigger`.
    """

    info: TriggerInfo
    """What it can do. The driver sets this, at the latest while it opens."""

    def __init__(self, settings: Any, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._locked = True
        self._emitting = False

    @abstractmethod
    async def _emit(self, train: Train, report: Report) -> None:
        """Emit the `train`, `report` edges as they become known, and return when it is over.

        Edges left unreported count as cancelled after a return, and unknown after an error.
        """

    @abstractmethod
    async def _cancel(self) -> None:
        """Stop the train under way, if any, so that `_emit` returns soon."""

    async def _set_locked(self, locked: bool) -> None:
        """Tell the device that it is `locked` or not, if it has a lock of its own."""

    def raise_if_failed(self) -> None:
        """Raise a `DeviceError` if it is known to be out of order. An armed run asks regularly."""

    @property
    def locked(self) -> bool:
        """Whether trains on the fire line are refused."""
        return self._locked

    async def unlock(self) -> None:
        """Allow trains on the fire line."""
        await self._set_locked(False)
        self._locked = False

    async def lock(self) -> None:
        """Stop any train, and refuse all further ones on the fire line."""
        self._locked = True
        try:
            await self._cancel()
        finally:
            await self._set_locked(True)

    async def cancel(self) -> None:
        """Stop the train under way. Its remaining edges are reported as cancelled."""
        await self._cancel()

    async def emit(self, train: Train, report: Report | None = None) -> list[Edge]:
        """Emit a train, or refuse it whole. Whatever happens, each edge is reported once.

        Args:
            train: The edges to make.
            report: Is told of each edge as soon as its outcome is known.

        Returns:
            Every edge, in order.

        Raises:
            DeviceError: The trigger has failed. Its open edges were reported as unknown.
        """
        edges: dict[int, Edge] = {}

        def record(edge: Edge) -> None:
            if edge.position not in edges:
                edges[edge.position] = edge
                if report:
                    report(edge)

        def settle(outcome: Outcome, reason: str = "") -> list[Edge]:
            for position in range(len(train.offsets_s)):
                record(Edge(position, outcome, reason=reason))
            return [edges[position] for position in sorted(edges)]

        if refusal := self._refusal(train):
            return settle(Outcome.REFUSED, refusal)
        self._emitting = True
        try:
            await self._emit(train, record)
        except BaseException as error:
            settle(Outcome.UNKNOWN, str(error) or "interrupted")
            if isinstance(error, asyncio.CancelledError):
                await self._cancel()  # a device's timer would go on without its caller
            raise
        finally:
            self._emitting = False
        return settle(Outcome.CANCELLED)

    def _refusal(self, train: Train) -> str:
        if self._emitting:
            return "another train is under way"
        if self._locked and not train.dry:
            return "the trigger is locked"
        if train.start - self.clock.now() < self.info.min_lead_s - 1e-9:
            return TOO_LATE
        return ""

    # The rules for edges that the host times.

    @staticmethod
    def _is_late(late_s: float, max_lateness_s: float) -> bool:
        """Whether the host woke too late to make an edge."""
        return late_s > min(max_lateness_s, _FROZEN_S)

    @staticmethod
    def _refuse_late(train: Train, position: int, late_s: float, report: Report) -> bool:
        """Report an edge for which the host woke late, and say whether the train goes on."""
        # Without its first pulse, a train would begin at a time that nobody chose. After the
        # process has stood still, nothing that it knew of the person or the rig can be trusted.
        goes_on = position > 0 and late_s <= _FROZEN_S
        for refused in range(position, position + 1 if goes_on else len(train.offsets_s)):
            report(Edge(refused, Outcome.REFUSED, reason="the host woke too late"))
        return goes_on

    @staticmethod
    def _report_made(position: int, at: float, overran_s: float, report: Report) -> bool:
        """Report an edge that the host has made, and say whether the train goes on.

        After a stall the edge may have come at its end, and the next would follow it too closely.
        """
        if overran_s > _STALL_S:
            report(Edge(position, Outcome.UNKNOWN, at, "the trigger's link stalled"))
            return False
        report(Edge(position, Outcome.ACKNOWLEDGED, at))
        return True
