"""The study's settings file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from onphase._core.settings import Settings, split_commas

SETTINGS_FILE = "study.toml"
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
STEPS = ("rest", "threshold", "phase")
"""What may come before a person's first session, in order."""

_Weekday = Annotated[
    Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"],
    BeforeValidator(lambda name: str(name).lower()[:3]),
]
_ArmName = Annotated[str, StringConstraints(to_lower=True, pattern=r"^[A-Za-z][\w-]{0,31}$")]
_MOST_ARMS = 8


class Steps(Settings):
    """The protocol of each step before the first session. A step without one is left out.

    Attributes:
        rest: Finds the frequency of the rhythm.
        threshold: Finds the motor threshold.
        phase: Finds the target phase.
    """

    rest: str | None = None
    threshold: str | None = None
    phase: str | None = None


class StudySettings(Settings):
    """The keys of `study.toml`. Paths start in the study's folder.

    Attributes:
        format_version: Of this file.
        id: Tells this study and its copies from other studies.
        protocol: What a session is: a built-in name or a TOML file.
        rig: A built-in name or a TOML file. If it is simulated, the study is a rehearsal.
        steps: What comes before the first session.
        sessions: How many each person gets. None sets no end.
        sessions_per_day: One more than this in a day is queried.
        design: In `parallel` a person has one arm. In `crossover` they have every arm in turn, and
            `sessions` is shared equally among them.
        arms: For each arm, settings of the sessions' protocol. With none, they are SYNC and UNSYNC.
        washout_days: The least number of days from a person's last session in one arm to their
            first in the next.
        weekdays: The days on which a session is due, so that missed days can be listed.
        allocation: A table of each person's arm, for a study that onphase did not randomise.
        daily_frequency: Whether trains at `iaf` follow each run's own calibration, even though
            the person has a frequency from the step `rest` or from `study set`.
        query_after_days: A value that is carried over is queried once it is older than this.
        max_pulses_per_day: For each person. By default the limit of one run.
        max_burst_pulses_per_day: The same for pulses in theta burst and in short bursts.
        settings: Keys as `onphase run --set` takes them. Those of the rig hold for every run, and
            those of the protocol for the sessions.
    """

    format_version: Literal[1] = 1
    id: str = ""
    protocol: str
    rig: str = "sim"
    steps: Steps = Steps()
    sessions: int | None = Field(default=None, ge=1, le=10_000)
    sessions_per_day: int = Field(default=1, ge=1, le=100)
    design: Literal["parallel", "crossover"] = "parallel"
    arms: dict[_ArmName, dict[str, Any]] = Field(default_factory=dict, max_length=_MOST_ARMS)
    washout_days: int | None = Field(default=None, ge=0, le=3650)
    weekdays: Annotated[tuple[_Weekday, ...], BeforeValidator(split_commas)] = ()
    allocation: str | None = None
    daily_frequency: bool = False
    query_after_days: float = Field(default=30.0, gt=0)
    max_pulses_per_day: int | None = Field(default=None, ge=1, le=100_000)
    max_burst_pulses_per_day: int | None = Field(default=None, ge=1, le=100_000)
    settings: dict[str, Any] = Field(default_factory=dict)

    @property
    def arm_names(self) -> list[str]:
        """In lower case."""
        return list(self.arms) or ["sync", "unsync"]

    @property
    def periods(self) -> int:
        """How many arms each person has."""
        return len(self.arm_names) if self.design == "crossover" else 1

    @property
    def needs_allocation(self) -> bool:
        """Whether its sessions make no sense without arms."""
        return bool(self.arms) or self.design == "crossover"

    def period_of(self, session: int) -> int:
        """Which of a person's arms a session has, from 0."""
        return (session - 1) * self.periods // self.sessions if self.sessions else 0

    @model_validator(mode="after")
    def _design_is_consistent(self) -> Self:
        if len(self.arms) == 1:
            raise ValueError("a study with arms of its own needs two or more")
        if self.design == "parallel" and self.washout_days is not None:
            raise ValueError('washout_days would have no effect without design = "crossover"')
        if self.design == "crossover" and (not self.sessions or self.sessions % self.periods):
            raise ValueError(
                f"a crossover shares `sessions` equally among its {self.periods} arms, so it needs "
                f"a multiple of {self.periods}"
            )
        return self
