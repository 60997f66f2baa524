"""A person's EEG for a given list of pulses, with no loop and no clock."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from onphase._core.settings import parse_settings
from onphase.devices import Samples, UsageError
from onphase.recording import open_recording
from onphase_sim._body.person import Person
from onphase_sim._hardware.acquisition import Acquisition
from onphase_sim._hardware.settings import AmplifierSettings
from onphase_sim._pulse import Hit, Pulse
from onphase_sim._simulation import Simulation

if TYPE_CHECKING:
    import mne

_Table = Mapping[str, Any]


@dataclass(frozen=True)
class Synthesis:
    """Simulated EEG, with all that was planted in it."""

    samples: Samples
    """Microvolts, `(samples, channels)`."""
    channels: tuple[str, ...]
    """The channels' names."""
    sfreq: float
    """The sampling rate in hertz."""
    pulses: tuple[Pulse, ...]
    """The pulses, in order of time."""
    hits: tuple[Hit, ...]
    """The state of the brain at each of them, and its response."""
    person: Person
    """The person in full, with the traits that were drawn."""
    muscles: tuple[str, ...] = ()
    """The channels that are EMG."""

    def to_mne(self) -> "mne.io.RawArray":
        """The same as an MNE recording, with each pulse annotated `pulse`, `sham` or `dry`."""
        import mne

        kinds = ["emg" if name in self.muscles else "eeg" for name in self.channels]
        info = mne.create_info(list(self.channels), self.sfreq, kinds)
        raw = mne.io.RawArray(self.samples.T.astype(np.float64) * 1e-6, info, verbose="error")
        labels = [
            "dry" if not each.intensity_pct else "sham" if each.sham else "pulse"
            for each in self.pulses
        ]
        raw.set_annotations(mne.Annotations([each.time_s for each in self.pulses], 0.0, labels))
        return raw


def synthesize(
    duration_s: float,
    pulses: Iterable[Pulse | float] = (),
    *,
    simulation: _Table | None = None,
    amplifier: _Table | None = None,
    seed: int = 0,
) -> Synthesis:
    """Make a simulated person's EEG for a given list of pulses, with no loop.

    Args:
        duration_s: Its length in seconds.
        pulses: Each is a `Pulse`, or the time in seconds of a default one.
        simulation: A rig file's `[simulation]` table. Of its faults only `electrode-off` applies,
            as there is no link.
        amplifier: A rig file's `[amplifier]` table, without `driver`.
        seed: Fixes all that is random.

    Raises:
        UsageError: A setting is wrong, or a pulse comes after the end.
    """
    world = parse_settings(Simulation, simulation or {}, "synthesize", "simulation")
    settings = parse_settings(AmplifierSettings, amplifier or {}, "synthesize", "amplifier")
    if not (math.isfinite(duration_s) and duration_s * settings.sfreq >= 1):
        raise UsageError(f"Cannot synthesize {duration_s} s of EEG.")
    listed = (each if isinstance(each, Pulse) else Pulse(float(each)) for each in pulses)
    ordered = tuple(sorted(listed, key=lambda pulse: pulse.time_s))
    if ordered and ordered[-1].time_s >= duration_s:
        raise UsageError(f"The pulse at {ordered[-1].time_s:g} s comes after the EEG has ended.")
    recording = open_recording(world.recording) if world.recording else None
    if recording and recording.duration_s < duration_s:
        raise UsageError(f"{recording.path} holds only {recording.duration_s:g} s.")
    acquisition = Acquisition(world, settings, world.seed_of_person(seed), recording)
    for fault in world.faults:
        if fault.kind == "electrode-off":
            acquisition.loosen(fault.channel or "", fault.at_s, fault.until_s)
    hits = tuple(acquisition.stimulate(pulse) for pulse in ordered)
    samples = np.empty((round(duration_s * settings.sfreq), len(acquisition.channels)), np.float32)
    for start in range(0, len(samples), settings.sfreq):
        stop = min(start + settings.sfreq, len(samples))
        samples[start:stop] = acquisition.read(start, stop)
    acquisition.settle()
    sfreq = float(settings.sfreq)
    return Synthesis(
        samples, acquisition.channels, sfreq, ordered, hits, world.person, settings.muscles
    )
