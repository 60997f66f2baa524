"""The simulated person of a virtual lab, with the cap on, and the truth about each pulse."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from pydantic import Field

from onphase.devices import Placement, Settings
from onphase.phase import Targeting
from onphase_sim._hardware.settings import AmplifierSettings, EmgSettings
from onphase_sim._pulse import Hit
from onphase_sim._simulation import Simulation
from onphase_sim._truth_files import COLUMNS, truth_row
from onphase_sim._world import World
from onphase_sim.emulators._emulator import DEFAULT_CARRIER, Carrier

TRUTH_HEADER = "\t".join([*COLUMNS, "band_hz", "analytic_uv", "frequency_hz"]) + "\n"
"""A lab cannot know which channels a run aims at, so it adds each channel's analytic value."""


class SubjectSettings(Settings):
    """What `--set` can change, apart from the devices' own tables."""

    simulation: Simulation = Simulation()
    amplifier: AmplifierSettings = AmplifierSettings()
    """The electronics, which all emulated amplifiers share."""
    emg: EmgSettings | None = None
    """Those of a second amplifier, in a lab that has one."""
    targeting: Targeting = Targeting()
    """The signal whose reference phase the truth gives."""
    motor_threshold_pct: float = Field(default=50.0, gt=0, le=100)
    serial: Carrier = DEFAULT_CARRIER
    """What carries the serial lines."""


class Subject:
    """The `Head` that a lab's cables end at."""

    def __init__(self, settings: SubjectSettings, seed: int, started_at: float) -> None:
        simulation = settings.simulation
        has_muscles = settings.amplifier.muscles or settings.emg
        if "motor_threshold_pct" in settings.model_fields_set:
            true_pct = simulation.person.motor_threshold_pct or settings.motor_threshold_pct
            person = simulation.person.model_copy(update={"motor_threshold_pct": true_pct})
            simulation = simulation.model_copy(update={"person": person})
        self.world = World(simulation, seed=seed, origin=started_at, folder=Path())
        site = "C3" if has_muscles else "F3"
        self.world.placement = Placement(site, "emulated", False)
        self.emg = self.world.add_emg(settings.emg, started_at) if settings.emg else None
        self.amplifier = self.world.add_amplifier(settings.amplifier, started_at)
        self._band_hz = settings.targeting.band_hz
        weights = settings.targeting.weights_for(self.amplifier.info.channels)
        self.world.follow(weights, self._band_hz)

    def pulse(self, at: float, intensity_pct: float) -> None:
        """A coil discharges."""
        self.world.discharge(at, intensity_pct)

    def dry(self, at: float) -> None:
        """The trigger's marker line rises."""
        self.world.marker_edge(at)

    def echo(self, at: float) -> None:
        """A program times its loop through the marker line."""
        self.amplifier.mark(at, self.amplifier.settings.dry_marker)

    def take_truth(self, now: float) -> Iterator[str]:
        """The lines of the truth file for the pulses since the last call."""
        pulses = self.world.log.pulses
        self.world.log.pulses = []
        if pulses:
            self.world.settle(now)
        for pulse in pulses:
            analytic = "n/a"
            if pulse.hit.analytic is not None:
                channels = self.amplifier.acquisition.head.channels
                named = zip(channels, pulse.hit.analytic.tolist(), strict=True)
                analytic = json.dumps({c: [round(z.real, 4), round(z.imag, 4)] for c, z in named})
            row = truth_row(self.world, pulse).rstrip("\n")
            yield f"{row}\t{json.dumps(self._band_hz)}\t{analytic}\t{self._frequency(pulse.hit)}\n"

    def _frequency(self, hit: Hit) -> str:
        """The rate at which the target's phase advanced, by which a bias becomes a delay."""
        weights = self.world.target_weights
        if hit.analytic is None or hit.slope is None or weights is None:
            return "n/a"
        turning = (hit.slope @ weights) / (hit.analytic @ weights)
        return f"{turning.imag / math.tau:.3f}"


def warm_up(settings: SubjectSettings) -> None:
    """Pay for imports and caches now, and not at the first pulse, which they would delay."""
    subject = Subject(settings, seed=0, started_at=0.0)
    subject.pulse(0.1, 50.0)
    list(subject.take_truth(0.2))
    subject.amplifier.acquisition.read(0, settings.amplifier.sfreq // 5)
