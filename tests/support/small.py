"""A small simulated rig and short protocols, for tests of the run itself."""

import asyncio
import dataclasses

from onphase.devices import Rig, ScriptedOperator, StimulatorInfo, load_rig
from onphase.experiment import Experiment, Protocol, load_protocol
from onphase.plan import thresholds_of
from onphase.safety import BlockDose, Threshold, Thresholds
from onphase_sim._hardware.settings import AmplifierSettings
from onphase_sim._world import World

AMPLIFIER = {"sfreq": 250, "channels": ["Fp1", "F7", "F3", "O1", "TP10"], "block_s": 0.008}
STRONG_ALPHA = {"alpha_strength": 3.0, "blinks_per_min": 0, "muscle_per_min": 0}


def rig_table(faults=(), **changes):
    latency = AmplifierSettings(**AMPLIFIER).true_latency()
    return {
        "base": "sim",
        "amplifier": AMPLIFIER,
        "latency": latency,
        "simulation": {"person": STRONG_ALPHA, "faults": list(faults)},
        **changes,
    }


def build_rig(faults=(), *, settings=None, seed=0, operator=None, reaches_person=False, real=()):
    """The small rig, in virtual time, whose roles in `real` say that they are hardware.

    `reaches_person` is short for a real stimulator.
    """
    config = load_rig(rig_table(faults), settings)
    rig = Rig.build(config, seed=seed, operator=operator or ScriptedOperator())
    for role in {"amplifier", "trigger"} & set(real):
        getattr(rig, role).virtual_time = False
    if reaches_person or "stimulator" in real:
        vars(rig.stimulator).setdefault("info", StimulatorInfo("Simulated stimulator"))
        opening = rig.stimulator._open

        async def open_as_hardware():
            await opening()
            rig.stimulator.info = dataclasses.replace(rig.stimulator.info, reaches_person=True)

        rig.stimulator._open = open_as_hardware
    return rig


def truth_of(rig):
    return World.of(rig.context).log


def protocol(calibration_s=None, **block):
    """Three open-loop trains of 20 pulses at 10 Hz, unless told otherwise."""
    block = {
        "trains": 3,
        "pulses": 20,
        "frequency_hz": 10,
        "pause_s": 5,
        "timing": "open-loop",
        **block,
    }
    rest_s = calibration_s or (2 if block["timing"] == "open-loop" else 15)
    return {"calibration": {"duration_s": rest_s}, "blocks": [block]}


def at_instants(*actions):
    """A `watch` that has each `(host time, action)` called at just that instant of virtual time."""
    waiting = list(actions)

    def watch(progress):
        while waiting:
            asyncio.get_running_loop().call_at(*waiting.pop())

    return watch


def at_times(*actions):
    """A `watch` that calls each `(seconds, action)` once, when the run has got that far."""
    due = sorted(actions, key=lambda each: each[0])

    def watch(progress):
        while due and progress.elapsed_s >= due[0][0]:
            due.pop(0)[1]()

    return watch


def armed_at(truth, time_s):
    """Whether the simulated stimulator was armed just before that time."""
    return next((each.armed for each in reversed(truth.arming) if each.time_s < time_s), False)


def planned_blocks(table, iaf_hz=10.0, **options):
    """The blocks of a protocol for a person whose motor threshold is 50 %, unless it says."""
    loaded = table if isinstance(table, Protocol) else load_protocol(table)
    thresholds = thresholds_of(loaded, None, Threshold(50, "a test's"))
    return Experiment(loaded, thresholds, **options).blocks(iaf_hz)


def agreed(allowances, trains, threshold_pct=50):
    """A block's dose, for the supervisor."""
    threshold = Threshold(threshold_pct, "a test's")
    places = {each.stimulus.placement: threshold for each in allowances}
    return BlockDose(allowances, trains, Thresholds(places))
