import asyncio
import socket
import struct

import numpy as np
import pytest

from emulators.harness import driver, joined, markers_in, ramp, read_until, wait_until
from onphase.devices import (
    ClockMap,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    ScriptedOperator,
)
from onphase_drivers.codecs import rda as codec


def set_monitoring(bench, recorder, is_on):
    """Press Recorder's start or stop button. While it is off, a new client gets a keep-alive."""
    if is_on:
        del recorder._state
        message = recorder._state()
    else:
        off = codec.encode(codec.Other(codec.Kind.NEW_STATE, bytes(4)))
        recorder._state = lambda: off + codec.encode(codec.Other(codec.Kind.KEEP_ALIVE))
        message = off + codec.encode(codec.Stop())
    bench.call(recorder._broadcast, message)


def send(bench, recorder, *messages):
    data = b"".join(m if isinstance(m, bytes) else codec.encode(m) for m in messages)
    bench.call(recorder._broadcast, data)


def block(number, points=10):
    return codec.Data(number, np.ones((points, 3), np.float32))


@pytest.mark.parametrize("format", ["float32", "int16"])
async def test_samples_are_scaled_and_markers_tied_to_them(bench, format):
    recorder = bench.add("rda", format=format)
    async with bench.driver(recorder) as rda:
        bench.feed(recorder, 0, 47, [(25, "pulse")])
        bench.feed(recorder, 47, 53, [(38, "dry")])
        blocks = await read_until(rda, 100)
    assert (rda.info.channels, rda.info.sfreq) == (("Fp1", "F7", "F3"), 1000)
    np.testing.assert_array_equal(joined(blocks), ramp(0, 100))
    assert markers_in(blocks) == [(25, "S  1"), (38, "S  2")]


async def test_a_burst_loses_nothing_while_the_loop_is_blocked_and_shows_its_age(bench):
    recorder = bench.add("rda")
    async with bench.driver(recorder) as rda:
        bench.feed(recorder, 0, 20)
        first = await rda.read()
        clock_map = ClockMap(1000)
        clock_map.observe(19, first.arrived_at)
        await asyncio.sleep(0.25)
        bench.feed(recorder, 20, 100)
        wait_until(lambda: rda._next_index == 120)
        late = await rda.read()
    np.testing.assert_array_equal(late.samples, ramp(20, 100))
    assert late.arrived_at - clock_map.time_of(119) >= 0.15


async def test_a_reader_that_falls_far_behind_is_told_what_it_lost(bench):
    recorder = bench.add("rda")
    rda = bench.driver(recorder)
    rda.buffer_s = 0.1
    async with rda:
        bench.feed(recorder, 0, 1000)
        wait_until(lambda: rda._next_index == 1000)
        assert rda._inbox_samples == 100
        newest = await rda.read()
    assert (newest.lost_before, newest.first_index, len(newest.samples)) == (900, 900, 100)


async def test_overflow_wrap_and_damage_show_as_gaps(bench):
    recorder = bench.add("rda")
    async with bench.driver(recorder) as rda:
        damaged = codec.Other(4, struct.pack("<3I", 4, 10, 0))
        keep_alive = codec.Other(10_000)
        send(bench, recorder, block(2**32 - 1), keep_alive, block(0), block(3), b"junk", damaged)
        send(bench, recorder, block(5))
        blocks = await read_until(rda, 70)
    assert [(b.first_index, b.lost_before) for b in blocks if b.lost_before] == [(40, 20), (60, 10)]


async def test_a_wild_block_number_is_no_huge_gap(bench):
    recorder = bench.add("rda")
    async with bench.driver(recorder) as rda:
        send(bench, recorder, block(1), block(2**31))
        assert (await read_until(rda, 20))[-1].lost_before == 1


async def test_stop_then_start_on_one_connection(bench):
    recorder = bench.add("rda")
    async with bench.driver(recorder) as rda:
        bench.feed(recorder, 0, 40)
        await read_until(rda, 40)
        set_monitoring(bench, recorder, False)
        wait_until(lambda: "stopped" in rda.silence_hint)
        rda.silence_s, rda._watchdog = 0.1, None
        with pytest.raises(DeviceTimeoutError, match="stopped in Recorder"):
            await rda.read()
        rda.silence_s = 30
        set_monitoring(bench, recorder, True)
        send(bench, recorder, block(1))  # Its block numbers start again.
        assert (await rda.read()).lost_before >= 70
        send(bench, recorder, codec.Start(("Cz",), 500, (1.0,)))
        with pytest.raises(DeviceProtocolError, match="other channels"):
            await rda.read()


async def test_keep_alives_before_the_start_and_channels_that_are_no_voltages(bench):
    recorder = bench.add("rda")
    set_monitoring(bench, recorder, False)
    operator = ScriptedOperator()
    rda = bench.driver(recorder, operator)
    opening = asyncio.create_task(rda.__aenter__())
    while not recorder.server.clients:
        await asyncio.sleep(0.06)
    texts = "Fp1\0F7\0F3\0µV\0mg\0mV\0".encode("utf-16-le")
    info = struct.pack("<dId3d", 1.0, 3, 1000.0, 0.5, 0.5, 0.5) + texts
    send(bench, recorder, codec.Other(100_000, bytes(18)), codec.Other(9, info))
    set_monitoring(bench, recorder, True)
    await opening
    send(bench, recorder, block(1))
    samples = (await rda.read()).samples
    await rda.__aexit__()
    assert rda.info.channels == ("Fp1", "F3")
    assert samples[0].tolist() == [0.5, 500]
    assert "F7" in operator.heard[0]


async def test_each_failure_to_connect_names_its_cause(bench):
    recorder = bench.add("rda")
    set_monitoring(bench, recorder, False)
    with pytest.raises(DeviceTimeoutError, match="Start monitoring"):
        await bench.driver(recorder, connect_timeout_s=0.1).__aenter__()
    wait_until(lambda: not recorder.server.clients)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        table = {"driver": "rda", "host": "127.0.0.1", "port": deaf.getsockname()[1]}
        with pytest.raises(DeviceUnavailableError, match="Remote Data Access enabled"):
            await driver("amplifier", table).__aenter__()


async def test_a_recorder_that_quits_ends_the_stream_after_its_last_samples(bench):
    recorder = bench.add("rda")
    async with bench.driver(recorder) as rda:
        bench.feed(recorder, 0, 20)
        bench.wait(recorder.stop())
        assert len((await rda.read()).samples) == 20
        with pytest.raises(DeviceUnavailableError, match="closed the connection"):
            await rda.read()
