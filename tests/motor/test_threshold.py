"""Threshold hunts, against the simulator's truth."""

import json

import numpy as np
import pytest

import onphase
from onphase import analysis
from onphase.control import SetIntensity
from onphase.devices import InputError, SafetyError
from onphase.experiment._motor.hunt import STEP_PCT, Hunt
from onphase_sim._body.recruitment import draw_recruitment
from support.hand import AMPLIFIER, hand_rig
from support.remote import Remote, run_with
from support.room import Hand, Room
from support.small import at_times

WITH_A_HAND = {f"amplifier.{key}": value for key, value in AMPLIFIER.items()}
WITH_A_HAND |= {f"latency.{key}": value for key, value in hand_rig()["latency"].items()}
ARMED = {"arm": True, "report": False}


def hunt(tmp_path, rig, **settings):
    return run_with("threshold", rig=rig, out=tmp_path / "run", settings=settings, report=False)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    rig = hand_rig({"motor_threshold_pct": 62})
    out = tmp_path_factory.mktemp("hunt") / "run"
    return run_with("threshold", rig=rig, out=out, person="P1", report=False)


@pytest.mark.parametrize("method", ["likelihood", "approximation", "five-of-ten"])
def test_each_method_finds_thresholds_in_small_steps_under_its_ceiling(method):
    errors = []
    for number in range(8):
        person = draw_recruitment(number, "sd")
        random = np.random.default_rng(number)
        own = Hunt(method, 35, 100)
        answers = []
        while len(answers) < (150 if method == "five-of-ten" else 28):
            if (output := own.next_pct(answers)) is None:
                break
            assert output <= min(100, max([25, *(x for x, _ in answers)]) + STEP_PCT)
            answers.append((output, bool(person.draw_uv(output, random) >= 50)))
        errors.append(abs(own.conclude(answers).estimate_pct / person.threshold_pct - 1))
    assert np.median(errors) < 0.04


def test_the_truth_file_has_the_threshold_that_a_numbered_person_was_drawn(tmp_path):
    run = hunt(tmp_path, hand_rig({"id": 4}))
    true_pct = json.loads((run.path / "truth.json").read_text())["person"]["motor_threshold_pct"]
    assert run.summary["motor_threshold"]["estimate_pct"] == pytest.approx(true_pct, rel=0.08)


def test_a_hunt_gives_the_true_threshold_and_no_percent_of_it(found):
    threshold = found.summary["motor_threshold"]
    low, high = threshold["interval_pct"]
    assert threshold["estimate_pct"] == pytest.approx(62, rel=0.06)
    assert low < 62 < high < low + 12
    assert len(found.events) <= 30
    assert {event.intensity_pct_mt for event in found.events} == {None}


def test_the_analysis_gives_the_sizes_that_the_run_measured(found):
    rows = analysis.mep(found).tables["meps"]
    live = [event.values["mep_uv"] for event in found.events]
    assert [row["amplitude_uv"] for row in rows] == pytest.approx(live, abs=2)
    latencies_s = [row["latency_s"] for row in rows if row["response"]]
    assert np.median(latencies_s) == pytest.approx(0.0235, abs=0.001)


def test_a_stored_threshold_doses_only_the_same_person_coil_and_stimulator(found, tmp_path):
    block = {"site": "C3", "timing": "open-loop", "intensity_pct_mt": 120}

    def run(person="P1", rig=None, folder=found.path, **changes):
        protocol = {"calibration": {"duration_s": 1}, "blocks": [block | changes]}
        given = {"person": person, "motor_threshold": folder, "report": False}
        return run_with(protocol, rig=rig or hand_rig(), out=tmp_path / "run", **given)

    with pytest.raises(SafetyError, match="is that of P1, and this run is for P2"):
        run(person="P2")
    with pytest.raises(SafetyError, match="this run has the coil 'cone'"):
        run(coil="cone")
    with pytest.raises(SafetyError, match=r"'sim', and this run has the stimulator 'manual"):
        run(rig=hand_rig() | {"stimulator": {"driver": "manual", "min_interval_s": 1}})
    dosed = run()
    estimate_pct = found.summary["motor_threshold"]["estimate_pct"]
    assert dosed.events[0].intensity_pct == int(1.2 * estimate_pct)
    with pytest.raises(InputError, match="holds no motor threshold"):
        onphase.prepare({"blocks": [block]}, motor_threshold=dosed.path)


def test_with_no_response_at_the_ceiling_there_is_no_number(tmp_path):
    run = hunt(tmp_path, hand_rig({"motor_threshold_pct": 80}), **{"blocks.max_output_pct": 50.9})
    assert [event.intensity_pct for event in run.events] == [35, 45, 50, 50, 50, 50, 50]
    assert run.summary["motor_threshold"]["estimate_pct"] is None
    assert "no response up to the ceiling of 50 %" in run.summary["motor_threshold"]["reason"]


@pytest.mark.parametrize(
    ("rig", "why"),
    [
        (hand_rig(faults=[{"kind": "electrode-off", "channel": "FDI", "at_s": 1}]), "FDI is loose"),
        (hand_rig({"motor": {"contraction_uv": 30}}), "FDI is tense"),
    ],
)
def test_a_loose_electrode_or_a_tense_muscle_holds_fire(rig, why, tmp_path):
    run = hunt(tmp_path, rig, **{"scanning.limit_s": 1})
    assert run.summary["pulses"] == 0
    assert run.summary["motor_threshold"]["estimate_pct"] is None
    assert why in run.summary["motor_threshold"]["reason"]


def test_spoilt_trials_are_repeated_up_to_the_limit(tmp_path):
    class Spoiling(onphase.experiment.Measure):
        def measure(self, epoch):
            return {"spoilt": epoch.trial.condition == "bad"}

    block = {"trains": 4, "repeats": 3, "pause_s": 1, "timing": "open-loop"}
    block["conditions"] = [{"name": "good"}, {"name": "bad"}]
    protocol = {"calibration": {"duration_s": 1}, "blocks": [block]}
    run = run_with(protocol, rig=hand_rig(), out=tmp_path / "r", measure=Spoiling, report=False)
    assert sorted(event.condition for event in run.events) == ["bad"] * 5 + ["good"] * 2


def test_hardware_needs_a_ceiling_which_the_operator_sees(tmp_path):
    with pytest.raises(SafetyError, match="no ceiling"):
        run_with("threshold", rig=Room(settings=WITH_A_HAND).rig, out=tmp_path / "a", **ARMED)
    room = Room(Hand(answer=False), settings=WITH_A_HAND)
    settings = {"blocks.max_output_pct": 70}
    run_with("threshold", rig=room.rig, out=tmp_path / "b", settings=settings, **ARMED)
    assert "up to 30 × 1 pulse at up to 70 % output (the ceiling)" in room.hand.asked[0]
    assert not room.pulses


class Watcher(Hand):
    """Sees a twitch from 52 % on, and leaves after so many pulses."""

    stays_for = 1000

    async def request(self, question, kind):
        if "twitch" not in question:
            return await super().request(question, kind)
        self.can_answer = len(self.room.pulses) < self.stays_for
        return self.can_answer and self.room.pulses[-1].intensity_pct >= 52


BY_EYE = {"blocks.measure": "twitch", "blocks.max_output_pct": 70, "blocks.trains": 12}


def test_a_hand_set_stimulator_and_the_operators_eye_find_a_threshold(tmp_path):
    room = Room(Watcher(), hand_set=True)
    remote = Remote()
    watch = at_times((10, lambda: remote.send(SetIntensity(20))))
    given = {"settings": BY_EYE, "remote": remote, "watch": watch, **ARMED}
    run = run_with("threshold", rig=room.rig, out=tmp_path / "run", **given)
    assert run.summary["motor_threshold"]["estimate_pct"] == pytest.approx(51.5, abs=1.5)
    assert [p.intensity_pct for p in room.pulses] == [e.intensity_pct for e in run.events]


def test_silence_is_not_taken_for_no_twitch(tmp_path):
    hand = Watcher()
    hand.stays_for = 1
    room = Room(hand)
    run = run_with("threshold", rig=room.rig, out=tmp_path / "a", settings=BY_EYE, **ARMED)
    assert (len(room.pulses), room.armed) == (1, False)
    assert "Nobody was there" in run.summary["motor_threshold"]["reason"]
    rig = Room(Hand(present=False)).rig
    with pytest.raises(SafetyError, match="whether the muscle twitched"):
        run_with("threshold", rig=rig, settings=BY_EYE, confirmed=True, **ARMED)


@pytest.mark.parametrize(
    ("rig", "settings", "complaint"),
    [
        ("sim", {}, "has no EMG channel"),
        (hand_rig(), {"blocks.measure_options.muscles": "C3"}, "not known to be a muscle"),
        (hand_rig(), {"blocks.measure_options.response_window_s": [15, 50]}, "in seconds"),
        (hand_rig(), {"blocks.motor_threshold_pct": 50}, "motor threshold would have no effect"),
        (hand_rig(), {"blocks.max_output_pct": 0.7}, "max_output_pct"),
        (hand_rig(), {"blocks.pause_s": 3}, "under the limit of 5 s"),
        (hand_rig(), {"blocks.policy_options.method": "five-of-ten"}, "--trains 60"),
    ],
)
def test_mistakes_are_refused_before_the_run(rig, settings, complaint, tmp_path):
    with pytest.raises(onphase.OnphaseError, match=complaint):
        hunt(tmp_path, rig, **settings)
    assert not (tmp_path / "run").exists()


def test_a_channel_that_the_rig_calls_a_muscle_reaches_no_estimator(tmp_path):
    rig = hand_rig(electrodes={"bad": [{"channel": "CP5", "kind": "flat"}]})
    rig["channels"] = {"cp5": {"kind": "emg", "range_uv": 5000}}
    settings = {"calibration.duration_s": 12, "calibration.require_rhythm": False}
    settings["targeting.channels"] = "C3"
    run = run_with("rest", rig=rig, out=tmp_path / "a", settings=settings, report=False)
    assert run.summary["muscles"] == ["CP5", "FDI"]
    assert run.recording().kinds == ("eeg",) * 4 + ("emg",) * 2
    assert run.summary["calibration"]["bad_channels"] == []
    with pytest.raises(InputError, match="'CP5', which is a muscle"):
        run_with("rest", rig=rig, out=tmp_path / "b", settings={"targeting.channels": "CP5"})
