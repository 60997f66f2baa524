"""One train on its way through the box: feeding it edges, and accounting for each."""

from collections import deque

from onphase.devices import TOO_LATE, Edge, Outcome, Train
from onphase_bridge import protocol
from onphase_bridge._conversation import Conversation, Ticket
from onphase_bridge.protocol import EdgeMade, Ending, Flag, Kind, Result, Status

_REFUSALS = {
    None: "the command was lost on the line",
    Result.STOPPED: "the stop button was pressed",
    Result.NOT_ARMED: "the trigger box was not armed",
    Result.BUSY: "another train is under way",
    Result.TOO_LATE: TOO_LATE,
    Result.TOO_CLOSE: "too soon after the last edge",
    Result.TOO_MANY: f"the trigger box gives {protocol.MAX_PULSES} pulses for each arming",
}
_ENDINGS = {
    Ending.STOP_BUTTON: "the stop button was pressed",
    Ending.SILENCE: "the trigger box lost the host's heartbeat",
    Ending.LATE_EDGE: "an edge reached the trigger box too late",
    Ending.BAD_EDGE: "the trigger box refused an edge's time",
    Ending.LINE_FAULT: "the trigger box's output did not rise",
}


class Delivery:
    """Edges go to the box only `horizon_s` ahead, so a long train stays on the host's clock."""

    def __init__(
        self, conversation: Conversation, train: Train, horizon_s: float, observes: bool
    ) -> None:
        self._conversation = conversation
        self._train = train
        self._horizon_s = horizon_s
        self._observes = observes and not train.dry
        self._count = len(train.offsets_s)
        self._start: Ticket | None = None
        self._batch: Ticket | None = None
        self._times: dict[int, int] = {}
        """The box's time for each position that it may have been told of."""
        self._queued = self._made = self._reported = 0
        self.edges: deque[Edge] = deque()
        """What has become known, and not been passed on yet."""
        self.is_over = False
        self.ending = Ending.NONE

    @property
    def has_begun(self) -> bool:
        """Whether the box has been told of it."""
        return self._start is not None

    def feed(self, now: float) -> None:
        """Send whatever edges have come within the horizon."""
        if self._start is None:
            if self._train.start - now > self._horizon_s:
                return
            if self._conversation.status.train == self._conversation.next_sequence:
                self._conversation.send(Kind.PING)  # or the last train could pass for this one
            payload = protocol.START.pack(self._time(0), self._count, self._train.dry)
            self._start = self._conversation.send(Kind.START, payload)
            self._queued = 1
        if self._batch and not self._batch.settled:
            return
        room = min(protocol.BATCH_LENGTH, protocol.QUEUE_LENGTH - (self._queued - self._made))
        times = [
            self._time(position)
            for position in range(self._queued, min(self._count, self._queued + room))
            if self._train.start + self._train.offsets_s[position] - now <= self._horizon_s
        ]
        if times:
            payload = protocol.pack_extend(self._start.sequence, self._queued, times)
            self._batch = self._conversation.send(Kind.EXTEND, payload)

    def take(self, news: Status | EdgeMade) -> None:
        """Account for a message from the box."""
        if self._start is None or self.is_over:
            return
        if news.train != self._start.sequence:
            if self._start.settled:
                result = self._start.result
                self.settle(Outcome.REFUSED, _REFUSALS.get(result, f"it was refused: {result!r}"))
        elif isinstance(news, Status):
            self._take_status(news)
        elif news.position >= self._reported:
            self._catch_up(news.position)
            seen = news.pulse_delay != protocol.NO_PULSE
            outcome = Outcome.OBSERVED if seen else Outcome.MISSED
            if not self._observes:
                outcome = Outcome.ACKNOWLEDGED
            reason = (
                "the stimulator's trigger output stayed low" if outcome is Outcome.MISSED else ""
            )
            self._tell(outcome, self._conversation.time_of(news.at), reason)

    def settle(self, outcome: Outcome, reason: str) -> None:
        """End it, with one outcome for all the edges that are left."""
        self.is_over = True
        while self._reported < self._count:
            self._tell(outcome, None, reason)

    def abandon(self, reason: str) -> None:
        """The box is out of reach. It cannot have made an edge of which it was never told."""
        while self._reported in self._times:
            self._tell(Outcome.UNKNOWN, None, reason)
        self.settle(Outcome.CANCELLED, reason)

    def _take_status(self, status: Status) -> None:
        self._catch_up(status.made)
        self._queued = status.queued
        self._made = status.made
        if Flag.RUNNING not in status.flags:
            self.ending = status.ending if status.made < self._count else Ending.NONE
            late = self.ending is Ending.LATE_EDGE
            self.settle(
                Outcome.REFUSED if late else Outcome.CANCELLED, _ENDINGS.get(self.ending, "")
            )

    def _catch_up(self, made: int) -> None:
        while self._reported < made and self._reported in self._times:
            at = self._conversation.time_of(self._times[self._reported])
            self._tell(Outcome.ACKNOWLEDGED, at, "the box's report on it was lost")

    def _time(self, position: int) -> int:
        moment = self._train.start + self._train.offsets_s[position]
        self._times[position] = self._conversation.ticks_at(moment)
        return self._times[position]

    def _tell(self, outcome: Outcome, at: float | None, reason: str) -> None:
        self._times.pop(self._reported, None)
        self.edges.append(Edge(self._reported, outcome, at, reason))
        self._reported += 1
