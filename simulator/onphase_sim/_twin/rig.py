"""A person's twin, as a rig file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from onphase._core.arrays import Floats
from onphase._core.settings import Table, parse_settings
from onphase._core.toml import load_settings
from onphase.devices import InputError, UsageError
from onphase.phase import Targeting
from onphase.recording import open_recording
from onphase_sim._hardware.settings import AmplifierSettings
from onphase_sim._offline import synthesize
from onphase_sim._rigs import SIM
from onphase_sim._twin.fit import PersonFit
from onphase_sim._twin.measures import RestingMeasures, resting_measures
from onphase_sim._twin.observed import RATE, Observed, observe, scalp_channels, without_drift

_CHECKS = 3


@dataclass(frozen=True)
class PersonTwin:
    """A simulated person fitted to a recording, and how the two compare in the target signal."""

    rig: Table
    """The rig `sim` with this person, at the recording's rate and channels."""
    recorded: RestingMeasures
    """The rhythm and the background of the recording."""
    simulated: RestingMeasures
    """The same measures of the twin."""

    def save(self, path: str | Path) -> None:
        """Write the twin's rig file.

        Args:
            path: The file, which must not exist yet.

        Raises:
            UsageError: It exists, or cannot be written.
        """
        try:
            with Path(path).open("xb") as file:
                tomli_w.dump(self.rig, file)
        except OSError as error:
            raise UsageError(f"{path} cannot be written: {error.strerror}.") from error


def fit_twin(
    path: str | Path,
    *,
    targeting: Targeting | Mapping[str, Any] | None = None,
    recorded_against: str | Sequence[str] | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> PersonTwin:
    """Fit a person to a resting recording, most closely in the signal that will be targeted.

    Args:
        path: An EEG file of at least 30 s, with names of the 10-20, 10-10 or 10-5 system.
        targeting: The target signal, as a protocol's `[targeting]` table.
        recorded_against: The recording's reference, as for the simulated amplifier. By default it
            is the average if the channels sum to zero, and otherwise linked ears.
        progress: Is told the work done, and the total.

    Raises:
        InputError: The recording is unfit, or a channel of the target is bad.
    """
    reference: Sequence[str] | None = None
    if recorded_against is not None:
        given = {"reference": recorded_against}
        reference = parse_settings(AmplifierSettings, given, "the recording").reference
    recording = open_recording(path)
    observed = observe(recording)
    target = load_settings(Targeting, targeting, "the targeting").weights_for(
        scalp_channels(recording)
    )
    for name, kind in observed.bad.items():
        if name in target:
            raise InputError(f"The target channel '{name}' is {kind}.", "Target other channels.")
    reference = _likely_reference(observed) if reference is None else reference
    person = _rounded(PersonFit(observed, target, reference).run(progress or (lambda *_: None)))
    amplifier = {"channels": observed.channels, "reference": reference, "sfreq": RATE}
    weights = np.array([target.get(name, 0.0) for name in observed.channels])
    simulated = _measure_twin(person, amplifier, weights, len(observed.samples) / RATE)
    amplifier |= {"channels": scalp_channels(recording), "sfreq": round(recording.sfreq)}
    return PersonTwin(
        _rig(recording.path.name, amplifier, person, observed),
        resting_measures(observed.samples @ weights, RATE),
        simulated,
    )


def _measure_twin(
    person: Table, amplifier: Table, weights: Floats, duration_s: float
) -> RestingMeasures:
    """The mean over a few recordings as long as the real one, as a peak's height depends on it."""
    rows = []
    for seed in range(_CHECKS):
        made = synthesize(duration_s, simulation={"person": person}, amplifier=amplifier, seed=seed)
        rows.append(astuple(resting_measures(without_drift(made.samples @ weights), RATE)))
    return RestingMeasures(*np.mean(rows, axis=0).tolist())


def _likely_reference(observed: Observed) -> Sequence[str]:
    averaged = observed.samples.mean(axis=1).std() < 0.1 * observed.samples.std()
    return "average" if averaged else ("A1", "A2")


def _rig(name: str, amplifier: Table, person: Table, observed: Observed) -> Table:
    timing = {key: value for key, value in SIM["amplifier"].items() if key != "driver"}
    blinks = {"blinks_per_min": observed.blinks_per_min, "blink_uv": observed.blink_uv}
    room = {
        "mains_hz": observed.mains_hz,
        "mains_uv": observed.mains_uv,
        "bad": [{"channel": channel, "kind": kind} for channel, kind in observed.bad.items()],
    }
    rig = {
        "base": "sim",
        "description": f"A twin of the person in {name}",
        "amplifier": amplifier,
        "latency": AmplifierSettings(**timing | amplifier).true_latency(),
        "simulation": {"person": person | blinks, "electrodes": room},
    }
    return dict(_rounded(rig))


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value
