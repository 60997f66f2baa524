import functools
import json
import math

import numpy as np
import pytest
import pyxdf

import onphase
from onphase.control.shell._navigation import Navigation
from onphase.devices import (
    AbsentOperator,
    CoilReading,
    Lost,
    Navigator,
    NavigatorSettings,
    SafetyError,
    ScriptedOperator,
)
from onphase.safety import CoilOnTarget
from onphase_sim._world import World
from support.small import build_rig, protocol, truth_of

STILL = {"drift_mm": 0, "jerks_per_min": 0}
NAVIGATED = {"navigator.driver": "sim", "simulation.motion": STILL}


def objections(offsets_mm, angle_deg=0.0, every_s=0.25, depth_mm=0.0, twist_deg=0.0, **limits):
    interlock = CoilOnTarget(NavigatorSettings(**limits))
    found = []
    for frame, offset_mm in enumerate(offsets_mm):
        interlock.observe(
            CoilReading(frame * every_s, None, offset_mm, angle_deg, None, depth_mm, twist_deg)
        )
        found.append(interlock.objection(frame * every_s))
    return "".join("x" if each else "." for each in found)


def test_it_objects_at_once_and_relents_only_well_inside_the_limit_and_after_a_while():
    offsets_mm = [0, 0, 0, 2.9, 3.1, 2.9, 2.9, 2.9, 2.3, 2.3, 2.5, 2.3, 2.3, 2.3, 3.0]
    assert objections(offsets_mm) == "xx..xxxxxxxxx.."


@pytest.mark.parametrize(
    ("offset_mm", "angle_deg"), [(0, 5.1), (math.nan, 0), (0, math.nan), (None, 0), (0, None)]
)
def test_an_angle_or_a_value_that_is_none_objects(offset_mm, angle_deg):
    assert objections([offset_mm] * 4, angle_deg) == "xxxx"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"depth_mm": 2.3, "twist_deg": -3.9, "angle_deg": 3.9}, "xx.."),
        ({"depth_mm": -3.1}, "xxxx"),
        ({"twist_deg": -5.1}, "xxxx"),
        ({"twist_deg": 3, "max_angle_deg": 2.9}, "xxxx"),
        ({"twist_deg": 9, "max_twist_deg": 15, "depth_mm": 5, "max_depth_mm": 8}, "xx.."),
    ],
)
def test_each_error_has_a_limit_of_its_own(given, expected):
    assert objections([2.3] * 4, **given) == expected


def test_silence_objects_whether_or_not_anybody_asked_meanwhile():
    assert objections([0] * 5, every_s=0.31) == "xxxxx"
    interlock = CoilOnTarget(NavigatorSettings())
    assert interlock.objection(0) == Lost.SILENT
    for at in (0, 0.25, 0.5):
        interlock.observe(CoilReading(at, None, 0, 0, None, 0, 0))
    assert (interlock.objection(0.79), interlock.objection(0.81)) == (None, Lost.SILENT)


def run(tmp_path, faults=(), settings=None, operator=None, change=None, **block):
    rig = build_rig(faults, settings=NAVIGATED | (settings or {}), operator=operator)
    if change:
        change(rig)
    done = onphase.run(protocol(**block), rig=rig, out=tmp_path / "run", report=False)
    return done, np.array([pulse.time_s for pulse in truth_of(rig).pulses])


@pytest.mark.parametrize("timing", ["device", "host"])
@pytest.mark.parametrize(
    ("fault", "reaction_s", "reason"),
    [
        ({"kind": "coil-shift", "size_mm": 4}, 0.1, "the coil is off target"),
        ({"kind": "coil-hidden"}, 0.1, Lost.HIDDEN),
        ({"kind": "stall", "device": "navigator"}, 0.35, Lost.SILENT),
    ],
)
def test_a_train_is_ended_and_the_next_waits_for_the_coil(
    tmp_path, timing, fault, reaction_s, reason
):
    faults = [{**fault, "at_s": 4.0, "duration_s": 8}]
    settings = {"trigger.timing": timing}
    done, pulses = run(tmp_path, faults, settings, trains=2, pulses=40)
    assert done.summary["status"] == "completed"
    assert 0 < (pulses < 4 + reaction_s).sum() < 40
    assert (pulses > 4 + reaction_s).sum() == (pulses > 12.5).sum()
    assert len(pulses) == 80
    # The simulated host now and then wakes too late, with or without a navigator.
    undelivered = {(e.outcome, e.reason) for e in done.events if not e.delivered}
    assert undelivered - {("refused", "the host woke too late")} == {("cancelled", reason)}


def test_each_pulse_has_its_offset_and_the_file_has_the_poses(tmp_path):
    faults = [{"kind": "coil-shift", "size_mm": 2, "at_s": 4.0}]
    done, pulses = run(tmp_path, faults, trains=1, pulses=40)
    offsets_mm = np.array([e.values["coil_offset_mm"] for e in onphase.open_run(done.path).events])
    offsets_mm = offsets_mm.round(2)
    assert (set(offsets_mm[pulses < 4]), set(offsets_mm[pulses > 4.06])) == ({0}, {2})
    streams, _ = pyxdf.load_xdf(done.path / "session.xdf", select_streams=[{"type": "Log"}])
    records = [json.loads(text) for (text,) in streams[0]["time_series"]]
    poses = [record for record in records if record["record"] == "pose"]
    assert len(poses) > 5 * done.summary["duration_s"]
    assert (poses[-1]["offset_mm"], poses[-1]["pose"][1][3]) == pytest.approx((2, 14), abs=0.01)
    assert done.summary["devices"]["navigator"] == "Simulated navigator"


def test_a_navigator_that_fails_ends_the_run(tmp_path):
    faults = [{"kind": "unplug", "device": "navigator", "at_s": 4.0}]
    done, pulses = run(tmp_path, faults, pulses=40)
    assert "navigator was unplugged" in done.summary["reason"]
    assert 3.8 < pulses.max() < 4.1


def without_a_target(rig):
    navigator, see, opening = rig.navigator, rig.navigator._see, rig.navigator._open

    async def open_without():
        await opening()
        navigator.info = onphase.devices.NavigatorInfo("Tracker")

    navigator._see = lambda pose, at, target=None: see(pose, at)
    navigator._open = open_without


@pytest.mark.parametrize(
    ("answer", "fault", "reason"),
    [
        (True, {"kind": "coil-shift", "size_mm": 20}, None),
        (False, {"kind": "coil-shift", "size_mm": 20}, "No target was taken"),
        (True, {"kind": "coil-hidden"}, "gives no pose to take as the target"),
    ],
)
def test_the_operator_takes_the_present_pose_as_the_target(tmp_path, answer, fault, reason):
    operator = ScriptedOperator(answer)
    done, pulses = run(tmp_path, [{**fault, "at_s": 0}], None, operator, without_a_target)
    assert sum("present pose" in each for each in operator.heard) == 1
    assert len(pulses) == (0 if reason else 60)
    assert reason in done.summary["reason"] if reason else done.summary["status"] == "completed"


def seeing(change):
    """Have the simulated navigator report `change(pose, target, seconds)`, like a real one."""

    def patch(rig):
        navigator, see, began = rig.navigator, rig.navigator._see, rig.clock.now()

        def see_changed(pose, at, target=None):
            if pose is not navigator.reading.pose:
                pose, target = change(pose, target, at - began)
            see(pose, at, target)

        navigator._see = see_changed
        navigator.refuse_targets = functools.partial(Navigator.refuse_targets, navigator)

    return patch


def shifted(pose, x_mm=0, z_mm=0):
    return pose @ np.array([[1, 0, 0, x_mm], [0, 1, 0, 0], [0, 0, 1, z_mm], [0, 0, 0, 1.0]])


@pytest.mark.parametrize(
    ("answer", "settings", "asked", "fired"),
    [(True, {}, 1, 60), (False, {}, 1, 0), (False, {"navigator.target_depth_mm": 15}, 0, 60)],
)
def test_a_target_on_the_cortex(tmp_path, answer, settings, asked, fired):
    operator = ScriptedOperator(answer)
    deep = seeing(lambda pose, target, _: (pose, shifted(target, z_mm=-15)))
    _, pulses = run(tmp_path, (), settings, operator, deep)
    assert (sum("15 mm below" in each for each in operator.heard), len(pulses)) == (asked, fired)


@pytest.mark.parametrize("depth_mm", [0, 15])
def test_a_coil_that_is_lifted_holds_fire_and_no_yes_makes_that_right(tmp_path, depth_mm):
    def lifted(pose, target, seconds):
        return shifted(pose, z_mm=6 * (5 < seconds < 15)), shifted(target, z_mm=-depth_mm)

    done, pulses = run(tmp_path, (), None, ScriptedOperator(True), seeing(lifted), pulses=40)
    assert "the coil is not at its target's depth" in {event.reason for event in done.events}
    assert (((pulses > 5.1) & (pulses < 15)).sum(), len(pulses)) == (0, 120)


def test_a_pose_that_never_changes_is_not_a_live_one(tmp_path):
    frozen = seeing(lambda pose, target, seconds: (target.copy() if seconds > 4 else pose, target))
    done, pulses = run(tmp_path, change=frozen, pulses=40)
    assert Lost.FROZEN in {event.reason for event in done.events}
    assert 4 < pulses.max() < 4.45


def two_sites(tmp_path, change):
    plan = protocol(trains=1)
    plan["blocks"].append(plan["blocks"][0] | {"site": "C3"})
    rig = build_rig(settings=NAVIGATED, operator=ScriptedOperator(True))
    change(rig)
    done = onphase.run(plan, rig=rig, out=tmp_path / "run", report=False)
    return done, [pulse.time_s for pulse in truth_of(rig).pulses if pulse.site == "C3"]


def test_a_new_site_waits_for_the_navigators_next_target(tmp_path):
    def moved_on(pose, target, seconds):
        return (shifted(each, x_mm=50 * (seconds > 20)) for each in (pose, target))

    _, pulses = two_sites(tmp_path, seeing(moved_on))
    assert (len(pulses), min(pulses) > 20) == (20, True)


def test_the_old_sites_pose_is_not_taken_as_the_new_sites_target(tmp_path):
    done, pulses = two_sites(tmp_path, without_a_target)
    assert (pulses, "still over F3" in done.summary["reason"]) == ([], True)


def test_a_coil_that_was_moved_gives_the_new_sites_target(tmp_path):
    def moved_by_hand(rig):
        seeing(lambda pose, target, seconds: (shifted(pose, x_mm=50 * (seconds > 6)), target))(rig)
        without_a_target(rig)

        async def slowly(question, kind):
            await rig.clock.sleep(3 if truth_of(rig).pulses else 0)
            return True

        rig.context.operator.request = slowly

    assert len(two_sites(tmp_path, moved_by_hand)[1]) == 20


def test_a_pulse_has_no_offset_unless_a_fresh_reading_came_before_it():
    rig = build_rig(settings=NAVIGATED)

    async def offsets():
        async with rig:
            navigation = Navigation(rig.navigator, None, None, None, None)
            navigation._readings.append(CoilReading(10.0, None, 1.5, 0, None, 0, 0))
            return [navigation.offset_at(moment) for moment in (9.9, 10.1, 11.0)]

    assert rig.clock.run(offsets()) == [None, 1.5, None]


def test_the_simulated_navigator_follows_the_run_to_a_new_site(tmp_path):
    assert len(two_sites(tmp_path, lambda rig: None)[1]) == 20


def test_a_yes_in_advance_takes_no_pose_as_the_target(tmp_path):
    def run_unattended(operator):
        rig = build_rig(settings=NAVIGATED, operator=operator)
        without_a_target(rig)
        return onphase.run(protocol(), rig=rig, out=tmp_path / "run", confirmed=True, report=False)

    with pytest.raises(SafetyError, match="hold the coil on its target"):
        run_unattended(AbsentOperator())
    assert run_unattended(ScriptedOperator(False)).summary["pulses"] == 0


def brainsight_pulses(path):
    """Each sample that had a target: its pose, the target's, and Brainsight's four errors."""
    targets = {}
    for line in path.read_text("utf-8").splitlines():
        cells = line.split("\t")
        if line.startswith("#"):
            names = cells
            continue
        row = dict(zip(names, cells, strict=False))
        if "# Target Name" not in row and row.get("Target Error", "(null)") == "(null)":
            continue
        pose = np.eye(4)
        pose[:3, 3] = [row[f"Loc. {axis}"] for axis in "XYZ"]
        pose[:3, :3] = [[row[f"m{column}n{at}"] for column in range(3)] for at in range(3)]
        if "# Target Name" in row:
            targets[row["# Target Name"]] = pose
        else:
            errors = ("Dist. to Target", "Target Error", "Angular Error", "Twist Error")
            yield pose, targets[row["Assoc. Target"]], [float(row[name]) for name in errors]


def test_on_a_real_export_it_holds_the_pulses_that_brainsight_puts_outside_the_limits(data_dir):
    navigator = build_rig(settings=NAVIGATED).navigator
    navigator.info = onphase.devices.NavigatorInfo("Brainsight", sends_target=True)
    interlock = CoilOnTarget(navigator.settings)
    accepted, disputed = [], []
    export = data_dir / "navigation/brainsight/niiImage_nifticoord_largefile.txt"
    for pose, target, (distance, offset, tilt, twist) in brainsight_pulses(export):
        reading = navigator.compare(pose, target, 0.0)
        errors = (reading.offset_mm, reading.angle_deg, reading.twist_deg)
        assert errors == pytest.approx((offset, tilt, twist), abs=0.01)
        depth = math.sqrt(max(0, distance**2 - offset**2))
        accepted.append(max(offset, depth) <= 3 and max(tilt, abs(twist)) <= 5)
        if accepted[-1] != (interlock.fault_in(reading) is None):
            disputed.append((tilt, accepted[-1]))
    assert (len(accepted), sum(accepted)) == (1346, 1132)
    # The file's matrices have four decimals, from which this one tilt comes out as 5.003°.
    assert disputed == [(4.9995, True)]


def test_a_simulated_navigator_cannot_vouch_for_a_real_coil(tmp_path):
    rig = build_rig(settings=NAVIGATED, real=("amplifier", "stimulator", "trigger"))
    with pytest.raises(SafetyError, match="navigator is simulated"):
        onphase.run(protocol(), rig=rig, out=tmp_path / "run", arm=True, confirmed=True)


def test_the_head_moves_as_in_real_sessions():
    # In Brainsight's two long series: steps of 0.20 and 0.26 mm, and spreads of 0.9 and 1.2 mm.
    coil = World().coil
    coil.moves = True
    path_mm = np.array([coil.displacement_mm(at) for at in np.arange(0, 1700, 2.6)])
    assert 0.18 < np.median(np.linalg.norm(np.diff(path_mm, axis=0), axis=1)) < 0.3
    assert 0.6 < np.median(np.linalg.norm(path_mm - np.median(path_mm, axis=0), axis=1)) < 1.3


def test_the_response_falls_off_with_the_offset(tmp_path):
    sizes = []
    for size_mm in (0.001, 10, 20):
        rig = build_rig([{"kind": "coil-shift", "size_mm": size_mm, "at_s": 0}])
        onphase.run(
            protocol(trains=1, pulses=1), rig=rig, out=tmp_path / f"{size_mm}", report=False
        )
        sizes.append(truth_of(rig).pulses[0].hit.evoked_size)
    assert sizes[0] > sizes[1] > sizes[2]
