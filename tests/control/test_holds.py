"""Why a run did not fire, and what it says of itself meanwhile."""

import csv
import itertools

import pytest

from onphase.experiment import Fire, Rule, Wait
from support.remote import Remote, run_with
from support.room import Hand, Room
from support.small import at_instants, build_rig, protocol


class Moody(Rule):
    uses_rhythm = False

    def decide(self, scan):
        if 4 <= scan.now_s < 30:
            return Wait("=sulking" if round(scan.now_s * 125) % 5 else "a flicker")
        return Fire() if scan.now_s > 32 else Wait("waking")


def holds(run):
    with (run.path / "holds.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [(row["reason"], float(row["onset"]), float(row["duration"])) for row in rows]


def test_each_stretch_of_held_fire_is_kept_with_its_reason(tmp_path):
    table = protocol(trains=1, pulses=1)
    run = run_with(table, rig=build_rig(), rule=Moody, out=tmp_path / "run", report=False)
    reasons, onsets, durations = zip(*holds(run), strict=True)
    assert reasons == ("waking", "sulking", "waking")
    assert onsets[1:] == pytest.approx((4, 30), abs=0.11)
    assert durations[1:] == pytest.approx((26, 2), abs=0.15)


@pytest.mark.parametrize(("band_hz", "alpha_hz"), [([6, 13], 10), ([4, 9], 6.5)])
def test_a_shut_gate_is_one_stretch_though_most_of_its_steps_are_not_due(
    tmp_path, band_hz, alpha_hz
):
    table = protocol(trains=1, pulses=1, timing="sync") | {"scanning": {"limit_s": 3}}
    table["targeting"] = {"band_hz": band_hz, "max_error_deg": 1}
    rig = build_rig(settings={"simulation.person.alpha_hz": alpha_hz})
    run = run_with(table, rig=rig, out=tmp_path / "run", report=False)
    reasons, _, durations = zip(*holds(run), strict=True)
    assert set(reasons) == {"weak rhythm"}
    assert sum(durations) > 0.8 * (run.summary["duration_s"] - 16)


def test_pauses_and_questions_are_holds_too(tmp_path):
    room, remote = Room(Hand(delay_s=3)), Remote()
    script = (12, remote.pause), (13, remote.pause), (20, remote.resume), (23, remote.pause)
    run = run_with(
        protocol(motor_threshold_pct=50),
        **{"rig": room.rig, "operator": room.hand, "arm": True, "remote": remote},
        **{"out": tmp_path / "run", "report": False},
        watch=at_instants(*script, (27, remote.stop)),
    )
    reasons, _, durations = zip(*holds(run), strict=True)
    assert reasons == ("waiting for the operator", "paused", "paused")
    assert durations == pytest.approx((3, 8, 4), abs=0.3)


def test_the_time_left_falls_in_a_long_train_and_the_bar_waits_for_consent(tmp_path):
    room, seen = Room(Hand(delay_s=5)), []
    table = protocol(trains=1, pulses=20, frequency_hz=1, pause_s=400, motor_threshold_pct=50)
    options = {"rig": room.rig, "operator": room.hand, "arm": True, "report": False}
    run_with(table, **options, out=tmp_path / "run", watch=seen.append)
    (waiting,) = {each.fraction_done for each in seen if each.mode == "waiting"}
    assert waiting == pytest.approx(2 / 21, abs=0.01)  # The last pause is not waited for.
    left_s = [each.left_s for each in seen if each.mode == "trigger"]
    assert all(a > b for a, b in itertools.pairwise(left_s))
    assert left_s[0] - left_s[-1] == pytest.approx(19, abs=0.6)
