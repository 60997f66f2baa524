"""What truly happened, kept apart from all that a run is told."""

from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from onphase_sim._pulse import Hit


@dataclass(frozen=True, slots=True)
class TruePulse:
    """A discharge, or a dry trigger. Times are the host's."""

    time_s: float
    edge_s: float
    """When the edge that caused it reached the stimulator."""
    trial_type: Literal["pulse", "sham", "dry"]
    intensity_pct: float
    site: str
    data_age_s: float | None
    """At the edge, the age of the newest sample that the host had read, if it had read any."""
    hit: Hit


@dataclass(frozen=True, slots=True)
class Arming:
    """A change of the stimulator's state."""

    time_s: float
    armed: bool
    cause: str


@dataclass(frozen=True, slots=True)
class IdleEdge:
    """An edge on the fire line that brought no pulse."""

    time_s: float
    reason: str


@dataclass
class TruthLog:
    """The record from which accuracy and safety can be judged without trusting the run."""

    pulses: list[TruePulse] = field(default_factory=list)
    arming: list[Arming] = field(default_factory=list)
    idle_edges: list[IdleEdge] = field(default_factory=list)
    deliveries: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=20_000))
    """The latest reads: the time of each, and the time at the scalp of its newest sample."""

    def note_arming(self, time_s: float, armed: bool, cause: str = "command") -> None:
        """Record that the stimulator was armed or disarmed."""
        self.arming.append(Arming(time_s, armed, cause))

    def data_age_s(self, time_s: float) -> float | None:
        """How old the newest sample that the host had read was at that time."""
        ages = (
            time_s - newest for read_at, newest in reversed(self.deliveries) if read_at <= time_s
        )
        return next(ages, None)
