"""The `[simulation]` table of a rig file."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from onphase._core.settings import find_key, merge_tables
from onphase.devices import Settings
from onphase_sim._body.person import Person

_SEEDS_APART = 1_000_003


class Artifacts(Settings):
    """What a pulse does to the recording. Sizes are those under the coil at 60 % output."""

    enabled: bool = True
    """False also removes the amplifier's overload."""
    pulse_uv: float = Field(default=1.2e6, ge=0)
    """The induced voltage at the amplifier's input, before its filter.

    It gives the phantom's 0.1 to 0.2 V.
    """
    pulse_shape: Literal["biphasic", "monophasic"] = "biphasic"
    """Or "monophasic". Both have the published 0.2 to 0.4 ms."""
    decay_uv: float = Field(default=1500.0, ge=0)
    """The start of the electrodes' decay."""
    decay: Literal["power-law", "double-exponential"] = "power-law"
    """Of order 2, after Freche et al. 2018; or "double-exponential"."""
    decay_s: float = Field(default=0.004, ge=0.0005, le=0.05)
    """The power law's time scale, or the faster time constant. The slower is ten times that."""
    muscle_uv: float = Field(default=600.0, ge=0)
    """With the coil over the temporal muscle.

    Near the midline there is almost none. 10 to 1000 µV are published.
    """
    recharge_uv: float = Field(default=40.0, ge=0)
    """The spike of the stimulator's recharge."""
    recharge_delay_s: float | None = Field(default=None, ge=0.001, le=12)
    """When it comes: by default after 20 ms, and 0.5 ms more for each % of output."""
    reach_deg: float = Field(default=25.0, gt=0, le=180)
    """The angle from the coil at which artifacts have half their size."""
    sham_share: float = Field(default=0.1, ge=0, le=1)
    """The electrical artifacts of a sham coil, relative to the real one's."""


class BadChannel(Settings):
    """An electrode that is bad for the whole run."""

    channel: str
    kind: Literal["noisy", "flat", "hum"] = "noisy"


_POOR_ROOM = {
    "mains_hz": 49.93,
    "mains_uv": 150.0,
    "mains_harmonic": 0.05,
    "mains_waxing": 0.1,
    "creep_uv_per_min": 4000.0,
    "offset_uv": 30_000.0,
}


class Electrodes(Settings):
    """What the cap and the room add."""

    room: Literal["good", "poor"] = "good"
    """The choice "poor" has the defaults of an unfiltered OpenBCI recording: 150 µV of hum at 49.93
    Hz, offsets of 30 mV, and a creep of 4 mV a minute.
    """
    mains_hz: float = Field(default=50.0, ge=10, le=400)
    """The hum's frequency."""
    mains_uv: float = Field(default=2.0, ge=0)
    """The RMS of the hum over channels."""
    mains_harmonic: float = Field(default=0.0, ge=0, le=1)
    """The third harmonic's share of the hum's amplitude."""
    mains_waxing: float = Field(default=0.0, ge=0, le=1)
    """The share by which the hum swells and fades, every 20 s."""
    creep_uv_per_min: float = Field(default=0.0, ge=0)
    """The standard deviation of the electrodes' steady drifts."""
    drift_uv: float = Field(default=25.0, ge=0)
    """The standard deviation of each electrode's wander, which takes about a minute."""
    offset_uv: float = Field(default=5000.0, ge=0)
    """The standard deviation of the electrodes' DC offsets."""
    bad: tuple[BadChannel, ...] = ()
    """Tables of `channel` and `kind`: "noisy", "flat" or "hum"."""

    @model_validator(mode="before")
    @classmethod
    def _fill_for_a_poor_room(cls, given: Any) -> Any:
        is_poor = isinstance(given, Mapping) and given.get(find_key(given, "room")) == "poor"
        return merge_tables(_POOR_ROOM, given) if is_poor else given


class HeadMotion(Settings):
    """How the head moves under the coil, in a rig that has a navigator."""

    drift_mm: float = Field(default=0.55, ge=0)
    """The standard deviation along each axis of a wander that takes about a minute."""
    jerks_per_min: float = Field(default=0.45, ge=0, le=60)
    """How often it moves suddenly."""
    jerk_mm: float = Field(default=3.4, ge=0)
    """How far."""
    correction_s: float = Field(default=3.0, gt=0)
    """The time constant with which the operator brings the coil back after a jerk."""


Role = Literal["amplifier", "stimulator", "trigger", "navigator", "emg"]
FaultKind = Literal[
    "unplug",
    "stall",
    "gap",
    "clock-jump",
    "electrode-off",
    "overheat",
    "disarm",
    "misfire",
    "coil-shift",
    "coil-hidden",
]
_OWNERS: dict[str, Role] = {
    "gap": "amplifier",
    "clock-jump": "amplifier",
    "electrode-off": "amplifier",
    "overheat": "stimulator",
    "disarm": "stimulator",
    "misfire": "stimulator",
    "coil-shift": "navigator",
    "coil-hidden": "navigator",
}


class Fault(Settings):
    """One entry of the timetable of faults."""

    kind: FaultKind
    at_s: float = Field(ge=0)
    """From the moment at which the rig is opened."""
    duration_s: float | None = Field(default=None, gt=0)
    """For good, if not given."""
    device: Role | None = None
    """What is unplugged or stalls: the amplifier, if not given. `emg` can have its faults too."""
    channel: str | None = None
    """The electrode that comes off."""
    size_s: float = 0.0
    """How far a clock jump puts the amplifier's sample count behind; ahead, if negative."""
    size_mm: float = Field(default=0.0, ge=0, le=200)
    """How far a coil shift takes the coil from its target."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "electrode-off" and self.channel is None:
            raise ValueError("an electrode-off fault needs a channel")
        if self.kind == "clock-jump" and not self.size_s:
            raise ValueError("a clock-jump fault needs a size_s")
        if self.kind == "coil-shift" and not self.size_mm:
            raise ValueError("a coil-shift fault needs a size_mm")
        if self.device not in (None, self.role):
            raise ValueError(f"'{self.kind}' is a fault of the {self.role}, not the {self.device}")
        return self

    @property
    def role(self) -> Role:
        """The device that has the fault."""
        owner = _OWNERS.get(self.kind)
        if (owner, self.device) == ("amplifier", "emg"):
            return "emg"
        return owner or self.device or "amplifier"

    @property
    def until_s(self) -> float:
        """When it is over."""
        return math.inf if self.duration_s is None else self.at_s + self.duration_s


class Simulation(Settings):
    """Who or what is under the cap, and what goes wrong when."""

    person: Person = Person()
    recording: str | None = None
    """An EEG file to use in place of the person's own activity."""
    phantom: bool = False
    """No brain, eyes, muscles or skin: only the room, the coil and the amplifier."""
    responds: bool = True
    """Whether pulses and their clicks do anything to the brain."""
    artifacts: Artifacts = Artifacts()
    electrodes: Electrodes = Electrodes()
    motion: HeadMotion = HeadMotion()
    faults: tuple[Fault, ...] = ()
    """The timetable of faults, which the simulator's page describes."""

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if self.phantom and self.recording:
            raise ValueError("a phantom cannot have a recording underneath")
        return self

    def seed_of_person(self, seed: int) -> int:
        """The seed of all their draws, so that two people under one run's seed share none."""
        return seed + _SEEDS_APART * (self.person.id or 0)


class Timetable:
    """One device's faults, in host time."""

    def __init__(self, faults: tuple[Fault, ...], role: Role, origin: float) -> None:
        self.origin = origin
        self._faults = sorted((each for each in faults if each.role == role), key=lambda f: f.at_s)

    def spans(self, kind: FaultKind) -> list[tuple[float, float, Fault]]:
        """The start and end of each fault of a kind, in order."""
        return [
            (self.origin + each.at_s, self.origin + each.until_s, each)
            for each in self._faults
            if each.kind == kind
        ]

    def over_at(self, kind: FaultKind, moment: float) -> float:
        """The first time, from this moment on, at which there is no fault of the kind."""
        for start, end, _ in self.spans(kind) if self._faults else ():
            if start <= moment < end:
                moment = end
        return moment

    def has(self, kind: FaultKind, moment: float) -> bool:
        """Whether a fault of the kind is under way."""
        return self.over_at(kind, moment) > moment
