"""The limits of strong single pulses, pairs and short bursts, and the guards around a pair."""

import dataclasses

import pytest

from onphase.control import SetIntensity
from onphase.devices import DeviceError, Pair, SafetyError, Train, UsageError
from onphase.safety import Allowance, Dose, Stimulus, load_limits
from safety.test_limits import CAUTIOUS, check, stimulator
from safety.test_supervisor import PLACE, PULSE, on_bench
from support.remote import Remote, run_with
from support.room import Room
from support.small import agreed, at_times, protocol

PAIR = Stimulus("pulse", (0.0, 0.0025), 60, PLACE, conditioning_pct=40)
SICI = {"conditioning_pct_mt": 80, "intensity_pct_mt": 120, "pair_interval_s": 0.0025, "trains": 2}
TRIPLET = {"pulses": 3, "burst_pulses": 3, "burst_hz": 100, "intensity_pct_mt": 80, "pause_s": 1}
STRONG = {"intensity_pct_mt": 160, "trains": 100}
PAIRING = {"stimulator.pairs": True}


@pytest.mark.parametrize("block", [SICI, TRIPLET | {"trains": 600}, STRONG])
def test_each_has_limits_of_its_own_which_a_labs_own_bounds_do_not_inherit(block, tmp_path):
    check(**block)
    file = tmp_path / "own.toml"
    file.write_text('base = "cautious"\n[theta_burst]\nmax_intensity_pct_mt = 70', "utf-8")
    with pytest.raises(SafetyError):
        check(load_limits(file), **block)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (STRONG | {"intensity_pct_mt": 161}, "over the limit of 160"),
        (STRONG | {"pause_s": 4}, "under the limit of 5 s"),
        ({"intensity_pct_mt": 140, "pulses": 2, "frequency_hz": 0.1}, "over the limit of 130"),
        (SICI | {"conditioning_pct_mt": 131}, "A pair's intensity"),
        (SICI | {"intensity_pct_mt": 131}, "A pair's intensity"),
        (SICI | {"pair_interval_s": 0.3}, "A pair's interval"),
        (SICI | {"pause_s": 4}, "under the limit of 5 s"),
        (SICI | {"conditioning_pct_mt": 130, "motor_threshold_pct": 80}, "104 % of the output"),
        (TRIPLET | {"intensity_pct_mt": 91}, "A short burst's intensity"),
        (TRIPLET | {"burst_hz": 101}, "within a burst"),
        (TRIPLET | {"pulses": 4, "burst_pulses": 4}, "4 pulses, over the limit of 3"),
        (TRIPLET | {"trains": 2, "pause_s": 0.9}, "under the limit of 1 s"),
        (TRIPLET | {"trains": 601}, "1803 pulses"),
    ],
)
def test_each_of_those_limits_refuses(block, message):
    with pytest.raises(SafetyError, match=message):
        check(**block)


def test_triplets_in_between_do_not_end_a_series_of_single_pulses():
    dose = Dose(CAUTIOUS, stimulator())
    for turn in range(25):
        dose.admit(4 * turn, (0,), 65, 130)
        dose.admit(4 * turn + 2, (0, 0.01, 0.02), 40, 80)
    with pytest.raises(SafetyError, match="51 single pulses"):
        dose.admit(100, (0,), 65, 130)


def test_no_triplet_follows_continuous_theta_burst_and_no_train_lacks_a_threshold():
    dose = Dose(CAUTIOUS, stimulator())
    with pytest.raises(SafetyError, match="With no motor threshold"):
        dose.admit(0, (0, 1), 40, None)
    dose.admit(0, [n / 5 + k / 50 for n in range(100) for k in range(3)], 40, 80)
    with pytest.raises(SafetyError, match="No burst may follow"):
        dose.admit(100, (0, 0.01, 0.02), 40, 80)


@pytest.mark.parametrize(
    "block",
    [{"pair_interval_s": 0.003}, {"conditioning_pct_mt": 80}, SICI | {"pair_interval_s": 3}],
)
def test_half_a_pair_or_one_in_milliseconds_is_refused(block):
    with pytest.raises(UsageError):
        check(**block)


def test_an_allowance_covers_no_stronger_first_pulse_and_no_other_kind():
    allowance = Allowance(PAIR, 1, 5)
    assert allowance.covers(PAIR.at_most(30))
    assert not allowance.covers(dataclasses.replace(PAIR, conditioning_pct=41))
    assert not allowance.covers(dataclasses.replace(PAIR, conditioning_pct=None))
    with pytest.raises(UsageError, match="two pulses"):
        dataclasses.replace(PULSE, conditioning_pct=40)


@pytest.mark.parametrize(
    ("wanted", "reads"),
    [(PAIR, None), (PAIR, Pair(40, 60, 0.025)), (PAIR, Pair(41, 60, 0.0025)), (PULSE, PAIR.pair)],
)
@on_bench(**PAIRING)
async def test_a_pair_that_reads_back_wrong_is_never_unlocked(bench, wanted, reads):
    bench.supervisor.agree(agreed([Allowance(wanted, 1, 5)], 1))
    bench.misreport(pair=reads)
    with pytest.raises(DeviceError, match="would fire"):
        await bench.supervisor.arm(wanted)
    assert bench.rig.trigger.locked


@on_bench(**PAIRING)
async def test_armed_for_a_pair_it_fires_neither_a_single_pulse_nor_two_edges(bench):
    bench.supervisor.agree(agreed([Allowance(each, 1, 5) for each in (PAIR, PULSE)], 2))
    await bench.supervisor.arm(PAIR)
    for stimulus in (PULSE, PAIR):  # the bench makes an edge for each pulse
        with pytest.raises(SafetyError, match="does not match"):
            await bench.fire(stimulus)
    await bench.supervisor.fire(Train(bench.rig.clock.now() + 0.01, (0.0,)), PAIR, "", print)
    assert bench.pulses == [40, 60]


@on_bench
async def test_a_revocation_during_a_change_of_output_has_the_last_word(bench):
    await bench.supervisor.arm(PULSE)
    stimulator = bench.supervisor._stimulator
    set_intensity = stimulator.set_intensity

    async def revoke_meanwhile(output_pct):
        bench.supervisor.revoke()
        await set_intensity(output_pct)

    stimulator.set_intensity = revoke_meanwhile
    await bench.supervisor.arm(PULSE.at_most(50))
    assert not bench.supervisor.armed


def run_pairs(room, tmp_path, **given):
    conditions = [{"name": "test"}, {"name": "catch", "kind": "dry", "pair_interval_s": 0.003}]
    conditions += [{"name": f"p{ms}", "pair_interval_s": ms / 1000} for ms in (2.5, 240)]
    table = protocol(pulses=1, trains=4, conditions=conditions, conditioning_pct_mt=80)
    table["blocks"][0] |= {"intensity_pct_mt": 120, "motor_threshold_pct": 50}
    return run_with(table, rig=room.rig, out=tmp_path / "run", arm=True, report=False, **given)


@pytest.mark.parametrize("marked", ["both", "first", "second"])
def test_each_pulse_of_a_pair_has_its_row_whichever_the_stimulator_marks(marked, tmp_path):
    room = Room(settings=PAIRING)
    discharge = room.world.discharge

    def marking_one(moment, intensity_pct, **wiring):
        pair = room.world.stimulator.pair
        if pair and marked == ("second" if intensity_pct == pair.first_pct else "first"):
            wiring["trigger_out_s"] = 1e6
        return discharge(moment, intensity_pct, **wiring)

    room.world.discharge = marking_one
    run = run_pairs(room, tmp_path)
    assert run.summary["status"] == "completed", run.summary["reason"]
    rows = [event for event in run.events if event.trial_type == "pulse"]
    assert [row.intensity_pct for row in rows] == [pulse.intensity_pct for pulse in room.pulses]
    assert sorted(row.intensity_pct_mt for row in rows if row.delivered) == [80, 80, 120, 120, 120]
    true_s = [pulse.time_s for pulse in room.pulses]
    assert [row.host_time_s for row in rows] == pytest.approx(true_s, abs=0.001)
    assert (
        "2.5 ms apart, the first at 40 % output (80 % MT) and the second at" in room.hand.asked[0]
    )


def test_a_pair_that_never_comes_ends_the_run(tmp_path):
    run = run_pairs(Room(settings=PAIRING, faults=[{"kind": "misfire", "at_s": 0}]), tmp_path)
    assert run.summary["status"] == "aborted"
    assert not [e for e in run.events if e.delivered and e.trial_type == "pulse"]


def test_the_operator_lowers_both_pulses(tmp_path):
    room = Room(settings=PAIRING)
    remote = Remote()
    watch = at_times((1, lambda: remote.send(SetIntensity(60))))
    run_pairs(room, tmp_path, remote=remote, watch=watch)
    assert [pulse.intensity_pct for pulse in room.pulses] == [30] * 5


@pytest.mark.parametrize("hand_set", [False, True])
def test_a_stimulator_that_makes_no_pairs_refuses_before_the_run(hand_set, tmp_path):
    with pytest.raises(SafetyError, match="makes no pairs"):
        run_pairs(Room(hand_set=hand_set), tmp_path)
    assert not (tmp_path / "run").exists()
