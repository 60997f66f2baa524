import asyncio
import contextlib
import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.streams import every_cut, mutated, noisy
from emulators.harness import PATIENT, driver, wait_until
from onphase.devices import (
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    Outcome,
    ScriptedOperator,
    Train,
)
from onphase_drivers.codecs import labjack_t as codec
from onphase_drivers.codecs.labjack_t import Register
from onphase_sim.emulators._labjack_t import TSeriesSettings, TSeriesUnit

# pymodbus made the first two. The third was written by hand, from another client's frames.
READ_TEST = bytes.fromhex("00 01 00 00 00 06 01 03 d7 3c 00 02")
FIO4_HIGH = bytes.fromhex("00 02 00 00 00 09 01 10 07 d4 00 01 02 00 01")
PULSE = bytes.fromhex("0003 0000 0016 01 4c 0107d4010001 01f09602000003e8 0107d4010000")
TEST_ANSWER = bytes.fromhex("00 01 00 00 00 07 01 03 04 00 11 22 33")
REQUESTS = [READ_TEST, FIO4_HIGH, PULSE]
BOTH_LINES = 0b110000


async def fire(trigger, *, dry=False):
    await trigger.unlock()
    (edge,) = await trigger.emit(Train(time.perf_counter() + 0.2, dry=dry))
    return edge.outcome


@pytest.mark.parametrize(
    ("number", "operations"),
    [(1, [codec.read(Register.TEST)]), (2, [codec.set_line(4, True)]), (3, codec.pulse(4, 0.001))],
)
def test_golden_requests_however_they_are_cut(number, operations):
    golden = REQUESTS[number - 1]
    assert codec.encode(codec.request(number, operations)) == golden
    for parts in every_cut(golden):
        unread, found = b"", []
        for part in parts:
            packet, unread = codec.split(unread + part)
            found += codec.operations_of(packet) if packet else []
        assert (found, unread) == (operations, b"")


@given(mutated([TEST_ANSWER]) | st.binary(max_size=40))
def test_an_answer_is_taken_only_if_all_but_its_value_is_right(stream):
    with contextlib.suppress(ValueError):
        answered, _ = codec.split(stream)
        if answered:
            assert codec.data_of(codec.split(READ_TEST)[0], answered) == stream[9:13]
            assert stream[:9] == TEST_ANSWER[:9]


@given(mutated(REQUESTS) | noisy(REQUESTS))
def test_any_request_is_refused_or_means_what_it_spells(stream):
    try:
        asked, _ = codec.split(stream)
    except ValueError:
        return
    if asked:
        assert stream.startswith(codec.encode(asked))
        answered = TSeriesUnit(TSeriesSettings()).handle(asked, 0.0)
        if answered.function < 0x80:
            codec.data_of(asked, answered)


@pytest.mark.parametrize("model", ["t4", "t7"])
async def test_only_a_pulse_moves_the_fire_line_and_the_device_times_it(bench, model):
    device = bench.add("labjack-t", model=model)
    async with bench.driver(device) as trigger:
        await trigger._worker.call(trigger._watch)
        assert await fire(trigger, dry=True) is Outcome.ACKNOWLEDGED
        assert (len(bench.edges), len(bench.dry_edges)) == (0, 1)
        handle = device.unit.handle
        asked = []
        device.unit.handle = lambda packet, at: asked.append(packet) or handle(packet, at)
        assert await fire(trigger) is Outcome.ACKNOWLEDGED
    (pulse,) = [each for each in asked if each.function != codec.Function.READ]
    assert codec.operations_of(pulse) == [(2004, 1, 1), (61590, 2, 2000), (2004, 1, 0)]
    assert len(bench.edges) == 1
    assert device.unit.levels == codec.ALL_LINES & ~BOTH_LINES


async def test_the_watchdog_lowers_only_our_lines_and_is_written_once(bench):
    device = bench.add("labjack-t")
    unit = device.unit
    unit.registers |= {Register.WATCHDOG_RESETS: 1, Register.WATCHDOG_STATE: 0xFF}
    operator = ScriptedOperator(True)
    writes = []
    for _ in range(2):
        async with bench.driver(device, operator, watchdog_s=1):
            writes.append(unit.flash_writes)
    assert writes[0] == writes[1] > 0
    assert sum("watchdog" in each for each in operator.heard) == 1
    left_high = codec.request(0, [codec.set_line(4, True), codec.set_line(6, True)])
    bench.call(unit.handle, left_high, time.perf_counter())
    wait_until(lambda: unit.levels == codec.ALL_LINES & ~BOTH_LINES)


async def test_the_watchdog_can_be_left_alone(bench):
    device = bench.add("labjack-t")
    async with bench.driver(device, watchdog_s=0):
        assert device.unit.flash_writes == 0


@pytest.mark.parametrize(
    ("registers", "settings", "message"),
    [
        ({Register.TEST: 0}, {}, "not a LabJack T4 or T7"),
        ({Register.PRODUCT: 0x41000000}, {}, "not a LabJack T4 or T7"),
        ({}, {"serial_number": 7}, "serial number 440012345, not 7"),
        ({}, {"fire_line": "fio3"}, "analog input"),
        ({Register.ANALOG: 0x2F}, {}, "analog input"),
    ],
)
async def test_nothing_is_written_to_the_wrong_device(bench, registers, settings, message):
    device = bench.add("labjack-t")
    device.unit.registers |= registers
    with pytest.raises(DeviceError, match=message):
        await bench.driver(device, **settings).__aenter__()
    assert (device.unit.levels, device.unit.flash_writes) == (codec.ALL_LINES, 0)


async def test_a_line_that_another_program_lets_go_is_noticed_between_pulses(bench):
    device = bench.add("labjack-t")
    async with bench.driver(device) as trigger:
        reading = codec.request(0, [codec.Operation(2005, 1)])
        bench.call(device.unit.handle, reading, time.perf_counter())
        wait_until(lambda: trigger._failure)
        for use in (trigger.raise_if_failed, lambda: trigger._pulse(False)):
            with pytest.raises(DeviceError, match="not held low"):
                use()
    assert bench.edges == []


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda asked: codec.refusal(asked, 4), "device failure"),
        (lambda asked: asked._replace(transaction=0), "another request"),
        (lambda asked: asked._replace(body=bytes(9)), "does not fit"),
        (lambda asked: asked._replace(body=bytes(5000)), "not Modbus TCP"),
    ],
)
async def test_after_a_bad_answer_nothing_more_is_sent(bench, spoil, message):
    device = bench.add("labjack-t")
    async with bench.driver(device) as trigger:
        asked = []
        device.unit.handle = lambda packet, _: asked.append(packet) or spoil(packet)
        for _ in range(2):
            with pytest.raises(DeviceProtocolError, match=message):
                await fire(trigger)
    assert len(asked) == 1


async def test_silence_resets_the_connection_so_that_no_pulse_can_follow():
    with socket.create_server(("127.0.0.1", 0)) as server:
        table = {"driver": "labjack-t", "host": "127.0.0.1", "port": server.getsockname()[1]}
        trigger = driver("trigger", table | {"fire_line": "FIO4"})
        accepted = []

        def identify():
            accepted.append(server.accept()[0])  # now, as Wine cannot accept one that was reset
            trigger._timeout_s = 0.1

        trigger._identify = identify
        with pytest.raises(DeviceTimeoutError, match="did not answer"):
            await trigger.__aenter__()
        # After an orderly close, which would deliver all that is unsent, one send still succeeds.
        await asyncio.sleep(0.1)
        with accepted[0] as connection, pytest.raises(ConnectionError):
            connection.send(b"x")


async def test_pymodbus_as_a_client_drives_the_emulator(bench):
    clients = pytest.importorskip("pymodbus.client")
    port = bench.add("labjack-t", model="t7").rig_table()["port"]
    with clients.ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        assert client.read_holding_registers(55100, count=2).registers == [0x0011, 0x2233]
        product = client.read_holding_registers(60000, count=2).registers
        assert client.convert_from_registers(product, client.DATATYPE.FLOAT32) == 7
        for level in (0, 1, 0):
            assert not client.write_registers(2004, [level]).isError()
        assert len(bench.edges) == 1
        assert client.read_holding_registers(2004, count=1).registers == [1]  # It is now an input.
        assert client.read_holding_registers(9, count=2).exception_code == 2


@pytest.mark.parametrize("knows_feedback", [True, False])
async def test_pymodbus_as_a_server_understands_the_driver(knows_feedback):
    pytest.importorskip("pymodbus")
    from pymodbus.client import AsyncModbusTcpClient
    from pymodbus.pdu import ModbusPDU
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    bodies = []

    class Feedback(ModbusPDU):
        function_code = 76

        def x_decode(self, data):
            bodies.append(data)

        def x_encode(self):
            return b""

        async def datastore_update(self, context, device_id):
            return self

    values = {2800: 0, 2850: 0x10, 55100: 0x00112233, 60028: 470012345}
    values |= dict.fromkeys([61600, 61604, 61620, 61630, 61632, 61634, 61636], 0)
    values |= {6000: 0, 44008: 1, 61602: 1, 61610: 1, 61640: 1, 61650: 1}
    data = [SimData(at, values=value, datatype=DataType.UINT32) for at, value in values.items()]
    data += [SimData(2004, values=1, datatype=DataType.UINT16)]
    data += [SimData(60000, values=7.0, datatype=DataType.FLOAT32)]
    server = ModbusTcpServer(
        SimDevice(1, simdata=data),
        address=("127.0.0.1", 0),
        custom_pdu=[Feedback] if knows_feedback else [],
    )
    await server.serve_forever(background=True)
    port = server.transport.sockets[0].getsockname()[1]
    table = {"driver": "labjack-t", "host": "127.0.0.1", "port": port, "reply_timeout_s": 5}
    table |= {"fire_line": "FIO4", "serial_number": 470012345, "pulse_width_s": 0.001}
    trigger = driver("trigger", table | PATIENT["trigger"])
    try:
        if not knows_feedback:
            with pytest.raises(DeviceProtocolError):
                await trigger.__aenter__()
            return
        async with trigger:
            assert await fire(trigger) is Outcome.ACKNOWLEDGED
        assert bodies[1:] == [PULSE[8:]]
        async with AsyncModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
            cleared = {at: [0, 0] for at in (44008, 61602, 61610, 61640, 61650)}
            written = {2004: [0], 61604: [0, 5], 61636: [0x7F, 0xFFEF]}
            for address, held in (written | cleared).items():
                found = await client.read_holding_registers(address, count=len(held))
                assert found.registers == held
    finally:
        await server.shutdown()
        await asyncio.sleep(0.01)
