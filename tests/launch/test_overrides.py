"""What is asked for reaches every trial, or is refused by name."""

import re

import pytest

import onphase
from onphase.devices import SafetyError, UsageError
from support.small import build_rig, protocol, truth_of

SINGLE = {"pulses": 1, "trains": 4, "pause_s": 5}
OWN_THRESHOLD = [
    {"name": "active", "motor_threshold_pct": 65},
    {"name": "sham", "kind": "sham", "coil": "sham"},
]


def outputs(rig):
    return {pulse.intensity_pct for pulse in truth_of(rig).pulses if pulse.trial_type != "dry"}


def test_the_persons_threshold_reaches_a_condition_that_has_its_own(run):
    rig = build_rig()
    table = protocol(**SINGLE, intensity_pct_mt=120, conditions=OWN_THRESHOLD)
    done = run(table, rig=rig, motor_threshold=40)
    assert outputs(rig) == {48}
    assert {event.intensity_pct_mt for event in done.events} == {120}


def test_one_number_does_not_stand_for_two_coils_and_the_keys_that_are_named_pass():
    conditions = [
        {"name": "flat", "coil": "flat", "motor_threshold_pct": 60},
        {"name": "cone", "coil": "cone", "motor_threshold_pct": 35},
    ]
    table = protocol(**SINGLE, conditions=conditions)
    with pytest.raises(SafetyError, match="one number cannot") as refusal:
        onphase.prepare(table, motor_threshold=60)
    keys = re.findall(r"blocks\S+_pct", refusal.value.hint)
    plan = onphase.prepare(table, settings=dict(zip(keys, (55, 30), strict=True)))
    assert {each["coil"]: each["intensity_pct"] for each in plan.describe()["trials"]} == {
        "flat": 55,
        "cone": 30,
    }


def test_a_threshold_that_is_given_twice_must_agree():
    with pytest.raises(UsageError, match="motor_threshold_pct and as --motor-threshold"):
        onphase.prepare("demo", motor_threshold=40, settings={"blocks.motor_threshold_pct": 70})
    onphase.prepare("demo", motor_threshold=40, settings={"blocks.motor_threshold_pct": 40})


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("mu-phase", "target_phase_deg", 90), ("recruitment", "intensity_pct_mt", 50)],
)
def test_a_setting_that_conditions_would_hide_is_refused_and_the_key_offered_passes(
    name, key, value
):
    with pytest.raises(UsageError, match=f"blocks.{key} would not reach every trial") as refusal:
        onphase.prepare(name, rig="sim-motor", settings={f"blocks.{key}": value})
    offered = re.search(rf"blocks\S+{key}", refusal.value.hint)[0]
    trials = onphase.prepare(name, rig="sim-motor", settings={offered: value}).describe()["trials"]
    assert sum(trial[key] == value for trial in trials) == 1


def test_no_condition_fires_in_a_run_that_was_made_dry(run):
    rig = build_rig()
    conditions = [{"name": "real", "kind": "pulse"}, OWN_THRESHOLD[1]]
    done = run(protocol(**SINGLE, conditions=conditions), rig=rig, settings={"blocks.kind": "dry"})
    assert [event.trial_type for event in done.events] == ["dry"] * 4
    assert not outputs(rig)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rest", {"motor_threshold": 50}),
        ("rest", {"settings": {"blocks.trains": 3}}),
        ("threshold", {"motor_threshold": 50}),
        ("accuracy", {"settings": {"blocks.intensity_pct_mt": 90}}),
        ("recruitment", {"settings": {"blocks.target_phase_deg": 90}}),
        ("demo", {"settings": {"blocks.burst_hz": 40}}),
        ("demo", {"settings": {"blocks.phase_steps": 6}}),
        ("demo", {"trace_samples": True}),
        ("demo", {"somebody_else": True}),
    ],
)
def test_what_would_have_no_effect_is_refused(name, options):
    with pytest.raises(UsageError, match="would have no effect"):
        onphase.prepare(name, rig="sim-motor", **options)


def test_the_narrower_of_two_settings_holds_in_either_order():
    table = protocol(**SINGLE)
    table["blocks"] = [table["blocks"][0] | {"name": name} for name in ("before", "after")]
    given = [("blocks.After.intensity_pct_mt", 80), ("blocks.intensity_pct_mt", 110)]
    for settings in (given, given[::-1]):
        trials = onphase.prepare(table, settings=dict(settings)).describe()["trials"]
        assert [trial["intensity_pct_mt"] for trial in trials] == [110, 80]


@pytest.mark.parametrize(
    "block",
    [
        {"pulses": 60, "intensity_pct_mt": 120},
        {"pulses": 20, "frequency_hz": 20, "intensity_pct_mt": 130},
        {"pause_s": 1},
        {"trains": 400},
    ],
    ids=str,
)
def test_each_way_that_a_refusal_offers_does_pass(block):
    with pytest.raises(SafetyError, match="would pass with") as refusal:
        onphase.prepare(protocol(**block))
    for key, value in re.findall(r"(blocks\.\w+)=(\d+)", refusal.value.hint):
        assert onphase.prepare(protocol(**block), settings={key: int(value)}).fires


def test_a_protocol_of_an_impossible_size_is_refused_before_it_is_planned():
    conditions = [{"name": f"c{number}", "pulses": 10_000} for number in range(100)]
    with pytest.raises(onphase.OnphaseError, match="at most 1000 kinds of trial"):
        onphase.prepare({"blocks": [{"conditions": conditions}] * 100})
