"""The supervisor begins with what the person was given before."""

import pytest

from onphase.devices import Placement, SafetyError, Train
from onphase.safety import (
    Allowance,
    DoseHistory,
    Stimulus,
    Supervisor,
    check_blocks,
    load_limits,
    require_same_kind,
)
from support.small import agreed, build_rig, planned_blocks, truth_of

PULSE = Stimulus("pulse", (0.0,), 60, Placement("F3", "active", False))
TRAINS = {"pulses": 20, "frequency_hz": 10, "pause_s": 5, "trains": 50}
THETA = {"intensity_pct_mt": 80, "frequency_hz": 5, "burst_pulses": 3, "pause_s": 8}
INTERMITTENT = {**THETA, "pulses": 30, "trains": 20}
CONTINUOUS = {**THETA, "pulses": 600}
TRIPLETS = {**THETA, "pulses": 3, "burst_hz": 100, "trains": 200}


def check(block, history):
    rig = build_rig(settings={"stimulator.recharge_s": 0.005, "stimulator.min_interval_s": 0.005})
    plan = planned_blocks({"blocks": [block]})

    async def main():
        async with rig:
            check_blocks([each.dose for each in plan], load_limits(), rig.stimulator, history)

    rig.clock.run(main())


@pytest.mark.parametrize(
    ("block", "history", "refusal"),
    [
        (TRAINS, DoseHistory(3000), None),
        (TRAINS, DoseHistory(3001), "already given 3001 pulses today.* daily limit of 4000"),
        (TRAINS, DoseHistory(5000, max_pulses=6000), None),
        (TRAINS, DoseHistory(1, max_pulses=1000), "daily limit of 1000"),
        (INTERMITTENT, DoseHistory(1200, 1200), None),
        (INTERMITTENT, DoseHistory(1201, 1201), "1201 pulses in bursts.* limit of 1800"),
        (INTERMITTENT, DoseHistory(1800, 1800, max_burst_pulses=2400), None),
        (TRIPLETS, DoseHistory(1200, 1200), None),
        (TRIPLETS, DoseHistory(1201, 1201), "1201 pulses in bursts"),
        (CONTINUOUS, DoseHistory(600), None),
        (CONTINUOUS, DoseHistory(30, 30), "the day's only one"),
        (INTERMITTENT, DoseHistory(600, 600, True), "the day's only one"),
        (CONTINUOUS, DoseHistory(600, 600, True, max_burst_pulses=1200), None),
    ],
)
def test_a_day_has_the_limits_of_one_run_unless_the_lab_sets_its_own(block, history, refusal):
    if refusal is None:
        check(block, history)
    else:
        with pytest.raises(SafetyError, match=refusal):
            check(block, history)


def fire_after(history, wait_s):
    """How many pulses reach the coil, if one is asked for after a wait."""
    rig = build_rig()

    async def main():
        async with rig:
            supervisor = Supervisor(rig, load_limits(), [], history)
            supervisor.agree(agreed([Allowance(PULSE, 1, 0.0)], 1))
            due = rig.clock.now() + wait_s
            await supervisor.arm(PULSE)
            try:
                await supervisor.fire(Train(due, (0.0,), False), PULSE, "", lambda edge: None)
                await rig.clock.sleep(0.1)
            finally:
                await supervisor.disarm()

    rig.clock.run(main())
    return len(truth_of(rig).pulses)


@pytest.mark.parametrize(("pause_s", "left_s"), [(1, 6), (60, 58)])
def test_the_supervisor_holds_the_longer_of_the_limits_pause_and_the_protocols(pause_s, left_s):
    history = DoseHistory(1, since_last_pulse_s=2, pause_s=pause_s)
    assert fire_after(history, left_s + 0.01) == 1
    with pytest.raises(SafetyError, match="pause after this person's last run"):
        fire_after(history, left_s - 0.01)


def test_the_supervisor_refuses_the_pulse_that_would_pass_the_daily_limit():
    assert fire_after(DoseHistory(3999), 2) == 1
    with pytest.raises(SafetyError, match="daily limit"):
        fire_after(DoseHistory(4000), 2)


@pytest.mark.parametrize(("is_hardware", "cause"), [(True, "a rehearsal"), (False, "is real")])
def test_a_study_is_real_or_a_rehearsal(is_hardware, cause):
    require_same_kind(is_hardware, is_hardware)
    with pytest.raises(SafetyError, match=cause):
        require_same_kind(is_hardware, not is_hardware)
