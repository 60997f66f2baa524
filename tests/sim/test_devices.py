import asyncio
import csv
import json
import math

import numpy as np
import pytest

from onphase.devices import (
    DeviceError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    Outcome,
    Placement,
    RunNotes,
    Train,
    UsageError,
    load_rig,
)
from onphase_sim._world import World
from sim.sim_helpers import on_rig
from support.small import armed_at


def log_of(rig):
    return World.of(rig.context).log


async def ready(rig, intensity_pct=60):
    await rig.stimulator.set_intensity(intensity_pct)
    await rig.stimulator.arm()
    await rig.trigger.unlock()


def train(rig, count, interval_s, dry=False):
    return Train(rig.clock.now() + 0.05, tuple(n * interval_s for n in range(count)), dry)


def firing(count, interval_s, intensity_pct=60):
    async def scenario(rig):
        await ready(rig, intensity_pct)
        asked = train(rig, count, interval_s)
        return asked, await rig.trigger.emit(asked), await rig.stimulator.status()

    return scenario


def faults(*entries):
    return {"simulation.faults": list(entries)}


def test_arming_takes_its_time_and_nothing_fires_before_or_after():
    async def scenario(rig):
        await rig.trigger.unlock()
        await rig.trigger.emit(train(rig, 1, 0))
        began = rig.clock.now()
        arming = asyncio.create_task(rig.stimulator.arm())
        await rig.trigger.emit(train(rig, 1, 0))
        await arming
        took = rig.clock.now() - began
        await rig.trigger.emit(train(rig, 1, 0))
        await rig.stimulator.disarm()
        await rig.trigger.emit(train(rig, 1, 0))
        return took

    rig, took = on_rig(scenario, {"stimulator.arming_s": 0.9})
    log = log_of(rig)
    assert took == pytest.approx(0.91)
    assert [edge.reason for edge in log.idle_edges] == ["disarmed", "not charged", "disarmed"]
    assert [armed_at(log, pulse.edge_s) for pulse in log.pulses] == [True]
    assert not armed_at(log, log.idle_edges[-1].time_s)


@pytest.mark.parametrize(("intensity_pct", "fired"), [(50, 10), (100, 5)])
def test_pulses_asked_for_too_fast_are_missed(intensity_pct, fired):
    settings = {"stimulator.recharge_s": 0.15, "trigger.observes_pulses": True}
    rig, (_, edges, status) = on_rig(firing(10, 0.1, intensity_pct), settings)
    assert status.pulse_count == len(log_of(rig).pulses) == fired
    assert [edge.outcome for edge in edges].count(Outcome.OBSERVED) == fired
    assert [edge.outcome for edge in edges].count(Outcome.MISSED) == 10 - fired
    assert rig.stimulator.min_interval_s(intensity_pct) == 0.15 * (intensity_pct / 100) ** 2


def test_the_coil_heats_cuts_out_and_cools():
    async def scenario(rig):
        hot = (await firing(30, 0.1, 100)(rig))[2]
        with pytest.raises(DeviceError, match="too hot"):
            await rig.stimulator.arm()
        await rig.clock.sleep(300)
        await rig.stimulator.arm()
        return hot, await rig.stimulator.status()

    rig, (hot, cooled) = on_rig(scenario, {"stimulator.heating_c": 1.0})
    assert (hot.overheated, hot.armed, hot.pulse_count) == (True, False, 19)
    assert log_of(rig).arming[1].cause == "overheated"
    assert cooled.armed
    assert cooled.coil_temperature_c - 22 == pytest.approx(
        (hot.coil_temperature_c - 22) / math.e, rel=0.01
    )


def lags(settings, name="sim"):
    rig, (asked, edges, _) = on_rig(firing(400, 0.05, 30), settings, name)
    due = [asked.start + asked.offsets_s[e.position] for e in edges if e.at is not None]
    return rig, np.array([pulse.time_s for pulse in log_of(rig).pulses]) - due


def test_the_delays_of_the_trigger_path_add_up():
    delay = {"mean_s": 0.004, "sd_s": 0.0003}
    late = lags({"trigger.latency_s": 0.002, "stimulator.delay_s": delay})[1]
    assert late.mean() == pytest.approx(0.006, abs=5e-5)
    assert late.std() == pytest.approx(0.0003, rel=0.12)


@pytest.mark.parametrize(("name", "spread_s"), [("sim", 2.3e-5), ("sim-slow", 2e-3)])
def test_each_rig_tells_the_truth_about_its_trigger_path(name, spread_s):
    rig, late = lags({}, name)
    told = rig.config.latency.trigger_s + rig.config.latency.stimulator_s
    assert late.mean() == pytest.approx(told, abs=spread_s / 5)
    assert late.std() == pytest.approx(spread_s, rel=0.25)
    assert rig.trigger.info.device_timed == (name == "sim")


def test_a_host_that_wakes_late_refuses_the_edge():
    settings = {"trigger.timing": "host", "trigger.wake_s": 0.01}
    rig, (_, edges, _) = on_rig(firing(3, 0.1), settings)
    assert {edge.outcome for edge in edges} == {Outcome.REFUSED}
    assert not log_of(rig).pulses


def test_the_trigger_output_reaches_the_amplifier_and_other_listeners():
    async def scenario(rig):
        heard = []
        World.of(rig.context).on_trigger_out.append(heard.append)
        await firing(1, 0)(rig)
        await rig.trigger.emit(train(rig, 1, 0, dry=True))
        await rig.clock.sleep(0.1)
        return heard, (await rig.amplifier.read()).markers

    rig, (heard, markers) = on_rig(scenario, {"stimulator.trigger_out_s": 0.005})
    pulse, dry = log_of(rig).pulses
    assert heard == [pulse.time_s + 0.005]
    assert [marker.label for marker in markers] == ["pulse", "dry"]
    assert (markers[1].index - markers[0].index) / 1000 == (
        pytest.approx(dry.time_s - heard[0], abs=0.001)
    )


@pytest.mark.parametrize("timing", ["device", "host"])
def test_cancelling_stops_a_train(timing):
    async def scenario(rig):
        await ready(rig)
        emitting = asyncio.create_task(rig.trigger.emit(train(rig, 10, 0.1)))
        await rig.clock.sleep(0.3)
        await rig.trigger.cancel()
        return await emitting

    rig, edges = on_rig(scenario, {"trigger.timing": timing})
    assert [edge.outcome for edge in edges] == [Outcome.ACKNOWLEDGED] * 3 + [Outcome.CANCELLED] * 7
    assert len(log_of(rig).pulses) == 3


@pytest.mark.parametrize(
    ("fault", "reason"), [("overheat", "disarmed"), ("disarm", "disarmed"), ("misfire", "misfire")]
)
def test_a_stimulator_fault_stops_the_pulses_at_its_time(fault, reason):
    rig, (_, _, status) = on_rig(firing(20, 0.1), faults({"kind": fault, "at_s": 1.5}))
    log = log_of(rig)
    assert 1.4 < log.pulses[-1].time_s < 1.5 < log.idle_edges[0].time_s < 1.6
    assert log.idle_edges[0].reason == reason
    assert status.overheated == (fault == "overheat")
    assert armed_at(log, 1.51) == (fault == "misfire")


def test_an_unplugged_stimulator_stays_armed_and_still_fires():
    async def scenario(rig):
        await ready(rig)
        await rig.clock.sleep(1)
        await rig.trigger.emit(train(rig, 2, 0.1))
        with pytest.raises(DeviceUnavailableError, match="stimulator was unplugged"):
            await rig.stimulator.disarm()
        await rig.clock.sleep(5)

    unplug = {"kind": "unplug", "device": "stimulator", "at_s": 1, "duration_s": 3}
    log = log_of(on_rig(scenario, faults(unplug))[0])
    assert len(log.pulses) == 2
    assert log.arming[-1].time_s > 6


@pytest.mark.parametrize("timing", ["device", "host"])
def test_an_unplugged_trigger_fails_part_way_through_a_train(timing):
    async def scenario(rig):
        await ready(rig)
        edges = []
        with pytest.raises(DeviceUnavailableError):
            await rig.trigger.emit(train(rig, 10, 0.1), edges.append)
        await rig.clock.sleep(1)
        return [edge.outcome for edge in edges]

    unplug = {"kind": "unplug", "device": "trigger", "at_s": 1, "duration_s": 0.5}
    rig, outcomes = on_rig(
        scenario, faults(unplug) | {"trigger.timing": timing, "trigger.wake_s": 0}
    )
    assert outcomes == [Outcome.ACKNOWLEDGED] * 5 + [Outcome.UNKNOWN] * 5
    assert len(log_of(rig).pulses) == 5


def test_a_train_that_a_stalled_link_delivers_too_late_is_refused():
    stall = {"kind": "stall", "device": "trigger", "at_s": 2, "duration_s": 0.5}

    async def scenario(rig):
        await ready(rig)
        await rig.clock.sleep_until(2.1)
        return await rig.trigger.emit(train(rig, 2, 1.0))

    rig, edges = on_rig(scenario, faults(stall))
    assert [edge.outcome for edge in edges] == [Outcome.REFUSED] * 2
    assert not log_of(rig).pulses


@pytest.mark.parametrize("device", ["amplifier", "stimulator"])
def test_silence_becomes_a_timeout(device):
    async def scenario(rig):
        with pytest.raises(DeviceTimeoutError, match=device):
            while True:
                await (rig.amplifier.read() if device == "amplifier" else rig.stimulator.status())
        await rig.clock.sleep(10)

    on_rig(scenario, faults({"kind": "stall", "device": device, "at_s": 0.2, "duration_s": 5}))


def test_an_impossible_intensity_is_refused():
    with pytest.raises(UsageError, match="not 101"):
        on_rig(lambda rig: rig.stimulator.set_intensity(101))


def test_an_unknown_site_is_reported():
    async def scenario(rig):
        rig.stimulator.note_placement(Placement("hot spot", "coil", False))

    rig = on_rig(scenario)[0]
    assert "no site 'hot spot'" in rig.context.operator.heard[0]


def truthful(folder):
    async def scenario(rig):
        if "F3" in rig.amplifier.info.channels:
            rig.amplifier.follow_run(RunNotes(folder, {"F3": 1, "TP10": -1}, (6, 13)))
        await ready(rig)
        await rig.amplifier.read()
        await rig.trigger.emit(train(rig, 3, 0.1))
        await rig.clock.sleep(100)
        await rig.trigger.emit(train(rig, 1, 0, dry=True))
        rig.stimulator.note_placement(Placement("C3", "coil", True))
        await rig.clock.sleep(1)
        await rig.trigger.emit(train(rig, 1, 0))

    return scenario


def test_the_truth_is_written_even_for_samples_that_nobody_read(tmp_path):
    on_rig(truthful(tmp_path))
    with (tmp_path / "truth.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["trial_type"] for row in rows] == ["pulse"] * 3 + ["dry", "sham"]
    assert [row["reference_phase_deg"] == "n/a" for row in rows] == [
        False,
        True,
        True,
        False,
        False,
    ]
    assert all(0 <= float(row["oscillator_phase_deg"]) <= 360 for row in rows)
    assert float(rows[0]["data_age_s"]) == pytest.approx(0.054, abs=0.002)
    rest = json.loads((tmp_path / "truth.json").read_text())
    assert [change["armed"] for change in rest["arming"]] == [True, False]
    assert rest["person"]["response"]["preferred_phase_deg"] == 180


def test_a_truth_that_cannot_be_saved_is_reported(tmp_path):
    rig = on_rig(truthful(tmp_path / "missing"))[0]
    assert "The truth was not saved" in rig.context.operator.heard[0]


def test_the_stimulator_and_trigger_work_beside_a_replay(tmp_path, data_dir):
    file = data_dir / "eeg" / "eegmat" / "Subject00_1.edf"
    rig = on_rig(truthful(tmp_path), {"amplifier.file": str(file)}, "replay")[0]
    assert len(log_of(rig).pulses) == 5
    assert not list(tmp_path.iterdir())


def test_the_devices_give_the_same_eeg_on_the_wall_clock():
    async def scenario(rig):
        blocks = [await rig.amplifier.read()]
        while blocks[-1].next_index < 50:
            blocks.append(await rig.amplifier.read())
        assert blocks[-1].arrived_at <= rig.clock.now()
        return np.concatenate([block.samples for block in blocks])[:50]

    assert np.array_equal(on_rig(scenario, realtime=True)[1], on_rig(scenario)[1])


def test_every_built_in_rig_is_valid():
    rates = [load_rig(n).driver("amplifier")[1].sfreq for n in ("sim", "sim-10k", "sim-slow")]
    assert rates == [1000, 10_000, 500]
