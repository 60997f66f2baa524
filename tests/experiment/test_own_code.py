"""A user's rule, policy and measure."""

import hashlib
import re
import time
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import onphase
from onphase.devices import OnphaseError, UsageError
from onphase.experiment import Envelope, Fire, Measure, Policy, Rule, Wait
from support.room import Room
from support.small import protocol, rig_table

SINGLE = {"pulses": 1, "pause_s": 1, "trains": 4}
SOURCE = """
from pathlib import Path
from onphase.experiment import Fire, Rule, Wait

Path(__file__).with_name("loaded").touch()

class Big(Rule):
    channel: str = "O1"
    over_uv: float = 10

    def decide(self, scan):
        swing = scan.signal(self.channel, 0.2).std()
        scan.log(swing_uv=swing)
        return Fire(values={"swing_uv": swing}) if swing > self.over_uv else Wait("small")
"""


@pytest.fixture
def run(tmp_path_factory):
    def run(block=(), rig=None, **arguments):
        table, out = protocol(**SINGLE | dict(block)), tmp_path_factory.mktemp("run")
        return onphase.run(table, rig=rig or rig_table(), out=out, report=False, **arguments)

    return run


@pytest.fixture
def files(cli):
    Path("study").mkdir()
    Path("study/mine.py").write_text(SOURCE)
    table = protocol(**SINGLE, rule="mine.py:Big", rule_options={"over_uv": 12})
    Path("study/p.toml").write_text(tomli_w.dumps(table))
    Path("rig.toml").write_text(tomli_w.dumps(rig_table()))
    return lambda *more: cli("run", "study/p.toml", "--rig", "rig.toml", "--out", "run", *more)


def test_a_rule_in_a_file_beside_its_protocol_runs_and_is_recorded(files):
    assert files().status == 0
    done = onphase.open_run("run")
    (code,) = done.summary["code"]
    assert code["sha256"] == hashlib.sha256(Path("study/mine.py").read_bytes()).hexdigest()
    assert (code["name"], code["options"]["over_uv"]) == ("Big", 12)
    o1 = done.recording().read()[:, 3].astype(float)
    for event in done.events:
        newest = round((event.decision_onset - event.data_age_s) * 250)
        assert event.values["swing_uv"] == pytest.approx(o1[newest - 49 : newest + 1].std())
        assert event.values["swing_uv"] > 12
    assert any(record["record"] == "values" for record in done.log())


def test_reading_a_run_never_loads_its_code(files, cli):
    files("--set", "blocks.timing=sync", "--calibration", 15)
    Path("study/loaded").unlink()
    Path("run/events.tsv").unlink()
    for command in (["repair"], ["info"], ["verify"], ["export", "--out", "x"], ["analyze", "tep"]):
        assert "Traceback" not in cli(*command, "run").err
    onphase.experiment.load_protocol("study/p.toml")
    assert not Path("study/loaded").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("blocks.rule=study/mine.py:Bug", "Did you mean 'Big'"),
        ("blocks.rule=study/mien.py:Big", "mien.py cannot be read"),
        ("blocks.rule=study/mine.py", "file.py:Class"),
        ("blocks.rule=study/mine.py:Path", "must derive from onphase.experiment.Rule"),
        ("blocks.rule=brust", "Did you mean 'burst'"),
        ("blocks.rule_options.over_vu=3", "Did you mean 'over_uv'"),
        ("blocks.rule_options.over_uv=big", "valid number"),
        ("blocks.rule_options.deadline_s=5", "deadline_s = 5"),
        ("blocks.policy_options.x=5", "names no policy"),
    ],
)
def test_a_mistake_in_naming_code_is_refused_before_the_run(files, setting, message):
    result = files("--set", setting)
    assert (result.status, message in result.err, Path("run").exists()) == (2, True, False)


def test_a_syntax_error_shows_its_line(files):
    Path("study/mine.py").write_text(SOURCE.replace("def decide(self, scan):", "def decide(self)"))
    assert re.search(r"mine\.py, line 11", files().err)


def test_a_rule_that_throws_disarms_and_shows_where(run):
    class Clumsy(Rule):
        uses_rhythm = False

        def decide(self, scan):
            return Fire() if scan.last_trigger_s < 0 else scan.signal("Cx")

    room = Room(real=())
    done = run(rig=room.rig, rule=Clumsy)
    line = Clumsy.decide.__code__.co_firstlineno + 1
    assert f"test_own_code.py, line {line}: There is no channel 'Cx'" in done.summary["reason"]
    assert "in decide" in done.summary["traceback"]
    assert (len(room.pulses), room.armed) == (1, False)


def test_a_rules_no_is_final_however_long_the_gate_has_waited(run):
    class Rarely(Rule):
        def decide(self, scan):
            aim = scan.aim()
            return aim if scan.now_s % 10 < 1.5 else Wait("not now")

    done = run({"timing": "sync", "kind": "dry", "trains": 6}, rule=Rarely())
    assert all(event.onset % 10 < 1.55 for event in done.events)
    assert done.summary["accuracy"]["n"] == 6


class Slow(Rule):
    """Its first three steps overrun, and would fire."""

    pause_s: float = 0.04
    uses_rhythm = False
    deadline_s = 0.02
    steps = 0

    def decide(self, scan):
        self.steps += 1
        if self.steps <= 3:
            time.sleep(self.pause_s)
        return Fire(values={"step": self.steps})


def test_in_virtual_time_a_slow_step_changes_nothing_and_is_noted(run):
    slow, quick = (run({"trains": 2}, rule=Slow(pause_s=each)) for each in (0.04, 0))
    assert slow.events == quick.events
    assert "2 steps of the rule took longer than its deadline_s" in slow.summary["notes"][0]


@pytest.mark.slow
def test_in_real_time_a_late_step_fires_nothing_and_a_hung_rule_is_disarmed(run, patient_limits):
    patient = {"limits": patient_limits, "latency.compute_s": 0.05, "loopback": {}}
    late = run({"trains": 1}, rule=Slow, realtime=True, settings=patient)
    assert min(event.values["step"] for event in late.events) >= 4
    assert "missed its deadline at" in late.summary["notes"][0]
    hung = run({"trains": 1}, rule=Slow(pause_s=30), realtime=True, settings=patient)
    assert re.search(r"has not returned for 2 s.*test_own_code.py, line", hung.summary["reason"])
    assert (hung.events, hung.summary["duration_s"] < 25) == ([], True)


def test_a_flood_of_logs_and_reasons_is_bounded(run):
    class Chatty(Rule):
        uses_rhythm = False

        def decide(self, scan):
            scan.log(now_s=scan.now_s)
            return Fire() if scan.now_s > 8 else Wait(f"{scan.now_s} " * 100)

    done = run({"trains": 1}, rule=Chatty)
    assert len(done.summary["holds"]) <= 41
    assert sum(record["record"] == "values" for record in done.log()) <= 20 * 6
    assert done.summary["notes"] == []


def test_a_rule_never_sees_a_pulses_artifact_or_a_gap(run):
    class Watchful(Rule):
        uses_rhythm = False
        largest = 0.0

        def decide(self, scan):
            self.largest = max(self.largest, np.ptp(scan.signal("F3", 2.0)))
            return Fire()

    rule = Watchful()
    done = run(rig=rig_table([{"kind": "gap", "at_s": 3, "duration_s": 0.1}]), rule=rule)
    assert np.diff([event.onset for event in done.events]).min() > 2.3
    assert 0 < rule.largest < 500 < np.ptp(done.recording().read()[:, 2])


class Artifact(Measure):
    window_s = (-0.02, 0.05)

    def measure(self, epoch):
        f3 = epoch.signal("F3")
        size = np.abs(f3 - f3[0])
        return {"size_uv": size.max(), "peak_s": epoch.times_s[size.argmax()], "tiny": 1e-9}


class Staircase(Policy):
    """Steps down until the measure is smaller than it was at first by a fifth."""

    def next(self, block, done):
        if not done:
            return block.trials[""]
        if done[-1].values["size_uv"] < 0.8 * done[0].values["size_uv"]:
            return None
        return done[-1].trial.at_intensity(done[-1].trial.stimulus.intensity_pct - 4)


def test_a_measure_feeds_a_policy_and_the_events(run):
    room = Room(settings={"simulation.artifacts.pulse_uv": 0})
    block = {"trains": 10, "motor_threshold_pct": 50}
    done = run(block, room.rig, arm=True, policy=Staircase, measure=Artifact)
    outputs = [pulse.intensity_pct for pulse in room.pulses]
    assert outputs == [50, 46, 42, 38][: len(outputs)] == [e.intensity_pct for e in done.events]
    assert 2 < len(outputs) < 5
    assert all(0 <= e.values["peak_s"] < 0.02 and e.values["tiny"] == 1e-9 for e in done.events)
    assert "up to 10 × 1 pulse at up to 50 % output" in room.hand.asked[0]
    assert [entry["role"] for entry in done.summary["code"]] == ["policy", "measure"]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda trial: trial.at_intensity(51), "outside its envelope"),
        (lambda trial: trial.at_intensity(0.5), "which is under 1 %"),
        (lambda trial: "next", "neither a Trial nor None"),
        (lambda trial: trial.at_phase(float("nan")), "makes no sense"),
    ],
)
def test_a_policy_that_strays_is_stopped_before_its_pulse(run, answer, reason):
    class Strays(Policy):
        def next(self, block, done):
            return answer(block.trials[""]) if done else block.trials[""]

    room = Room(real=())
    assert reason in run(rig=room.rig, policy=Strays).summary["reason"]
    assert (len(room.pulses), room.armed) == (1, False)


def test_a_policys_envelope_is_held_against_the_limits(run):
    class Greedy(Policy):
        def envelope(self, block):
            return Envelope([block.trials[""].at_intensity(85)], 5)

    with pytest.raises(OnphaseError, match="170 % MT"):
        run(policy=Greedy)


def test_a_value_cannot_overwrite_a_column(run):
    class Forger(Measure):
        def measure(self, epoch):
            return {"intensity_pct": 1}

    assert "'intensity_pct' cannot name a value" in run(measure=Forger).summary["reason"]
    with pytest.raises(UsageError, match="must derive"):
        run(rule=Forger)
