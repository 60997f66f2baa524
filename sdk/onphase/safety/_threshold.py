"""A motor threshold is a fact about a person. Every % MT is worked out from one, here."""

import dataclasses
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from onphase._core.errors import SafetyError
from onphase.devices import Placement


@dataclass(frozen=True)
class Threshold:
    """A person's motor threshold, and what it holds for. What is not known is None."""

    value_pct: float
    """In percent of the stimulator's output."""
    source: str
    """Where it came from, in a few words."""
    date: datetime.datetime | None = None
    """When it was found or given."""
    coil: str | None = None
    """The label of the coil with which it was found."""
    stimulator: str | None = None
    """The stimulator's driver and model, as the rig file gives them."""
    device: str | None = None
    """What that stimulator called itself, once it was open."""
    waveform: str | None = None
    """The shape of its pulses, such as `biphasic`."""
    muscle: str | None = None
    """The muscle whose responses decided it."""
    criterion: str | None = None
    """`resting`, `active` or `twitch`, or the size of response that was sought, if another."""
    is_simulated: bool | None = None
    """Whether it is that of a simulated person."""

    def __str__(self) -> str:
        when = f" on {self.date:%Y-%m-%d}" if self.date else ""
        coil = self.coil and f"coil '{self.coil}'"
        facts = [self.criterion, self.muscle, coil, self.device or self.stimulator, self.waveform]
        known = f" ({', '.join(filter(None, facts))})" if any(facts) else ""
        return f"{self.value_pct:.4g} % output: {self.source}{when}{known}"

    def describe(self) -> dict[str, Any]:
        """As plain data."""
        return {**dataclasses.asdict(self), "date": self.date and self.date.isoformat()}

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> "Threshold":
        """Read back what `describe` gave, which is `described`."""
        date = described["date"] and datetime.datetime.fromisoformat(described["date"])
        return cls(**{**described, "date": date})


@dataclass(frozen=True)
class Thresholds:
    """The threshold by which each coil is dosed, at each of its sites."""

    by_placement: Mapping[Placement, Threshold]

    def of(self, placement: Placement) -> Threshold:
        """The threshold for a coil. At a site of a policy's choice, it must be the coil's only one.

        Raises:
            SafetyError: There is none.
        """
        if found := self.by_placement.get(placement):
            return found
        own = {
            threshold
            for known, threshold in self.by_placement.items()
            if known.coil.casefold() == placement.coil.casefold()
        }
        if len(own) != 1:
            raise SafetyError(
                f"The plan has no motor threshold for the coil '{placement.coil}' over "
                f"{placement.site}.",
                "Give the protocol a block or a condition with that coil and site.",
            )
        return own.pop()
