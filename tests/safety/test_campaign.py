import pytest

from onphase.control.engine._engine import Engine
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._requests import OperatorRequests
from onphase.recording import entries
from onphase.safety import Agreement, Dose, Supervisor
from onphase.safety._aimed import AimedTrain
from support.campaign import run_case
from support.campaign.draw import AIMED, HUNTS, PAIRS
from support.campaign.judges import JUDGES


def violations(seeds):
    verdicts = [run_case(seed) for seed in seeds]
    assert sum(verdict.pulses for verdict in verdicts) > 3 * len(seeds)
    return [f"case {v.seed}: {text}" for v in verdicts for text in v.violations]


def test_a_few_random_faults_break_no_invariant():
    assert violations(range(30)) == []


def test_a_clock_that_jumps_in_theta_burst_makes_no_cancelled_pulse_an_observed_one():
    assert violations([5886]) == []


@pytest.mark.slow
def test_hundreds_of_random_faults_break_no_invariant():
    assert violations(range(30, 400)) == []


@pytest.mark.slow
def test_a_hunt_beyond_its_ceiling_would_be_noticed(monkeypatch):
    monkeypatch.setattr("onphase.safety.Allowance.covers", lambda *_: True)
    found = (text for seed in HUNTS[1:100:2] for text in run_case(seed).violations)
    assert any("in a hunt" in text for text in found)


async def nothing(*arguments):
    pass


async def yes(*arguments):
    return True


def never_pause(engine, remark, question, now):
    engine.paused = False


def only_stop_scanning(engine, remark, question, now):
    engine._interrupt(now)


def stall_in_the_first_train(random, start_s):
    at_s = start_s + random.uniform(0.5, 1.5)
    return {"kind": "stall", "device": "amplifier", "at_s": at_s, "duration_s": 1.8}


@pytest.mark.slow
def test_a_stream_that_stalls_in_a_train_breaks_no_invariant(monkeypatch):
    monkeypatch.setattr("support.campaign.draw._fault", stall_in_the_first_train)
    assert violations(range(60)) == []


def forget_outcomes(ledger, pulse):
    ledger._journal.log(entries.Withdrawn(pulse.intent.train))


def take_for_unasked(ledger, onset, label):
    ledger._note_unasked(onset, label)


async def as_the_run_likes(aimed, first, last_at):
    return aimed._train.start + aimed._train.offsets_s[first] + 0.1 * (-1) ** first


def wished_intensity(view):
    return view.progress and view.progress.next_intensity_pct


# For each judge, a way to break the product that it must notice.
SABOTAGE = {
    "shown": [("onphase.views.RunView", "intensity_pct", property(wished_intensity))],
    "disarmed": [(Engine, "_disarm_and_interrupt", never_pause)],
    "paused": [(Engine, "_disarm_and_interrupt", only_stop_scanning)],
    "agreed": [
        (Agreement, "find", lambda *_: 0),
        ("onphase.experiment._experiment.PlannedBlock", "require_within_envelope", lambda *_: None),
    ],
    "asked": [("onphase.study._context.StudyContext", "threshold", lambda _: None)],
    "lowered": [(Engine, "_set_intensity", lambda *_: None)],
    "unasked": [(Ledger, "check_unasked", lambda _: None)],
    "limit": [(Dose, "_refuse", lambda *_: None)],
    "pair": [(Dose, "_refuse", lambda *_: None)],
    "spacing": [(AimedTrain, "_start_of", as_the_run_likes)],
    "stale": [
        (Supervisor, "objection", lambda *_: None),
        ("support.campaign.draw", "_fault", stall_in_the_first_train),
        ("onphase.control.shell._watchdog.Watchdog", "check_stream", nothing),
    ],
    "coil": [(Supervisor, "end_train", nothing)],
    "armed": [
        (Supervisor, "_disarm_stimulator", nothing),
        ("onphase.devices.Rig", "_disarm", nothing),
    ],
    "record": [(Ledger, "_log", forget_outcomes)],
    "label": [(OperatorRequests, "ask", yes), (OperatorRequests, "request", yes)],
    "needless": [(Ledger, "_match", take_for_unasked)],
}


@pytest.mark.parametrize(
    ("name", "broken", "words"),
    [
        ("arming", lambda *_: "DISARMED", "DISARMED at"),
        ("arming", lambda *_: "ARMED", ": ARMED at"),
    ],
)
def test_a_wrong_header_would_be_noticed(monkeypatch, name, broken, words):
    monkeypatch.setattr(f"onphase.views.RunView.{name}", broken)
    assert any(words in text for seed in range(30) for text in run_case(seed).violations)


def test_a_wrong_count_would_be_noticed(monkeypatch):
    stuck = property(lambda _: 0, lambda *_: None)
    monkeypatch.setattr("onphase.views.RunView.pulses", stuck, raising=False)
    assert any("0 pulses at" in text for seed in range(30) for text in run_case(seed).violations)


@pytest.mark.slow
@pytest.mark.parametrize("judge", JUDGES)
def test_each_judge_can_fail(judge, monkeypatch):
    for owner, name, broken in SABOTAGE[judge]:
        if isinstance(owner, str):
            monkeypatch.setattr(f"{owner}.{name}", broken)
        else:
            monkeypatch.setattr(owner, name, broken)
    seeds = {"pair": PAIRS[:200], "spacing": AIMED[:50]}.get(judge, range(600))
    found = (text for seed in seeds for text in run_case(seed).violations)
    assert any(text.startswith(f"{judge}: ") for text in found)
