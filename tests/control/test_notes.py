"""What a run tells its operator of the person, the rig and the stream."""

import pytest

import onphase
from onphase.control.shell._stream import Stream
from support.room import Room
from support.small import build_rig, protocol, rig_table
from support.studies import give, make_study

SINGLE = {"trains": 2, "pulses": 1, "pause_s": 1, "timing": "sync"}


def notes_of(tmp_path, table, rig, **options):
    done = onphase.run(table, rig=rig, out=tmp_path / "run", report=False, **options)
    return " ".join(done.summary["notes"])


@pytest.mark.parametrize(("today_hz", "is_queried"), [(9.2, False), (12, True)])
def test_a_rhythm_far_from_the_persons_own_is_queried(tmp_path, today_hz, is_queried):
    study = make_study(tmp_path, protocol(**SINGLE), sessions=2)
    give(study, settings={"simulation.person.alpha_hz": 9})
    today = give(study, date="2030-01-08", settings={"simulation.person.alpha_hz": today_hz})
    assert ("It may be another person" in " ".join(today.summary["notes"])) == is_queried


def test_a_simulated_trigger_beside_a_real_stimulator_is_noted(tmp_path):
    rig = Room(real=("amplifier", "stimulator")).rig
    notes = notes_of(tmp_path, protocol(trains=1), rig, arm=True, motor_threshold=50)
    assert "no pulse of this run reached a coil" in notes


def test_a_target_in_the_allocation_is_said_to_come_first(tmp_path):
    (tmp_path / "arms.csv").write_text("person,arm,target_phase_deg\nP01,SYNC,90\n")
    given = {"allocation": tmp_path / "arms.csv", "person": "P01"}
    given["settings"] = {"blocks.target_phase_deg": 180}
    assert "comes before the one given" in notes_of(
        tmp_path, protocol(**SINGLE), rig_table(), **given
    )


def test_a_small_step_of_the_amplifiers_clock_is_noted(tmp_path):
    rig = build_rig([{"kind": "clock-jump", "at_s": 20, "size_s": 0.008}])
    notes = notes_of(tmp_path, protocol(trains=12, pulses=1, kind="dry"), rig)
    assert "stream moved by +8.0 ms" in notes


def test_the_truth_follows_the_spatial_filter_that_calibration_fitted(tmp_path):
    table = protocol(40, **SINGLE | {"trains": 12})
    settings = {"targeting.fit_weights": True, "targeting.weights": "occipital"}
    # A fitted filter is used only where it raises the rhythm over the background.
    settings |= {"amplifier.channels": 19, "simulation.person.background.level_uv2_per_hz": 11}
    done = onphase.run(table, rig=rig_table(), out=tmp_path, settings=settings, report=False)
    assert len(done.summary["target"]["weights"]) == 19
    assert done.summary["accuracy"]["source"] == "truth"
    assert done.summary["accuracy"]["mean_abs_error_deg"] < 30


def test_before_any_block_a_stream_is_taken_to_send_single_samples():
    rig = build_rig()

    async def usual_timing():
        async with rig:
            return Stream(rig.amplifier, 0.0, None, None).usual_timing()

    assert rig.clock.run(usual_timing()) == (1 / 250, 0.0)
