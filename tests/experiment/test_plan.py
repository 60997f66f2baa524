"""What planning refuses of a protocol, and of the code that it names."""

import dataclasses

import pytest

from onphase.devices import SafetyError, UsageError
from onphase.experiment import Fire, Measure, OwnParts, Rule, load_protocol
from support.small import planned_blocks


class Eager(Rule):
    def decide(self, scan):
        return Fire()


def plan(own=None, **block):
    protocol = load_protocol({"blocks": [{"motor_threshold_pct": 50, **block}]})
    return planned_blocks(protocol, own=own)[0]


def test_bursts_that_run_into_one_another_are_refused():
    with pytest.raises(UsageError, match="run into one another"):
        plan(pulses=6, burst_pulses=3, burst_hz=10, frequency_hz=5)


def test_a_policy_cannot_bring_in_a_rule_that_it_did_not_declare():
    block = plan()
    (trial,) = block.envelope.trials
    block.require_within_envelope(trial)
    with pytest.raises(SafetyError, match="has a rule that is neither"):
        block.require_within_envelope(dataclasses.replace(trial, rule=Eager()))


def test_a_measures_window_in_milliseconds_is_refused():
    class Long(Measure):
        window_s: tuple[float, float] = (15, 50)

        def measure(self, epoch):
            return {}

    with pytest.raises(UsageError, match="epoch would last 35 s"):
        plan(OwnParts(measure=Long))


@pytest.mark.parametrize("role", ["rule", "policy", "measure"])
def test_options_for_code_that_is_not_named_are_refused(role):
    with pytest.raises(UsageError, match=f"names no {role}"):
        plan(**{f"{role}_options": {"factor": 2}})


def test_a_rules_deadline_in_milliseconds_is_refused():
    class Patient(Eager):
        deadline_s: float = 5

    with pytest.raises(UsageError, match="deadline_s = 5"):
        plan(OwnParts(rule=Patient))


def test_a_hunt_with_no_measure_is_refused():
    with pytest.raises(UsageError, match="needs measure"):
        plan(policy="threshold", motor_threshold_pct=None)
