import dataclasses
import re

import numpy as np
import pytest

import onphase
from onphase.devices import ClockMap, DeviceError, Rig, load_rig


def fed(drift_ppm, jitter_s, seconds=120, late=lambda taken: 0.0):
    """A map that has seen blocks of 10 ms, and the true time of the last sample."""
    random, mapping = np.random.default_rng(0), ClockMap(1000, latency_s=0.004)
    arrived = 0.0
    for index in range(9, seconds * 1000, 10):
        taken = 5000 + index / 1000 / (1 + drift_ppm * 1e-6)
        arrived = max(arrived, taken + 0.004 + random.exponential(jitter_s) + late(taken - 5000))
        mapping.observe(index, arrived)
    return mapping, index, taken


@pytest.mark.parametrize("drift_ppm", [0, 12, -340, 1200])
def test_offset_and_drift_are_found_through_jitter(drift_ppm):
    mapping, index, taken = fed(drift_ppm, jitter_s=0.003)
    assert mapping.drift_ppm == pytest.approx(drift_ppm, abs=1)
    assert mapping.time_of(index) == pytest.approx(taken, abs=5e-5)
    assert mapping.index_at(mapping.time_of(index + 7.5)) == pytest.approx(index + 7.5)
    assert mapping.steps_s == []


def test_late_blocks_do_not_move_it():
    mapping, index, taken = fed(50, 0.001, late=lambda t: 0.3 * (t % 5 > 2))
    assert mapping.time_of(index) == pytest.approx(taken, abs=5e-5)
    assert mapping.steps_s == []


@pytest.mark.parametrize("step_s", [0.01, -0.003 - 1e-3])
def test_a_step_is_reported_and_not_taken_for_drift(step_s):
    mapping, index, taken = fed(50, 0.0005, late=lambda t: step_s * (t > 70))
    assert mapping.steps_s == [pytest.approx(step_s, abs=1e-4)]
    assert mapping.drift_ppm == pytest.approx(50, abs=2)
    assert mapping.time_of(index) == pytest.approx(taken + step_s, abs=1e-4)


def feed(clock_map, true_hz, seconds, delay_s=lambda at: 0.0, block=5, jitter_s=0.005, seed=0):
    jitter = np.random.default_rng(seed)
    arrived_at = 0.0
    for index in range(block, round(true_hz * seconds), block):
        due = index / true_hz
        arrived_at = max(arrived_at, due + delay_s(due) + jitter.exponential(jitter_s))
        clock_map.observe(index, arrived_at)


@pytest.mark.parametrize(
    ("declared", "true", "within_s"),
    [(200, 256, 6), (200, 110, 13), (500, 2000, 2), (500, 512, 8), (1000, 990, 20), (500, 503, 62)],
)
def test_a_wrong_rate_is_an_error_that_names_both(declared, true, within_s):
    with pytest.raises(DeviceError, match=f"declares {declared} Hz") as error:
        feed(ClockMap(declared), true, within_s)
    told = float(re.search(r"about ([\d.]+)", str(error.value))[1])
    assert told == pytest.approx(true, abs=abs(true - declared) / 5)


@pytest.mark.parametrize(
    "delay_s",
    [
        lambda at: 0.004 * at,
        lambda at: 0.5 * (at > 20),
        lambda at: max(0.0, 20 - at),
        lambda at: max(0.0, 0.99 * (40 - at)) * (at > 30),
        lambda at: 0.2 * (at % 3 < 1),
    ],
    ids=["drift", "step", "backlog at the start", "long stall", "stalls"],
)
def test_a_late_stream_is_not_taken_for_a_wrong_rate(delay_s):
    clock_map = ClockMap(250)
    feed(clock_map, 250, 130, delay_s)
    assert abs(clock_map.drift_ppm) <= 5030


def test_much_jitter_is_not_taken_for_a_wrong_rate_and_hides_none():
    for seed in range(8):
        feed(ClockMap(250), 250, 200, jitter_s=0.1, seed=seed)
    with pytest.raises(DeviceError, match="declares 250 Hz"):
        feed(ClockMap(250), 256, 70, jitter_s=0.1)


def test_a_run_ends_on_a_wrong_rate_before_it_has_calibrated(tmp_path):
    rig = Rig.build(load_rig("sim", {"amplifier.sfreq": 1280}))
    opening = rig.amplifier._open

    async def open_and_declare_less():
        await opening()
        rig.amplifier.info = dataclasses.replace(rig.amplifier.info, sfreq=1000.0)

    rig.amplifier._open = open_and_declare_less
    run = onphase.run("accuracy", rig=rig, out=tmp_path, report=False)
    assert (run.summary["status"], run.events) == ("aborted", [])
    assert re.search(r"declares 1000 Hz, but delivers about 12[78]\d", run.summary["reason"])
