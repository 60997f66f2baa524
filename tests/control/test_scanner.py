import math
from unittest import mock

import numpy as np
import pytest

import onphase
from onphase.control.shell._amplitudes import Amplitudes
from onphase.control.shell._ending import with_scans
from onphase.control.shell._own_code import RuleRunner
from onphase.control.shell._realtime import Durations
from onphase.control.shell._scanner import LATE_RULE, Scanner, Timing
from onphase.devices import Block, OnphaseError, Placement
from onphase.experiment import AmplitudeWindow, Fire, OnPhase, Rule, Scanning, Trial
from onphase.phase import Aim, Hold
from onphase.recording.entries import End
from onphase.safety import Stimulus

TIMING = Timing(block_s=0.002, lead_s=0.002, recovery_s=0.02, max_data_age_s=0.1)
TRIAL = Trial(Stimulus("dry", (0.0,), 50, Placement("F3", "active", False)), OnPhase())


class Metronome:
    """A tracker for which the target comes at a known time after the first sample."""

    def __init__(self, target_at):
        self.target_at, self.pushed, self.interrupts, self.triggers = target_at, 0, 0, 0

    def push(self, samples):
        self.pushed += len(samples)

    def interrupt(self):
        self.interrupts += 1

    def delay_cost_deg(self, seconds):
        return 0.0

    def count_trigger(self):
        self.triggers += 1

    def aim(self, target_rad, earliest_s, latest_s, **options):
        delay = self.target_at - (self.pushed - 1) / 1000
        return Aim(delay, 10.0, 5.0) if earliest_s <= delay <= latest_s else Hold.NOT_DUE


def scanner_of(tracker, **scanning):
    scanner = Scanner(1000, Scanning(**scanning), None, RuleRunner(), print)
    scanner.start(TIMING, tracker)
    return scanner


def block(number, length=2):
    return Block(np.zeros((length, 1), np.float32), length * number, 0.0)


def first_decision(scanner, age_s=0.003):
    scanner.begin(TRIAL, 0.0, -math.inf)
    for number in range(500):
        newest_at = (2 * number + 1) / 1000
        if decision := scanner.feed(block(number), newest_at, newest_at + age_s):
            return decision, newest_at
    return None


def test_late_commit_decides_on_the_last_block_that_can_make_it():
    tracker = Metronome(0.5)
    scanner = scanner_of(tracker)
    decision, newest_at = first_decision(scanner)
    assert decision.pulse_at == pytest.approx(0.5)
    assert 0.005 - 1e-9 <= 0.5 - newest_at < 0.01
    assert (decision.amplitude_uv, tracker.triggers, scanner.scanning) == (5.0, 1, False)


def test_early_commit_looks_no_further_than_123_ms():
    _, newest_at = first_decision(scanner_of(Metronome(0.5), commit="early"))
    assert 0.12 < 0.5 - newest_at <= 0.123 + 1e-9


def test_stale_data_holds_fire():
    scanner = scanner_of(Metronome(0.5))
    assert first_decision(scanner, age_s=0.11) is None
    assert scanner.holds == {"stale data": 500}


@pytest.mark.parametrize("delay_s", [-0.01, 0.05, 0.5, math.nan])
def test_a_forecast_outside_the_window_is_not_believed(delay_s):
    tracker = Metronome(0.5)
    tracker.aim = lambda *window, **options: Aim(delay_s, 1.0, 5.0)
    assert first_decision(scanner_of(tracker)) is None


def test_nothing_is_decided_outside_a_scan():
    assert scanner_of(Metronome(0.007)).feed(block(0), 0.001, 0.004) is None


def test_a_train_and_its_aftermath_are_kept_from_the_estimator():
    tracker = Metronome(0)
    scanner = scanner_of(tracker)
    scanner.expect_pulses(0.1, 0.4)
    scanner.feed(block(0, 1000), 0.9995, 1.0)
    assert (tracker.interrupts, tracker.pushed) == (1, 280)


def test_blocks_that_come_while_a_late_step_still_reads_are_kept_for_afterwards():
    class Late(RuleRunner):
        busy = False

        def step(self, rule, scan):
            self.busy = True

    runner, tracker = Late(), Metronome(0.5)
    scanner = Scanner(1000, Scanning(), None, runner, print)
    scanner.start(TIMING, tracker)
    scanner.begin(Trial(TRIAL.stimulus, Answering()), 0.0, -math.inf)
    assert [scanner.feed(block(number), 0.0, 0.0) for number in range(3)] == [None] * 3
    assert tracker.pushed == 2
    runner.busy = False
    scanner.feed(block(3), 0.0, 0.0)
    assert tracker.pushed == 8
    end = with_scans(End("completed"), scanner, Durations(), journal := mock.Mock())
    assert end.holds == {LATE_RULE: 2}
    assert "missed its deadline at 2 steps" in journal.note.call_args.args[0]


class Answering(Rule):
    answer: object = None

    def decide(self, scan):
        return self.answer


def step_of(answer):
    scanner = scanner_of(None)
    scanner.begin(Trial(TRIAL.stimulus, Answering(answer=answer)), 0.0, -math.inf)
    return scanner.feed(block(0), 0.0, 0.0), scanner.holds


@pytest.mark.parametrize("delay_s", [0.0, 60.0, math.nan])
def test_a_rule_cannot_fire_too_soon_or_beyond_its_horizon(delay_s):
    assert step_of(Fire(delay_s)) == (None, {"forecast out of range": 1})


@pytest.mark.parametrize(
    ("answer", "message"),
    [(Fire("soon"), "returned Fire"), (Fire(values={"size": "big"}), "Answering failed")],
)
def test_an_answer_that_is_no_number_names_the_rule(answer, message):
    with pytest.raises(OnphaseError, match=message):
        step_of(answer)


def test_an_amplitude_window_holds_fire_until_it_can_judge():
    amplitudes, upper_half = Amplitudes(), AmplitudeWindow(min_percentile=50)
    assert amplitudes.objection(AmplitudeWindow(min_uv=1), None) == "amplitude unknown"
    assert amplitudes.objection(upper_half, 100) == Hold.WARMING_UP
    for amplitude_uv in range(20):
        amplitudes.add(amplitude_uv)
    assert [amplitudes.objection(upper_half, each) for each in (9, 10)] == [
        "amplitude too low",
        None,
    ]


def test_reading_the_blocks_that_cannot_matter_as_one_changes_no_trigger(tmp_path, monkeypatch):
    def run(name):
        settings = {"calibration.duration_s": 20, "blocks.trains": 12}
        done = onphase.run("accuracy", out=tmp_path / name, settings=settings, report=False)
        return [event.onset for event in done.events], done.summary["holds"][Hold.NOT_DUE]

    onsets, steps = run("as one")
    monkeypatch.setattr(Scanner, "quiet_s", 0.0)
    every_onset, every_step = run("one by one")
    assert onsets == pytest.approx(every_onset, abs=2e-5)
    assert steps < every_step / 2
