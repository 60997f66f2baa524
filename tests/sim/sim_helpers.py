"""Short ways to quiet the simulator, and to isolate what pulses add."""

import numpy as np

from onphase._core.settings import merge_tables
from onphase.devices import Rig, ScriptedOperator, load_rig
from onphase_sim import synthesize

IDEAL = {"noise_uv": 0, "resolution_uv": 0, "reference": "none", "recovery_s": 0}
QUIET_ROOM = {"mains_uv": 0, "drift_uv": 0, "offset_uv": 0}
SILENT = {
    "alpha_strength": 0,
    "background": {"level_uv2_per_hz": 0},
    "beta": {"rate_hz": 0},
    "blinks_per_min": 0,
    "muscle_per_min": 0,
}


def only(duration_s, pulses=(), *, person=None, amplifier=None, seed=0, **simulation):
    """EEG with nothing in it but what is asked for, through an ideal amplifier."""
    base = {"person": SILENT, "electrodes": QUIET_ROOM, "artifacts": {"enabled": False}}
    simulation = merge_tables(base, {"person": person or {}, **simulation})
    amplifier = {**IDEAL, "channels": ["F3"], **(amplifier or {})}
    return synthesize(duration_s, pulses, simulation=simulation, amplifier=amplifier, seed=seed)


def artifact(pulses, *, duration_s=2.5, amplifier=None, **sizes):
    """The named artifacts alone."""
    none = {"enabled": True, "pulse_uv": 0, "decay_uv": 0, "muscle_uv": 0, "recharge_uv": 0}
    return only(duration_s, pulses, responds=False, amplifier=amplifier, artifacts=none | sizes)


def channel(made, name):
    return made.samples[:, made.channels.index(name)].astype(float)


def times(made):
    return np.arange(len(made.samples)) / made.sfreq


def wrap_deg(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def locking(degrees):
    """The mean of the unit vectors at these angles."""
    return np.exp(1j * np.radians(np.asarray(degrees, float))).mean()


def on_rig(scenario, settings=None, name="sim", **options):
    """Run `scenario(rig)` on an open rig, and return the rig and the result."""
    rig = Rig.build(load_rig(name, settings), **{"operator": ScriptedOperator(), **options})

    async def main():
        async with rig:
            return await scenario(rig)

    return rig, rig.clock.run(main())
