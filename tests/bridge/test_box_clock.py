"""Clock synchronisation against planted clocks and links."""

import numpy as np
import pytest

from onphase_bridge._box_clock import BoxClock
from onphase_bridge.protocol import unwrap

LINKS = {
    "exponential": lambda r, n: 0.0002 + r.exponential(0.001, (2, n)),
    "usb frames": lambda r, n: 0.0001 + r.uniform(0, 0.001, (2, n)),
    "ftdi timer": lambda r, n: 0.0001 + r.uniform(0, [[0.001], [0.016]], (2, n)),
    "stalls": lambda r, n: 0.0002 + r.exponential(0.0005, (2, n)) + 0.2 * (r.random((2, n)) < 0.3),
    "lopsided": lambda r, n: np.array([[0.0001], [0.0021]]) + r.exponential(0.0002, (2, n)),
}


def follow(link, drift, jump_s=0.0):
    """Each error and stated uncertainty, half a second ahead, over two minutes."""
    clock, errors, bounds = BoxClock(), [], []
    ups, downs = LINKS[link](np.random.default_rng(1), 1200)
    for n, (up, down) in enumerate(zip(ups, downs, strict=True)):
        now, zero = 86_400 + n * 0.1, 86_000 + jump_s * (n > 600)
        clock.observe(round((now - zero) * (1 + drift) * 2e6), now - up, now + down)
        if n > 150:
            errors.append(zero + clock.ticks_at(now + 0.5) / 2e6 / (1 + drift) - now - 0.5)
            bounds.append(clock.uncertainty_s(now + 0.5))
    return clock, np.abs(errors), np.array(bounds)


@pytest.mark.parametrize("drift", [-0.005, 0.0, 0.005])
@pytest.mark.parametrize("link", ["exponential", "usb frames", "stalls"])
def test_offset_and_drift_are_found(link, drift):
    clock, errors, bounds = follow(link, drift)
    assert errors.max() < 100e-6
    assert clock.drift_ppm == pytest.approx(drift * 1e6, abs=10)
    assert (errors < bounds).all() and bounds.max() < 500e-6
    assert clock.ticks_at(clock.time_of(123_456_789)) == 123_456_789


@pytest.mark.parametrize("link", ["lopsided", "ftdi timer"])
def test_the_uncertainty_covers_a_link_that_is_slower_one_way(link):
    _, errors, bounds = follow(link, 0.005)
    assert np.mean(errors < bounds) >= 0.99
    assert np.median(bounds) < 0.0013


@pytest.mark.parametrize("jump_s", [-0.05, 0.05])
def test_a_jump_of_the_hosts_clock_is_never_passed_off_as_certain(jump_s):
    _, errors, bounds = follow("exponential", 0.0, jump_s)
    assert errors.max() > 0.01 and errors[-300:].max() < 100e-6
    assert (bounds[errors > 0.003] > 0.003).all()


def test_unwrapping_takes_the_nearest():
    assert [unwrap(value, 3 * 256 - 2, 256) for value in (250, 254, 3)] == [762, 766, 771]
