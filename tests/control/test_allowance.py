"""The time allowed for a decision follows what the host needs."""

import pytest

from onphase.control.shell._allowance import TimeAllowance

QUIET = [0.0002] * 1000


def after(allowance, decisions_s):
    for took_s in decisions_s:
        allowance.note_decision(took_s)
        allowance.update()
    return allowance.seconds


def test_it_rises_with_slow_decisions_and_falls_below_the_rigs_value_with_quick_ones():
    allowance = TimeAllowance(0.001, QUIET)
    assert after(allowance, [0.0003] * 5) == 0.001
    assert after(allowance, [0.006] * 2) >= 0.006
    assert after(allowance, [0.0003] * 200) == pytest.approx(0.0005)


def test_late_wake_ups_raise_it_before_any_train():
    allowance = TimeAllowance(0.001, QUIET + [0.004] * 20)
    allowance.update()
    assert allowance.seconds == 0.004


def test_one_freak_does_not_set_it_and_many_only_up_to_a_limit():
    allowance = TimeAllowance(0.001, [*QUIET, 0.5])
    assert after(allowance, [0.0003, 0.2]) == 0.001
    assert after(allowance, [0.2] * 5) == 0.01


def test_in_virtual_time_it_is_never_less_than_the_rigs_value():
    assert after(TimeAllowance(0.001), [0.0003] * 300) == 0.001


def test_refusals_raise_it_even_if_the_host_was_in_time():
    allowance = TimeAllowance(0.001, QUIET)
    for _ in range(6):
        allowance.note_decision(0.0003)
        allowance.note_too_late()
        allowance.update()
    assert allowance.seconds > 0.002
