"""The tables of the simulated devices in a rig file."""

import math
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator
from scipy import signal

from onphase._core.channels import channel_key
from onphase.devices import Settings
from onphase_sim._body.montage import CAPS, known_position
from onphase_sim._hardware.delay import Delay

_PULSE_S = 0.0003
_RINGING_TIME_CONSTANTS = 6.5  # from about 30 mV down to 50 µV


class AmplifierSettings(Settings):
    """The simulated amplifier and its link to the host.

    `sim-10k` has the rate, block and recovery of Faller 2022. `sim-slow` has a transport delay and
    a drift that users report of real rigs.
    """

    channels: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=512)
    """Names, or the size of a standard cap. By default 32, or those of a recording underneath."""
    muscles: tuple[str, ...] = Field(default=(), max_length=16)
    """Bipolar EMG channels, which follow the others. The hot spot is that of the first."""
    muscle_range_uv: float | None = Field(default=None, gt=0)
    """Where they clip, if not at `range_uv`."""
    reference: tuple[str, ...] | Literal["average"] = ("FCz",)
    """One electrode, several that are linked, "average", or "none" for infinity."""
    sfreq: int = Field(default=1000, ge=100, le=100_000)
    """Samples a second."""
    filter: Literal["butterworth", "bessel"] = "butterworth"
    """The anti-alias filter, or "bessel". Measured from the phantom's ringing."""
    filter_order: int = Field(default=4, ge=1, le=8)
    """Its order."""
    low_pass_hz: float | None = Field(default=None, ge=20)
    """The anti-alias filter's cut-off: 0.3 of the rate, if not given."""
    high_pass_hz: float = Field(default=0.0, ge=0, le=10)
    """First-order AC coupling. 0 is DC, as in Faller 2022."""
    range_uv: float = Field(default=410_000.0, gt=0)
    """Where it clips, after the actiCHamp."""
    resolution_uv: float = Field(default=0.05, ge=0)
    """The converter's step."""
    noise_uv: float = Field(default=0.7, ge=0)
    """The RMS of each channel's white noise."""
    recovery_s: float = Field(default=0.003, ge=0, le=2)
    """How long the worst channel takes to be back within 50 µV of true, at 60 % output.

    2 to 10 ms are published.
    """
    drift_ppm: float = Field(default=12.0, ge=-20_000, le=20_000)
    """How much faster than nominal it samples. As in one reported recording."""
    block_s: float = Field(default=0.002, gt=0, le=2)
    """A block's length, as in Faller 2022."""
    latency_s: Delay = Delay(mean_s=0.001)
    """From taking a block's last sample to its arrival."""
    jitter_s: float = Field(default=0.0002, ge=0, le=10)
    """The mean of an exponential delay on top."""
    burst_s: float = Field(default=0.0, ge=0, le=10)
    """The link holds blocks back, and lets all of them through at this interval."""
    stalls_per_min: float = Field(default=0.0, ge=0, le=6000)
    """How often the link stalls, at random."""
    stall_s: Delay = Delay(distribution="exponential", mean_s=0.1)
    """How long it stalls."""
    loss: float = Field(default=0.0, ge=0, lt=1)
    """The chance that a block never arrives."""
    pulse_marker: str = "pulse"
    """The label for the stimulator's trigger output; empty if that is not wired in."""
    dry_marker: str = "dry"
    """The same for the trigger's marker line."""
    inverted: bool = False
    """Whether it gives every channel with the opposite sign."""
    edge_channel: str | None = None
    """An EEG input into which the marker line is also fed, for `check --analog`."""
    edge_uv: float = Field(default=3000.0, gt=0)
    """Those edges' size."""
    edge_width_s: float = Field(default=0.001, ge=0.0001, le=0.02)
    """Their width."""

    @field_validator("channels", "muscles", mode="before")
    @classmethod
    def _from_cap(cls, given: Any) -> Any:
        if isinstance(given, int) and given not in CAPS:
            raise ValueError(f"the standard caps have {', '.join(map(str, CAPS))} channels")
        if isinstance(given, str):
            return [name.strip() for name in given.split(",")]
        return CAPS[given] if isinstance(given, int) else given

    @field_validator("reference", mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        if given.lower() == "average":
            return "average"
        return () if given.lower() == "none" else [name.strip() for name in given.split(",")]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        keys = [channel_key(name) for name in (*(self.channels or ()), *self.muscles)]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"the channel '{twice[0]}' is listed twice")
        for name in () if self.reference == "average" else self.reference:
            known_position(name)
        if self.cut_off_hz > self.sfreq / 2:
            raise ValueError(f"low_pass_hz is above half the rate of {self.sfreq} Hz")
        return self

    @property
    def cut_off_hz(self) -> float:
        """The anti-alias filter's cut-off."""
        return self.low_pass_hz or 0.3 * self.sfreq

    @property
    def block_samples(self) -> int:
        """The samples in a block."""
        return max(1, round(self.block_s * self.sfreq))

    def anti_alias(self) -> tuple[Any, Any, float]:
        """The analogue filter's zeros, poles and gain, for a cut-off of 1 rad/s."""
        if self.filter == "bessel":
            return signal.besselap(self.filter_order, norm="mag")  # type: ignore[no-any-return]
        return signal.buttap(self.filter_order)  # type: ignore[no-any-return]

    @property
    def filter_delay_s(self) -> float:
        """How long the anti-alias filter delays the EEG."""
        return float((-1 / self.anti_alias()[1]).sum().real / (2 * math.pi * self.cut_off_hz))

    def true_latency(self) -> dict[str, float]:
        """The amplifier's keys of a rig's `[latency]` table, as a perfect check would find them."""
        slowest_pole = 2 * math.pi * self.cut_off_hz * float(-self.anti_alias()[1].real.max())
        ringing_s = _PULSE_S + _RINGING_TIME_CONSTANTS / slowest_pole
        return {
            "amplifier_s": self.filter_delay_s + self.latency_s.least_s,
            # A marker passes no filter, but waits for the next sample.
            "marker_s": self.filter_delay_s - 0.5 / self.sfreq,
            "recovery_s": max(self.recovery_s, ringing_s),
        }


class EmgSettings(AmplifierSettings):
    """`driver = "sim-emg"`: a second amplifier, on the hand, with its own clock and link.

    It takes the keys of `[amplifier]`, but for `channels` and `edge_channel`. Tell the rig its
    delay with `latency.emg_s`, or set `loopback.emg = "pulse"`.
    """

    muscles: tuple[str, ...] = Field(default=("FDI", "APB"), min_length=1, max_length=16)
    """Its channels."""
    sfreq: int = Field(default=4000, ge=100, le=100_000)
    drift_ppm: float = Field(default=-35.0, ge=-20_000, le=20_000)
    """How much faster than nominal it samples."""
    block_s: float = Field(default=0.01, gt=0, le=2)
    """A block's length."""
    dry_marker: str = ""

    @model_validator(mode="after")
    def _has_only_muscles(self) -> Self:
        if self.channels or self.edge_channel:
            raise ValueError("this amplifier has only `muscles`, and no EEG channels")
        return self


class StimulatorSettings(Settings):
    """The simulated stimulator and its coil."""

    command_s: Delay = Delay(mean_s=0.01)
    """The round trip of a command on its serial line."""
    arming_s: float = Field(default=0.5, ge=0, le=60)
    """From the command until it is ready. A Magstim takes up to 1 s."""
    recharge_s: float = Field(default=0.045, ge=0, le=60)
    """At full output. It goes with the energy, which is the square of the intensity."""
    min_interval_s: float = Field(default=0.01, gt=0)
    """The least time between two pulses, at any output."""
    delay_s: Delay = Delay(mean_s=0.0001, sd_s=0.000012)
    """From the edge at its trigger input to the pulse. The SD is MagVenture's."""
    trigger_out_s: float = Field(default=0.0, ge=0, le=1)
    """From the pulse to the edge at its trigger output."""
    miss_chance: float = Field(default=0.0, ge=0, le=1)
    """The chance that an edge brings no pulse."""
    room_c: float = 22.0
    """The coil's temperature at rest."""
    heating_c: float = Field(default=0.015, ge=0)
    """Its rise for each pulse at full output."""
    cooling_s: float = Field(default=300.0, gt=0)
    """The time constant with which it cools."""
    cut_out_c: float = 40.0
    """Here it disarms until it is 3 °C cooler, as a Magstim does."""
    remote_disarm: bool = True
    """False for one that ignores the command."""
    pairs: bool = False
    """Whether it can fire two pulses from one edge."""


class TriggerSettings(Settings):
    """The simulated trigger."""

    timing: Literal["device", "host"] = "device"
    """Whether a timer in the device makes the edges, or the host sends each when it is due."""
    min_lead_s: float = Field(default=0.001, ge=0, le=1)
    """How early a train must be asked for."""
    latency_s: Delay = Delay(mean_s=0.00005, sd_s=0.00002)
    """From the time at which an edge is made or sent to the edge on the wire."""
    jitter_s: float = Field(default=0.0, ge=0, le=1)
    """The mean of an exponential delay on top."""
    wake_s: Delay = Delay(distribution="lognormal", mean_s=0.0003, sd_s=0.0005)
    """How late the host wakes for a host-timed edge. Over 3 ms, the edge is refused."""
    observes_pulses: bool = False
    """Whether the stimulator's trigger output is wired back to a device-timed trigger."""
