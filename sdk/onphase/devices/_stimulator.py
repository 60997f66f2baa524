"""The stimulator role: set up over a slow line, and fired by the trigger."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from onphase._core.errors import SafetyError
from onphase.devices._device import Device


@dataclass(frozen=True)
class StimulatorInfo:
    """What an open stimulator is and can do."""

    name: str
    """What messages and the run's summary call it."""
    reaches_person: bool = True
    """Whether a pulse could reach a real head. If so, a run is dry unless it is armed."""
    remote_disarm: bool = True
    """False if it can only be disarmed manually."""
    max_intensity_pct: float = 100.0
    """The highest output that can be set, in percent."""
    max_coil_temperature_c: float = 40.0
    """A run stops when the coil reaches this temperature, in °C."""
    waveform: str | None = None
    """The kind of pulse, such as `biphasic` or `monophasic, reversed`, if it is known."""


@dataclass(frozen=True)
class Pair:
    """Two pulses that the stimulator makes from one edge. Outputs are whole percents."""

    first_pct: int
    """The output of the first, conditioning pulse."""
    second_pct: int
    """The output of the second, test pulse."""
    interval_s: float
    """The time between the two, in seconds."""


@dataclass(frozen=True)
class StimulatorStatus:
    """The state as read from the device. None stands for what it cannot tell."""

    armed: bool | None
    """Whether an edge would fire it."""
    intensity_pct: float | None = None
    """The output that is set, in percent of the maximum."""
    coil_temperature_c: float | None = None
    """The coil's temperature, in °C."""
    overheated: bool = False
    """Whether the device itself says that the coil is too hot."""
    pulse_count: int | None = None
    """Discharges since it was opened."""
    fault: str | None = None
    """The fault that it reports, in words."""
    pair: Pair | None = None
    """What an edge would fire, if that is a pair. `intensity_pct` is then its second pulse's."""


@dataclass(frozen=True)
class Placement:
    """Which coil is on the head, and where."""

    site: str
    """The electrode or area under the coil, such as `F3`."""
    coil: str
    """The coil's name."""
    sham: bool
    """Whether it is a sham coil."""


class Stimulator(Device):
    """A TMS stimulator. Intensities are in percent of its maximum output."""

    info: StimulatorInfo
    """What it is and can do. The driver sets this while it opens."""

    @abstractmethod
    async def set_intensity(self, percent: float) -> None:
        """Set the output of single pulses to `percent`, and return once the device has taken it."""

    @abstractmethod
    async def arm(self) -> None:
        """Return once it is ready to fire what was set, once for each trigger edge, or raise."""

    @abstractmethod
    async def disarm(self) -> None:
        """Make it unable to fire. It is safe to call in any state."""

    @abstractmethod
    async def status(self) -> StimulatorStatus:
        """Ask the device. Never answer from what was last commanded."""

    @abstractmethod
    def min_interval_s(self, intensity_pct: float) -> float:
        """The shortest time between two pulses at `intensity_pct`, in seconds, to recharge."""

    def min_pause_s(self, offsets_s: Sequence[float], intensity_pct: float) -> float:
        """The pause that the device needs after a train, in seconds.

        Args:
            offsets_s: The time of each of the train's pulses after its first.
            intensity_pct: The train's output, in percent of the maximum.
        """
        return self.min_interval_s(intensity_pct)

    def pair_refusal(self, pair: Pair) -> str | None:
        """Why it cannot make this `pair`, in words that follow its name, or None if it can."""
        return "makes no pairs"

    async def set_pair(self, pair: Pair) -> None:
        """Have each edge fire this `pair`, until `set_intensity`. It is called while disarmed.

        Raises:
            SafetyError: It cannot make the pair.
        """
        raise SafetyError(f"{self.info.name} makes no pairs.")

    def note_placement(self, placement: Placement) -> None:
        """Take the coil's `placement`. It is called while disarmed, before each arming."""
