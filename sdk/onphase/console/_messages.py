"""What goes between a run and the console's server, besides records and commands."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Beat:
    """A heartbeat from the server: the page in control has just answered."""


@dataclass(frozen=True)
class Closed:
    """From the run, last of all: its folder is complete, or it was refused."""

    refusal: str | None = None
