import asyncio
import contextlib
import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers.streams import mutated
from emulators.harness import driver, joined, markers_in, ramp, read_until
from onphase.devices import DeviceProtocolError, DeviceTimeoutError
from onphase_drivers.codecs import turbolink as codec

# Written by hand from the layout: sample 258 with trigger bit 1, AUX 1 at 1.0 and AUX 8 at 0.5,
# and the EEG at 100 and -2.5.
GOLDEN = bytes.fromhex(
    "50000000 02010000 02000000 0000803f" + "00000000" * 6 + "0000003f 0000c842 000020c0"
)
BIG_ENDIAN = b"".join(GOLDEN[at : at + 4][::-1] for at in range(0, len(GOLDEN), 4))
TABLE = {"driver": "turbolink", "listen_host": "127.0.0.1", "channels": ["C3", "Cz"], "sfreq": 1000}


def packet(counter, bits=0):
    return codec.encode(codec.Sample(counter % 2**32, bits, np.full(10, counter % 99, np.float32)))


@contextlib.asynccontextmanager
async def opened(bench, first, **settings):
    """A driver that `first` has opened, and a way to send it more."""
    unit = bench.add("turbolink")
    amplifier = bench.driver(unit, **{"channels": ["C3", "Cz"]} | settings)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:

        def send(*datagrams):
            for datagram in datagrams:
                sender.sendto(datagram, ("127.0.0.1", unit.rig_table()["listen_port"]))

        await open_with(amplifier, lambda: send(first))
        try:
            yield amplifier, send
        finally:
            await amplifier.__aexit__()


async def open_with(amplifier, send):
    opening = asyncio.create_task(amplifier.__aenter__())
    while amplifier._port is None and not opening.done():
        await asyncio.sleep(0.002)
    send()
    await opening


@pytest.mark.parametrize("datagram", [GOLDEN, BIG_ENDIAN])
def test_golden_bytes(datagram):
    sample = codec.decode(datagram, 2)
    assert (sample.counter, sample.trigger_bits) == (258, 2)
    assert sample.values.tolist() == [1, 0, 0, 0, 0, 0, 0, 0.5, 100, -2.5]
    assert codec.encode(sample, big_endian=datagram is BIG_ENDIAN) == datagram


@given(mutated([GOLDEN, BIG_ENDIAN]) | st.binary(max_size=120))
def test_any_datagram_is_one_sample_or_refused(datagram):
    try:
        sample = codec.decode(datagram, 2)
    except ValueError:
        assert len(datagram) != 52 or datagram[:4] not in (GOLDEN[:4], BIG_ENDIAN[:4])
    else:
        assert (len(datagram), len(sample.values)) == (52, 10)


@pytest.mark.parametrize("datagram", [GOLDEN, BIG_ENDIAN])
async def test_aux_inputs_follow_the_eeg_by_name(bench, datagram):
    async with opened(bench, datagram, aux={"FDI": 8, "APB": 1}) as (amplifier, _):
        block = await amplifier.read()
    assert amplifier.info.channels == ("C3", "Cz", "FDI", "APB")
    assert (block.samples.tolist(), block.samples.dtype) == ([[100, -2.5, 0.5, 1]], np.float32)
    assert block.markers == ()


async def test_against_the_emulator_across_the_wrap_of_its_counter(bench):
    unit = bench.add("turbolink", first_counter=2**32 - 20)
    amplifier = bench.driver(unit)
    await open_with(amplifier, lambda: bench.feed(unit, 0, 40, [(5, "pulse"), (30, "dry")]))
    blocks = await read_until(amplifier, 40)
    await amplifier.__aexit__()
    np.testing.assert_array_equal(joined(blocks), ramp(0, 40))
    assert markers_in(blocks) == [(5, "bit 1"), (30, "bit 0")]


async def test_loss_repeats_and_reordering_and_a_bit_that_stays_high(bench):
    async with opened(bench, packet(100)) as (amplifier, send):
        send(packet(101, 1), packet(101, 1), packet(104, 3), packet(103), packet(105, 3))
        blocks = await read_until(amplifier, 6)
    assert joined(blocks)[:, 0].tolist() == [1, 2, 5, 6]
    assert [(b.first_index, b.lost_before) for b in blocks if b.lost_before] == [(4, 2)]
    assert markers_in(blocks) == [(1, "bit 0"), (4, "bit 1")]


@pytest.mark.parametrize(
    ("datagram", "message"),
    [
        (packet(5001)[:-1], "it has 51"),
        (packet(5001) + bytes(8), "would be one sample of 4"),
        (packet(5001) + bytes(8000), "it has 8052"),
        (b"\x51" + packet(5001)[1:], "token"),
        (packet(0), "jumped from 5000 to 0"),
        (packet(2**30), "jumped from 5000 to"),
    ],
    ids=["short", "more channels", "oversized", "token", "restart", "leap"],
)
async def test_a_packet_that_cannot_be_trusted_ends_the_stream(bench, datagram, message):
    async with opened(bench, packet(5000)) as (amplifier, send):
        await amplifier.read()
        send(datagram, packet(5001))
        with pytest.raises(DeviceProtocolError, match=message):
            await amplifier.read()


def numbered(eeg_channels, samples=1):
    """A packet in which each EEG channel holds its own number."""
    values = np.arange(-7, eeg_channels + 1, dtype="<f4").tobytes()
    return GOLDEN[:12] + samples * values


@pytest.mark.parametrize("sent", [32, 64])
async def test_a_rig_picks_some_channels_of_whole_modules(bench, sent):
    async with opened(bench, numbered(sent), channels={"C3": 32, "Cz": 5}) as (amplifier, _):
        assert (await amplifier.read()).samples.tolist() == [[32, 5]]
    assert amplifier.info.channels == ("C3", "Cz")


@pytest.mark.parametrize(
    ("datagram", "channels", "message"),
    [
        (numbered(32), ["C3", "Cz"], "pick some by number"),
        (numbered(32), {"C3": 33}, "no EEG channel 33"),
        (numbered(32, samples=5), {"C3": 1}, "one sample a packet"),
        (numbered(32) * 5, {"C3": 1}, "one sample a packet"),
    ],
    ids=["unnumbered", "beyond", "five under one head", "five whole"],
)
async def test_no_channel_and_no_layout_is_guessed(bench, datagram, channels, message):
    with pytest.raises(DeviceProtocolError, match=message):
        async with opened(bench, datagram, channels=channels):
            pass


async def test_silence_names_the_address(bench):
    unit = bench.add("turbolink")
    with pytest.raises(DeviceTimeoutError, match=f"to {unit.address} within"):
        await bench.driver(unit, connect_timeout_s=0.05).__aenter__()


@pytest.mark.parametrize(
    "change", [{"aux": {"c3": 1}}, {"aux": {"FDI": 9}}, {"aux": {"FDI": 0}}, {"listen_host": ""}]
)
def test_a_mistaken_rig_file_is_refused(change):
    driver("amplifier", TABLE | {"listen_port": 1})
    with pytest.raises(ValidationError):
        driver("amplifier", TABLE | {"listen_port": 1} | change)
