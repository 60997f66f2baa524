"""Interlocks: conditions without which no train begins. An interlock can only forbid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol


class Interlock(Protocol):
    """Something that may object to a train. One whose own input is stale must object."""

    @property
    def advice(self) -> str:
        """A sentence on what to try if it goes on objecting."""

    def objection(self, now: float) -> str | None:
        """Why no train may begin at this host time, in a few words, or None."""


@dataclass(frozen=True)
class FreshData:
    """Objects when the newest sample of a stream is too old."""

    newest_at: Callable[[], float]
    """Gives the host time of the newest sample."""
    max_age_s: float
    reason: str = "the data was stale"
    advice: str = "Check the amplifier's stream, and the rig's latencies."

    def objection(self, now: float) -> str | None:
        return None if now - self.newest_at() <= self.max_age_s else self.reason
