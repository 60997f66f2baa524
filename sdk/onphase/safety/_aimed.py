"""Emitting a train burst by burst, each at the moment that the run chooses within its window."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from onphase._core.errors import SafetyError
from onphase.devices import SKIPPED, Edge, Outcome, Report, Train, Trigger
from onphase.safety._limits import TOLERANCE
from onphase.safety._stimulus import Stimulus

Aimer = Callable[[int, float, float], "asyncio.Future[float | None]"]
"""Is given the position of a burst's first pulse, and the earliest and the latest host time for its
edge. The answer is that edge's time, or None to skip the burst.
"""


class AimedTrain:
    """A train that the limits have passed at its worst. No answer of `aim` can make it worse.

    Args:
        trigger: Makes the edges.
        train: When each is due.
        stimulus: For its bursts and their window.
        aim: Chooses the moment of each burst after the first.
        objection: Gives the reason, if there is one, why no burst may go now.
    """

    def __init__(
        self,
        trigger: Trigger,
        train: Train,
        stimulus: Stimulus,
        aim: Aimer,
        objection: Callable[[], str | None],
    ) -> None:
        self._trigger = trigger
        self._train = train
        self._stimulus = stimulus
        self._aim = aim
        self._objection = objection
        self._edges: list[Edge] = []
        self._answer: asyncio.Future[float | None] | None = None
        self._is_stopped = False

    def stop(self) -> None:
        """Begin no further burst. One that the trigger already has is cancelled there."""
        self._is_stopped = True
        if self._answer and not self._answer.done():
            self._answer.set_result(None)

    async def emit(self, report: Report) -> list[Edge]:
        """As a trigger's `emit`: whatever happens, each edge is reported once.

        Raises:
            SafetyError: A burst was asked for outside its window.
        """

        def record(edge: Edge) -> None:
            self._edges.append(edge)
            report(edge)

        rest = Edge(0, Outcome.CANCELLED)
        try:
            await self._emit_bursts(record)
            if self._edges and self._edges[0].outcome is Outcome.REFUSED:
                rest = self._edges[0]
        finally:
            for position in range(len(self._edges), len(self._train.offsets_s)):
                record(replace(rest, position=position))
        return sorted(self._edges, key=lambda edge: edge.position)

    async def _emit_bursts(self, record: Report) -> None:
        train, stimulus = self._train, self._stimulus
        last_at = train.start
        for first in stimulus.bursts:
            offsets_s = train.offsets_s[first : first + stimulus.burst_pulses]
            start = await self._start_of(first, last_at) if first else train.start
            if self._is_stopped:
                return
            refusal = SKIPPED if start is None else self._objection()
            if start is None or refusal:
                for at in range(len(offsets_s)):
                    record(Edge(first + at, Outcome.REFUSED, reason=refusal or ""))
            else:
                burst = Train(start, tuple(each - offsets_s[0] for each in offsets_s), train.dry)
                edges = await self._trigger.emit(burst, _shifted(record, first))
                last_at = max(burst.end, *(edge.at or 0.0 for edge in edges))
            outcomes = {edge.outcome for edge in self._edges[first:]}
            # Without its first pulse, a train would begin at a time that nobody chose.
            is_unbegun = self._edges[0].outcome is Outcome.REFUSED
            if is_unbegun or outcomes & {Outcome.CANCELLED, Outcome.UNKNOWN}:
                return

    async def _start_of(self, first: int, last_at: float) -> float | None:
        stimulus = self._stimulus
        due = self._train.start + self._train.offsets_s[first]
        # The edge before may have come later than it was asked for.
        earliest = max(due - stimulus.window_s, last_at + stimulus.least_spacing_s)
        latest = due + stimulus.window_s
        if self._is_stopped:
            return None
        self._answer = self._aim(first, earliest, latest)
        start = await self._answer
        if start is not None and not earliest - TOLERANCE <= start <= latest + TOLERANCE:
            raise SafetyError(
                f"A pulse was asked for {1000 * (start - due):+.0f} ms from its time, outside the "
                "window that was agreed."
            )
        return start


def _shifted(report: Report, first: int) -> Report:
    return lambda edge: report(replace(edge, position=first + edge.position))
