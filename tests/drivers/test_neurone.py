import asyncio
import contextlib
import socket

import numpy as np
import pytest

from drivers.test_neurone_codec import LOOSE_SAMPLES, LOOSE_START, SAMPLES, START, TRIGGER
from emulators.harness import PATIENT, driver, joined, markers_in, ramp, read_until
from onphase.devices import (
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    UsageError,
)
from onphase.phase import FrontEnd
from onphase.phase._signal.front_end import Decimator
from onphase_drivers.codecs import neurone as codec


@contextlib.asynccontextmanager
async def scripted(*opening, **settings):
    """An open driver, and a way to send it datagrams. `opening` answers its first Join."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as unit:
        unit.bind(("127.0.0.1", 0))
        unit.settimeout(30)
        ends = {"listen_host": "127.0.0.1", "listen_port": 0, "unit_host": "127.0.0.1"}
        table = {"driver": "neurone", "unit_port": unit.getsockname()[1], "channels": ["C3", "EMG"]}
        neurone = driver("amplifier", table | ends | PATIENT["amplifier"] | settings)
        connecting = asyncio.create_task(neurone.__aenter__())
        join, host = await asyncio.to_thread(unit.recvfrom, 64)
        assert join == b"\x80\0\0\0"

        def send(*datagrams):
            for datagram in datagrams:
                unit.sendto(datagram, host)

        send(*opening)
        while not connecting.done() and "sfreq" in settings:
            await asyncio.wait([connecting], timeout=0.05)
            send(opening[-1])
        await connecting
        try:
            yield neurone, send
        finally:
            await neurone.__aexit__()


def samples(index, number=0, unit=0):
    return codec.encode(codec.Samples(number, index, 0, np.full((2, 3), [index % 99, 0, 0]), unit))


async def test_golden_stream_with_mixed_scales_negative_values_and_one_marker():
    async with scripted(b"", START, SAMPLES, TRIGGER, samples(2)) as (neurone, _):
        blocks = await read_until(neurone, 4)
    expected = [[100, -20], [838860.7, -167772.16]]
    np.testing.assert_allclose(joined(blocks)[:2], expected, rtol=1e-6)
    assert markers_in(blocks) == [(1, "A")]
    assert neurone.info.sfreq == 1000


@pytest.mark.parametrize("triggers", ["channel", "packets", "both"])
async def test_against_the_emulator_which_ignores_the_first_join(bench, triggers):
    unit = bench.add("neurone", ignored_joins=1, packet_rate_hz=250, triggers=triggers)
    neurone = bench.driver(unit)
    opening = asyncio.create_task(neurone.__aenter__())
    while unit._target is None:
        await asyncio.sleep(0.01)
    bench.feed(unit, 400, 40, [(405, "pulse"), (410, "dry")])
    await opening
    joins = unit.joins
    blocks = await read_until(neurone, 40)
    bench.call(unit._transmit, codec.End(440))
    with pytest.raises(DeviceUnavailableError, match="measurement was stopped"):
        await neurone.read()
    await neurone.__aexit__()
    np.testing.assert_allclose(joined(blocks), ramp(400, 40), rtol=1e-6)
    assert markers_in(blocks) == [(5, "A"), (10, "B")]
    assert unit.joins == joins >= 2


async def test_loss_wrap_reordering_and_damage():
    async with scripted(START, samples(100, 2**32 - 1)) as (neurone, send):
        send(samples(102, 0), samples(106, 2), samples(104, 1), samples(106, 2), START)
        send(samples(108, 3)[:-1], samples(110, 4))
        blocks = await read_until(neurone, 12)
    assert [(b.first_index, b.lost_before) for b in blocks if b.lost_before] == [(6, 2), (10, 2)]
    assert len(joined(blocks)) == 8


@pytest.mark.parametrize(
    ("datagram", "cause"),
    [
        (samples(0), "jumped by -"),
        (samples(2**60), r"jumped by \+"),
        (samples(50_002, unit=2), "several main units"),
        (LOOSE_START, "started again"),
    ],
    ids=["restart", "wild index", "second unit", "new start"],
)
async def test_a_stream_that_changes_ends_with_the_cause(datagram, cause):
    async with scripted(START, samples(50_000)) as (neurone, send):
        await neurone.read()
        send(datagram)
        with pytest.raises(DeviceProtocolError, match=cause) as error:
            await neurone.read()
    assert datagram[:8].hex(" ") in error.value.message


async def test_a_pulled_cable_is_a_timeout():
    async with scripted(START, SAMPLES) as (neurone, _):
        await neurone.read()
        neurone.silence_s, neurone._watchdog = 0.05, None
        with pytest.raises(DeviceTimeoutError, match="pulled network cable"):
            await neurone.read()


async def test_rate_and_scale_from_the_rig_file_when_no_start_comes():
    async with scripted(SAMPLES, sfreq=500, uv_per_count=[1, 2]) as (neurone, _):
        assert (await neurone.read()).samples[0].tolist() == [1000, -2000]
    assert neurone.info.sfreq == 500


async def test_a_start_without_types_needs_only_a_scale():
    channels = ["C3", "C4", "EMG"]
    async with scripted(LOOSE_START, LOOSE_SAMPLES, channels=channels, uv_per_count=1) as (one, _):
        assert (await one.read()).samples.tolist() == [[0x242D, 0x04F8, 0x0D5A]]


@pytest.mark.parametrize(
    ("opening", "settings", "error", "cause"),
    [
        ([], {"connect_timeout_s": 0.1}, DeviceTimeoutError, "target address"),
        ([SAMPLES], {"connect_timeout_s": 1}, DeviceTimeoutError, "no start packet"),
        ([START, SAMPLES], {"channels": ["C3"]}, UsageError, "sends 2 channels"),
        ([START, SAMPLES], {"sfreq": 5000}, UsageError, "1000 Hz, not at 5000"),
        ([START, SAMPLES], {"uv_per_count": [1]}, UsageError, "uv_per_count"),
        ([LOOSE_START, LOOSE_SAMPLES], {"channels": list("abc")}, UsageError, "give no scale"),
    ],
    ids=range(6),
)
async def test_each_failure_to_connect_names_its_cause(opening, settings, error, cause):
    with pytest.raises(error, match=cause):
        async with scripted(*opening, **settings):
            pass


async def test_a_port_that_is_taken_says_so():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        where = {"listen_host": "127.0.0.1", "listen_port": holder.getsockname()[1]}
        neurone = driver("amplifier", {"driver": "neurone", "channels": ["C3"], **where})
        with pytest.raises(DeviceUnavailableError, match="No other program may hold"):
            await neurone.__aenter__()


async def test_each_channel_has_its_own_range():
    async with scripted(START, SAMPLES) as (neurone, _):
        assert neurone.info.ranges_uv == pytest.approx((838860.8, 167772.16))
    async with scripted(START, SAMPLES, range_uv=9000, ranges_uv={"emg": 50}) as (neurone, _):
        assert (neurone.info.range_uv, neurone.info.ranges_uv) == (9000, (9000, 50))


async def test_an_ac_input_does_not_make_dc_inputs_count_as_clipped(bench):
    unit = bench.add("neurone", ac_channels="F3")
    bench.stream(unit)
    async with bench.driver(unit, ranges_uv={}) as neurone:
        info = neurone.info
    assert info.ranges_uv == pytest.approx((838860.8, 838860.8, 8388.608))
    decimator = Decimator(FrontEnd(), info.sfreq, 3, info.ranges_uv)
    decimator.push(np.tile(np.float32([15_000, 9_000, 8_388]), (500, 1)))
    assert np.isnan(decimator.take()).any(axis=0).tolist() == [False, False, True]


@pytest.mark.parametrize("said", [{}, {"trigger_channel": True}])
async def test_eeg_in_the_place_of_the_trigger_channel_is_refused(said):
    eeg = codec.encode(codec.Samples(0, 0, 0, np.array([[5, 7, 2], [6, 8, -314]])))
    with pytest.raises(UsageError, match="sends 3 channels of signal"):
        async with scripted(eeg, sfreq=500, uv_per_count=1, **said):
            pass


async def test_the_trigger_channel_can_be_set_and_a_guess_is_told():
    figures = {"sfreq": 500, "uv_per_count": 1}
    async with scripted(SAMPLES, **figures) as (neurone, _):
        await neurone.read()
        assert "trigger_channel = true" in neurone.context.operator.heard[0]
    with pytest.raises(UsageError, match="sends 3 channels, but"):
        async with scripted(SAMPLES, trigger_channel=False, **figures):
            pass
    with pytest.raises(UsageError, match="sends a trigger channel"):
        async with scripted(START, SAMPLES, trigger_channel=False):
            pass


async def test_what_is_no_stream_is_quoted():
    with pytest.raises(DeviceProtocolError, match=r"\[47 45 54\]"):
        async with scripted(b"GET", connect_timeout_s=1):
            pass
