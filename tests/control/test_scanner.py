import math

import numpy as np
import pytest

from onphase.control.shell._own_code import RuleRunner
from onphase.control.shell._scanner import Scanner, Timing
from onphase.devices import Block, Placement
from onphase.experiment import OnPhase, Scanning, Trial
from onphase.phase import Aim, Hold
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
