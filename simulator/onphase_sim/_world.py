"""One person, coil and cap, and the wires between the devices. No I/O and no clock.

Whatever drives it, be it the simulated devices, wire emulators or firmware, reports each edge or
discharge in order of time, and before it pulls the samples that should show it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.channels import require_channel
from onphase._core.seeds import random_stream
from onphase._core.settings import parse_settings
from onphase.devices import DeviceContext, Placement
from onphase.recording import open_recording
from onphase_sim._body.coil import Coil
from onphase_sim._body.muscles import true_threshold_pct
from onphase_sim._body.person import Person
from onphase_sim._body.plasticity import after_session
from onphase_sim._hardware.acquisition import Acquisition, MuscleAcquisition
from onphase_sim._hardware.amplifier import AmplifierModel
from onphase_sim._hardware.settings import AmplifierSettings, EmgSettings, StimulatorSettings
from onphase_sim._hardware.stimulator import StimulatorModel
from onphase_sim._pulse import Hit, Pulse
from onphase_sim._simulation import Role, Simulation, Timetable
from onphase_sim._truth import IdleEdge, TruePulse, TruthLog

_TRAIN_GAP_S = 0.5


class World:
    """The simulated laboratory. Times are host times, and faults count from `origin`."""

    def __init__(
        self,
        simulation: Simulation | Mapping[str, Any] | None = None,
        *,
        seed: int = 0,
        origin: float = 0.0,
        folder: Path = Path(),
    ) -> None:
        if not isinstance(simulation, Simulation):
            simulation = parse_settings(Simulation, simulation or {}, "the rig", "simulation")
        self.simulation = simulation
        self.seed = simulation.seed_of_person(seed)
        self.origin = origin
        self.log = TruthLog()
        self.coil = Coil(simulation.motion, self.faults("navigator"), self.seed)
        self.amplifier: AmplifierModel[Acquisition] | None = None
        self.emg: AmplifierModel[MuscleAcquisition] | None = None
        self.stimulator: StimulatorModel | None = None
        self.placement = Placement("F3", "simulated", sham=False)
        self.threshold_pct = true_threshold_pct(simulation.person)
        self.on_trigger_out: list[Callable[[float], None]] = []
        """Each is told, at a discharge, the time of the stimulator's trigger output."""
        self.target_weights: Floats | None = None
        self._folder = folder

    @classmethod
    def of(cls, context: DeviceContext) -> Self:
        """The world that the devices of one rig share. The first to ask makes it."""
        if "onphase_sim" not in context.shared:
            context.shared["onphase_sim"] = cls(
                context.simulation,
                seed=context.seed,
                origin=context.clock.now(),
                folder=context.folder,
            )
        world: Self = context.shared["onphase_sim"]
        return world

    @property
    def _amplifiers(self) -> list[AmplifierModel[Any]]:
        return [each for each in (self.amplifier, self.emg) if each]

    def faults(self, role: Role) -> Timetable:
        """One device's part of the timetable."""
        return Timetable(self.simulation.faults, role, self.origin)

    def add_amplifier(self, settings: AmplifierSettings, now: float) -> AmplifierModel[Acquisition]:
        """Put the cap on, and start sampling."""
        file = self.simulation.recording
        recording = open_recording(self._folder / file) if file else None
        acquisition = Acquisition(self.simulation, settings, self.seed, recording)
        faults = self.faults("amplifier")
        self.amplifier = AmplifierModel(settings, acquisition, faults, self.log, now, self.seed)
        return self.amplifier

    def add_emg(self, settings: EmgSettings, now: float) -> AmplifierModel[MuscleAcquisition]:
        """Put a second amplifier's electrodes on the hand, and start sampling."""
        acquisition = MuscleAcquisition(self.simulation, settings, self.seed)
        # The truth's data ages are the EEG's, and the two links must not be late together.
        link_seed = int(random_stream(self.seed, "second link").integers(2**32))
        faults = self.faults("emg")
        self.emg = AmplifierModel(
            settings, acquisition, faults, TruthLog(), now, link_seed, "EMG amplifier"
        )
        return self.emg

    def add_stimulator(self, settings: StimulatorSettings) -> StimulatorModel:
        """Put a stimulator on the fire line."""
        self.stimulator = StimulatorModel(settings, self.faults("stimulator"), self.log, self.seed)
        return self.stimulator

    def follow(self, weights: Mapping[str, float], band_hz: tuple[float, float]) -> None:
        """Name the signal whose reference phase the truth should give."""
        if self.amplifier is not None:
            channels = self.amplifier.acquisition.head.channels
            self.target_weights = np.zeros(len(channels))
            for name, weight in weights.items():
                self.target_weights[require_channel(name, channels)] += weight
            self.amplifier.acquisition.scalp.band_hz = (band_hz[0], band_hz[1])

    def fire_edge(self, moment: float) -> TruePulse | None:
        """An edge on the fire line. Returns the discharge, if the stimulator gave one.

        Where the stimulator is not simulated, every edge gives a pulse at the motor threshold.
        """
        if self.stimulator is None:
            return self.discharge(moment, self.threshold_pct)
        result = self.stimulator.trigger(moment)
        if isinstance(result, str):
            self.log.idle_edges.append(IdleEdge(moment, result))
            return None
        wiring = {"edge_s": moment, "trigger_out_s": self.stimulator.settings.trigger_out_s}
        if pair := self.stimulator.pair:
            self.discharge(result, pair.first_pct, **wiring)
            result += pair.interval_s
        return self.discharge(result, self.stimulator.intensity_pct, **wiring)

    def marker_edge(self, moment: float) -> TruePulse:
        """An edge on the marker line: a dry trigger."""
        for amplifier in self._amplifiers:
            amplifier.mark(moment, amplifier.settings.dry_marker)
        return self._record(moment, moment, "dry", 0.0)

    def discharge(
        self,
        moment: float,
        intensity_pct: float,
        *,
        edge_s: float | None = None,
        trigger_out_s: float = 0.0,
    ) -> TruePulse:
        """The coil fires. An emulator with a stimulator model of its own calls this directly."""
        kind: Literal["pulse", "sham"] = "sham" if self.placement.sham else "pulse"
        pulse = self._record(moment, moment if edge_s is None else edge_s, kind, intensity_pct)
        for amplifier in self._amplifiers:
            amplifier.mark(moment + trigger_out_s, amplifier.settings.pulse_marker)
        for listener in self.on_trigger_out:
            listener(moment + trigger_out_s)
        return pulse

    def settle(self, now: float) -> None:
        """Bring the log up to date: the phase that each pulse hit, and faults that were due."""
        if self.stimulator:
            self.stimulator.advance(now)
        if self.amplifier:
            self.amplifier.settle(now)

    def next_day(self) -> Person:
        """The person as this session leaves them. Call `settle` first."""
        phases = []
        previous = -math.inf
        for pulse in self.log.pulses:
            if pulse.trial_type == "pulse":
                phase = pulse.hit.oscillator_phase_deg
                if pulse.time_s - previous > _TRAIN_GAP_S and phase is not None:
                    phases.append(phase)
                previous = pulse.time_s
        return after_session(self.simulation.person, phases)

    def _record(
        self, moment: float, edge_s: float, kind: Literal["pulse", "sham", "dry"], intensity: float
    ) -> TruePulse:
        coil = self.placement
        hit = Hit()
        efficacy = self.coil.efficacy(moment)
        pulse = Pulse(0.0, intensity, coil.site, coil.sham, self.threshold_pct, efficacy)
        if self.amplifier and (eeg_s := self.amplifier.eeg_time(moment)) >= 0:
            hit = self.amplifier.acquisition.stimulate(dataclasses.replace(pulse, time_s=eeg_s))
        if self.emg and intensity and (emg_s := self.emg.eeg_time(moment)) >= 0:
            if self.amplifier:  # the response depends on the phase that the pulse meets
                self.amplifier.acquisition.settle()
            self.emg.acquisition.stimulate(dataclasses.replace(pulse, time_s=emg_s), hit)
        age_s = self.log.data_age_s(edge_s)
        self.log.pulses.append(TruePulse(moment, edge_s, kind, intensity, coil.site, age_s, hit))
        return self.log.pulses[-1]


def threshold_of_person(simulation: Mapping[str, Any]) -> float:
    """The true motor threshold of the person in a rig's `[simulation]`, in percent of output."""
    person = parse_settings(Simulation, simulation, "the rig", "simulation").person
    return round(true_threshold_pct(person), 1)
