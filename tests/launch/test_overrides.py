"""What is asked for reaches every trial, or is refused by name."""

import re

import pytest

import onphase
from onphase.devices import NoRhythmError, SafetyError, UsageError
from onphase.experiment import Rule
from support.room import Room
from support.small import build_rig, protocol, rig_table, truth_of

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


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("mu-phase", {"blocks.1.conditions.peek.weight": 2}, "'peek' is none of the conditions"),
        ("accuracy", {"calibration.duration_s": 2}, "alibration"),
        ("phase-search", {"blocks.trains": 2}, "^A phase search needs"),
    ],
)
def test_a_setting_that_cannot_be_met_is_refused_in_its_own_words(name, settings, message):
    with pytest.raises(onphase.OnphaseError, match=message):
        onphase.prepare(name, rig="sim-motor", settings=settings)


def test_a_rule_from_python_is_refused_where_every_pulse_is_aimed():
    class Mine(Rule):
        def decide(self, scan):
            return scan.aim()

    with pytest.raises(UsageError, match='aim = "every" takes no rule'):
        onphase.prepare("rtms-1hz-sync", rule=Mine)


def test_two_thresholds_for_one_coil_over_one_site_are_refused():
    conditions = [{"name": str(pct), "motor_threshold_pct": pct} for pct in (50, 60)]
    with pytest.raises(SafetyError, match="a person has only one"):
        onphase.prepare(protocol(**SINGLE, conditions=conditions))


def test_a_dry_run_on_hardware_does_not_seem_to_pass_the_limits():
    table = protocol(pulses=400, intensity_pct_mt=120, motor_threshold_pct=50)
    plan = onphase.prepare(table, rig=Room().rig)
    assert "With real pulses, this would not be allowed" in str(plan)


@pytest.mark.parametrize(
    ("arm", "settings", "message"),
    [
        ("SYNC/UNSYNC", {}, "only a study can follow"),
        ("SYNC", {"blocks.timing": "unsync"}, "the arms set it"),
    ],
)
def test_a_blinded_run_refuses_what_its_arm_cannot_honour(tmp_path, arm, settings, message):
    (tmp_path / "arms.csv").write_text(f"person,arm,target_phase_deg\nP01,{arm},90\n")
    with pytest.raises(onphase.OnphaseError, match=message):
        onphase.prepare("demo", allocation=tmp_path / "arms.csv", person="P01", settings=settings)


@pytest.mark.parametrize("cell", ["", "n/a", "NaN", "-"])
def test_a_target_that_is_marked_as_missing_is_not_taken_for_0_degrees(tmp_path, cell):
    (tmp_path / "arms.csv").write_text(f"person,arm,target_phase_deg\nP01,SYNC,{cell}\n")
    with pytest.raises(onphase.OnphaseError, match="SYNC and no target_phase_deg"):
        onphase.prepare("demo", allocation=tmp_path / "arms.csv", person="P01")


def test_a_calibration_that_found_no_rhythm_is_not_reused_where_one_is_required(run):
    table = protocol(**SINGLE | {"timing": "sync", "kind": "dry", "trains": 1})
    flat = {"simulation.person.alpha_strength": 0, "calibration.require_rhythm": False}
    reuse = {"calibration.reuse": str(run(table, settings=flat).path)}
    with pytest.raises(NoRhythmError):
        onphase.prepare(table, rig=rig_table(), settings=reuse)
