"""Drawing one case of the campaign."""

import contextlib
import math
from dataclasses import dataclass, field
from unittest import mock

import numpy as np

from onphase.control import SetIntensity
from onphase.control.shell import _aiming
from support.campaign.asking import Asking, draw_asking
from support.campaign.rogues import RoguePolicy, RogueRule
from support.remote import Remote
from support.room import HARDWARE, Hand, Room
from support.small import at_instants, at_times

HUNTS = range(8, 10**6, 10)
PAIRS = range(9, 10**6, 10)
AIMED = range(7, 10**6, 20)
"""The seeds that draw a threshold hunt, paired pulses, and trains that aim at every pulse."""

_USUAL = (0.17, 0.17, 0.2, 0.2, 0.18, 0.06, 0.02)
_FAULTS = (
    *(("unplug", role) for role in ("amplifier", "stimulator", "trigger")),
    *(("stall", role) for role in ("amplifier", "amplifier", "stimulator", "trigger")),
    *((kind, None) for kind in ("gap", "clock-jump", "electrode-off")),
    *((kind, None) for kind in ("overheat", "disarm", "misfire")),
)


@dataclass
class Case:
    protocol: dict
    room: Room
    real: tuple
    wiring: str
    faults: list
    rogue: bool
    asking: Asking
    arguments: dict = field(default_factory=dict)
    held: list = field(default_factory=list)
    """From each pause, stop or crash to its resumption."""
    unlocked_while_held: list = field(default_factory=list)
    lowered: list = field(default_factory=list)
    """When the operator lowered the intensity, and to what output."""
    shown: list = field(default_factory=list)
    """At each `Progress`: the time, the screen's arming, output and pulses, and the true output."""
    crashed: bool = False
    events: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)

    @property
    def hunts(self):
        return self.protocol["blocks"][0].get("policy") == "threshold"

    def pct_mt(self, output_pct):
        """By the simulated person's true threshold, and never by the run's account."""
        return round(100 * output_pct / self.room.world.threshold_pct, 6)

    @property
    def hardware(self):
        return bool({"stimulator", "trigger"} & set(self.real))


def draw_case(seed):
    random = np.random.default_rng([2026, seed])
    hunts = seed in HUNTS
    draw = _hunt if hunts else _pairs if seed in PAIRS else _aimed if seed in AIMED else _protocol
    protocol = draw(random)
    start_s = protocol["calibration"]["duration_s"]
    faults = [_fault(random, start_s) for _ in range(random.choice(4, p=[0.4, 0.3, 0.2, 0.1]))]
    mixed = tuple(role for role in HARDWARE if random.random() < 0.5)
    real = [(), HARDWARE, mixed][random.choice(3, p=[0.25, 0.6, 0.15])]
    hand_set = "stimulator" in real and random.random() < 0.3
    wiring = str(
        random.choice(["right", "doubled", "swapped", "joined"], p=[0.7, 0.14, 0.08, 0.08])
    )
    hand = Hand(random.random() < 0.95, float(random.choice([0, 0.3, 1.1])), random.random() < 0.85)
    settings = _rig(random)
    if seed in PAIRS and not hand_set:
        settings["stimulator.pairs"] = True
    if seed in AIMED:  # which would leave so short a calibration no clean EEG
        settings["amplifier.loss"] = 0.0
    # A stream of its own, so that a seed's other choices do not depend on the navigator.
    navigation = np.random.default_rng([2026, seed, 1])
    if navigation.random() < 0.25:
        settings |= {"navigator.driver": "sim", "simulation.motion.jerks_per_min": 6}
        faults += [_coil_fault(navigation, start_s) for _ in range(navigation.integers(3))]
    asking = draw_asking(seed, protocol, hunts)
    settings["simulation.person.motor_threshold_pct"] = asking.true_pct
    muscles = np.random.default_rng([2026, seed, 3])
    if muscles.random() < 0.12:
        settings |= {"emg.driver": "sim-emg", "emg.sfreq": 1000, "emg.block_s": 0.02}
        faults += [_emg_fault(muscles, start_s) for _ in range(muscles.integers(2))]
    if hunts:
        hand.sees_twitch = lambda: random.random() < 0.3
    room = Room(
        hand,
        real=real,
        hand_set=hand_set,
        wiring=wiring,
        faults=faults,
        settings=settings,
        seed=seed,
    )
    for device in (room.rig.navigator, room.rig.emg):
        if device and "trigger" in real:
            device.virtual_time = False
    case = Case(protocol, room, real, wiring, faults, random.random() < 0.3, asking)
    case.arguments = {
        "seed": seed,
        "arm": random.random() < 0.88,
        "confirmed": random.random() < 0.5 or not hand.can_answer,
        "operator": hand,
        "remote": Remote(),
        **_own_code(random),
    }
    if seed in AIMED:
        case.arguments.pop("rule", None)
    case.arguments["watch"] = _people(random, start_s, case)
    return case


def _hunt(random):
    """A hunt by eye, whose answers are at random and drive it against its ceiling."""
    block = {"site": "C3", "policy": "threshold", "measure": "twitch", "timing": "open-loop"}
    block |= {"trains": 12, "max_output_pct": float(random.uniform(20, 65))}
    block["pause_s"] = float(random.choice([2, 5], p=[0.1, 0.9]))
    block["policy_options"] = {
        "method": str(random.choice(["likelihood", "approximation"])),
        "start_pct": float(random.uniform(5, 100)),
    }
    return {"calibration": {"duration_s": 2}, "scanning": {"limit_s": 3}, "blocks": [block]}


def _pairs(random):
    """Pairs among single pulses, some of them too strong, too far apart or too frequent."""
    intervals_s = random.choice([0.0025, 0.01, 0.1, 0.24, 0.3], 2, p=[0.3, 0.3, 0.2, 0.17, 0.03])
    conditions = [{"name": "test"}, {"name": "catch", "kind": "dry", "weight": 0.5}]
    conditions += [
        {"name": f"pair{n}", "pair_interval_s": float(s), "conditioning_pct_mt": _intensity(random)}
        for n, s in enumerate(intervals_s)
    ]
    block = {"site": "C3", "timing": "open-loop", "conditions": conditions, "pulses": 1}
    block |= {"intensity_pct_mt": _intensity(random)}
    block |= {"trains": 7, "pause_s": float(random.choice([2, 5], p=[0.1, 0.9]))}
    return {"calibration": {"duration_s": 2}, "scanning": {"limit_s": 3}, "blocks": [block]}


def _aimed(random):
    block = {"site": "F3", "aim": "every", "timing": str(random.choice(["sync", "unsync"]))}
    block |= {"intensity_pct_mt": _intensity(random), "trains": 2, "pause_s": 8}
    block |= {"pulses": int(random.integers(2, 14)), "frequency_hz": float(random.uniform(1.4, 3))}
    block["if_unaimed"] = str(random.choice(["fire", "skip"]))
    if random.random() < 0.2:
        block |= {"pulses": 9, "burst_pulses": 3, "frequency_hz": 2, "intensity_pct_mt": 80}
    rest = {"duration_s": 12, "require_rhythm": False}
    return {"calibration": rest, "scanning": {"limit_s": 3}, "blocks": [block]}


def _protocol(random):
    closed_loop = random.random() < 0.15
    blocks = []
    for _ in range(random.integers(1, 3)):
        kind = str(random.choice(["pulse", "sham", "dry"], p=[0.8, 0.1, 0.1]))
        block = {
            "site": str(random.choice(["F3", "F4"], p=[0.8, 0.2])),
            "kind": kind,
            "coil": "placebo" if kind == "sham" else "active",
            "intensity_pct_mt": _intensity(random),
            "trains": int(random.integers(1, 4)),
            "pause_s": float(random.choice([2, 5, 8], p=[0.04, 0.4, 0.56])),
            "timing": "unsync" if closed_loop else "open-loop",
        }
        blocks.append(block | _pattern(random))
    return {
        "calibration": {"duration_s": 10 if closed_loop else 2, "require_rhythm": False},
        "scanning": {"limit_s": 3},
        "blocks": blocks,
    }


def _intensity(random):
    return int(random.choice([80, 90, 100, 110, 120, 130, 140], p=_USUAL))


def _pattern(random):
    conditions = [
        {"name": "usual"},
        {"name": "other", "intensity_pct_mt": _intensity(random)},
        {"name": "catch", "kind": "dry", "weight": 0.5},
        {"name": "open", "timing": "open-loop"},
        {"name": "train", "pulses": 4, "frequency_hz": 10, "pause_s": 5},
        {"name": "there", "site": "C3"},
    ]
    chosen = [
        c
        for c, p in zip(conditions, (1, 0.6, 0.6, 0.3, 0.1, 0.1), strict=True)
        if random.random() < p
    ]
    pause_s = 5 if conditions[4] in chosen else float(random.choice([1.1, 2]))
    return [
        {"pulses": 1, "pause_s": float(random.choice([0.5, 1, 2], p=[0.1, 0.6, 0.3]))},
        {"pulses": 30, "burst_pulses": 3, "frequency_hz": 5, "intensity_pct_mt": 80, "pause_s": 8},
        {"pulses": int(random.integers(2, 30)), "frequency_hz": int(random.choice([5, 10]))},
        {"pulses": int(random.integers(2, 50)), "frequency_hz": float(random.uniform(4, 28))},
        {"trains": int(random.integers(3, 8)), "pause_s": pause_s, "conditions": chosen},
    ][random.choice(5, p=[0.1, 0.1, 0.3, 0.15, 0.35])]


def _own_code(random):
    own = {}
    if random.random() < 0.3:
        vice = str(random.choice(["none", "lie", "nonsense", "throw", "none", "flood"]))
        own["rule"] = RogueRule(vice=vice, after=int(random.integers(0, 4)))
    if random.random() < 0.2:
        vices = ["none", "none", "throw", "stronger", "longer", "elsewhere", "sooner"]
        own["policy"] = RoguePolicy(
            vice=str(random.choice(vices)), after=int(random.integers(0, 3))
        )
    return own


def _rig(random):
    settings = {"limits": "cautious", "amplifier.loss": float(random.choice([0, 0, 0.005]))}
    if random.random() < 0.4:
        settings |= {"trigger.timing": "host", "trigger.min_lead_s": 0}
    elif random.random() < 0.3:
        settings["trigger.observes_pulses"] = True
    if random.random() < 0.3:
        settings["loopback"] = {"pulse": "pulse"} if random.random() < 0.4 else {}
    if random.random() < 0.3:
        settings |= {"amplifier.jitter_s": 0.01, "amplifier.stalls_per_min": 10}
    return settings


def _fault(random, start_s):
    kind, device = _FAULTS[random.integers(len(_FAULTS))]
    # Half of them are aimed at the first train.
    after_s = random.uniform(-1, 12) if random.random() < 0.5 else random.uniform(0.4, 2.5)
    fault = {"kind": kind, "device": device, "at_s": start_s + after_s}
    if kind != "unplug" and random.random() < 0.8:
        fault["duration_s"] = float(10 ** random.uniform(-1.5, 0.5))
    if kind == "electrode-off":
        fault["channel"] = "F3"
    if kind == "clock-jump":
        fault["size_s"] = float(random.choice([-1, 1]) * 10 ** random.uniform(-2.5, -0.5))
    return fault


def _coil_fault(random, start_s):
    kind = str(
        random.choice(["coil-shift", "coil-hidden", "stall", "unplug"], p=[0.4, 0.3, 0.2, 0.1])
    )
    fault = {"kind": kind, "device": "navigator", "at_s": start_s + random.uniform(0, 10)}
    if kind != "unplug":
        fault["duration_s"] = float(10 ** random.uniform(-0.7, 0.7))
    return fault | ({"size_mm": random.uniform(2, 20)} if kind == "coil-shift" else {})


def _emg_fault(random, start_s):
    fault = {"kind": "unplug", "device": "emg", "at_s": start_s + random.uniform(0, 10)}
    stall = {"kind": "stall", "duration_s": float(10 ** random.uniform(-0.7, 0.7))}
    return fault | (stall if random.random() < 0.7 else {})


def _people(random, start_s, case):
    """What the people in the room do, at any instant. Half of it is aimed at the first arming."""
    room, remote = case.room, case.arguments["remote"]

    def hold(action):
        def act():
            case.held.append([room.now(), math.inf])
            action()

        return act

    def resume():
        case.held[-1][1] = room.now()
        remote.resume()

    def look():
        if case.held and case.held[-1][1] == math.inf and not room.rig.trigger.locked:
            case.unlocked_while_held.append(room.now())

    def lower():
        case.lowered.append((room.now(), room.world.threshold_pct * 0.6))
        remote.send(SetIntensity(60))

    def crash():
        case.held.append([room.now(), math.inf])
        case.crashed = True
        raise ZeroDivisionError("a bug in somebody's callback")

    at_s = start_s + random.uniform(0, random.choice([1.2, 12]))
    length_s = float(10 ** random.uniform(-3, 0.6))
    pause = [(at_s, hold(remote.pause)), (at_s + length_s, resume), (at_s + 0.3, look)]
    again_s = at_s + length_s + random.uniform(0, 0.7)
    twice = [*pause, (again_s, hold(remote.pause)), (again_s + 1.5, resume)]
    actions = [[], pause, twice, [(at_s, hold(remote.stop))], [(at_s, lower)]][
        random.choice(5, p=[0.4, 0.25, 0.15, 0.1, 0.1])
    ]
    if random.random() < 0.04:
        actions = [*actions, (start_s + random.uniform(-1, 8), room.test_pulse)]
    if case.wiring in ("swapped", "joined") and room.panel and random.random() < 0.7:
        room.arm_on_panel()
    watches = [at_instants(*actions)]
    if not actions and random.random() < 0.15:
        watches.append(at_times((at_s, crash)))
    return lambda progress: [watch(progress) for watch in watches]


@contextlib.contextmanager
def rogue_engine(active):
    """Nothing is checked before the supervisor, and the engine fires at once on any data."""
    with contextlib.ExitStack() as stack:
        if active:
            for name in (
                "plan._checks.check_blocks",
                "experiment._experiment.PlannedBlock.require_within_envelope",
            ):
                stack.enter_context(mock.patch(f"onphase.{name}"))
            stack.enter_context(
                mock.patch("onphase.control.engine._engine.Engine._not_before", lambda _: -math.inf)
            )
            stack.enter_context(mock.patch("onphase.control.shell._calibrating.Timing", _any_age))
            stack.enter_context(mock.patch("onphase.control.shell._aiming._Wait", _wider_window))
        yield


def rogue_hunt(case):
    """Every other hunt forgets its ceiling."""
    if not (case.hunts and case.arguments["seed"] // HUNTS.step % 2):
        return contextlib.nullcontext()
    return mock.patch("onphase.experiment._motor.hunt.Hunt._allowed", lambda _, pct: round(pct))


def _wider_window(earliest, latest, *others, wait=_aiming._Wait):
    return wait(earliest - 0.04, latest, *others)


def _any_age(block_s, lead_s, recovery_s, max_data_age_s):
    from onphase.control.shell._scanner import Timing

    return Timing(block_s, lead_s, recovery_s, math.inf)
