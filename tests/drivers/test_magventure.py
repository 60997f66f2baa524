import dataclasses
import time

import pytest

from emulators.harness import needs_pty, wait_until
from onphase._core.platform import HAS_PTY
from onphase.devices import DeviceError, DeviceTimeoutError, SafetyError, ScriptedOperator
from onphase_drivers.codecs import magventure as codec
from onphase_drivers.codecs.magventure import Mode, Timing, Waveform


@pytest.mark.parametrize("amplitude_needs_enable", [False, True])
async def test_one_edge_is_one_counted_pulse(bench, amplitude_needs_enable):
    emulator = bench.add(
        "magventure", amplitude_needs_enable=amplitude_needs_enable, dies_when_malformed=True
    )
    async with bench.driver(emulator) as magpro:
        await magpro.set_intensity(97)  # this frame's CRC is FF
        await magpro.arm()
        bench.edge()
        status = await magpro.status()
    assert (status.armed, status.intensity_pct, status.pulse_count) == (True, 97, 1)
    assert [intensity for _, intensity in bench.pulses] == [97]
    assert magpro.info.name == "MagPro X100+Option"


async def test_foreign_frames_and_noise_between_request_and_answer(bench):
    emulator = bench.add("magventure")
    foreign = [b"\x03\x16\x3c\x64", b"\xf0\xfe\xff", b"\x00\x74\0\0\0\x50\x3c\x63\0"]
    noise = b"".join(map(codec.frame, foreign)) + b"\xfe\x05\xff"
    receive = emulator.unit.receive
    emulator.unit.receive = lambda data, at: noise + receive(data, at)
    async with bench.driver(emulator) as magpro:
        await magpro.set_intensity(40)
        status = await magpro.status()
    assert (status.armed, status.intensity_pct, status.coil_temperature_c) == (False, 40, 22)


async def test_a_late_answer_is_not_taken_for_the_next(bench):
    emulator = bench.add("magventure")
    async with bench.driver(emulator) as magpro:
        stale = bench.call(emulator.unit.receive, codec.frame(b"\x05"), time.perf_counter())
        magpro._worker.when_idle(lambda: None, 60)
        await magpro.status()
        bench.call(emulator.line._write, stale)
        # Of a socket, pyserial tells only whether anything is waiting.
        wait_until(lambda: magpro._link.port._port.in_waiting >= (len(stale) if HAS_PTY else 1))
        emulator.unit.amplitude = 77
        assert (await magpro.status()).intensity_pct == 77


async def test_a_dead_port_is_a_timely_error_and_is_freed(bench):
    emulator = bench.add("magventure")
    emulator.unit.dead = True
    failed = bench.driver(emulator, reply_timeout_s=0.05)
    with pytest.raises(DeviceTimeoutError, match=r"null modem.*38400.*restart"):
        await failed.__aenter__()
    emulator.unit.dead = False
    async with bench.driver(emulator) as magpro:
        assert (await magpro.status()).armed is False


@needs_pty
async def test_an_adapter_stuck_at_another_rate_is_suggested(bench, monkeypatch):
    emulator = bench.add("magventure")
    monkeypatch.setattr(codec, "BAUD", 9600)
    with pytest.raises(DeviceTimeoutError, match="38400"):
        await bench.driver(emulator, reply_timeout_s=0.05).__aenter__()


async def test_it_is_disabled_on_opening_and_on_every_way_out(bench):
    emulator = bench.add("magventure")
    emulator.unit.armed = True
    for way_out in (ZeroDivisionError, KeyboardInterrupt):
        with pytest.raises(way_out):
            async with bench.driver(emulator) as magpro:
                assert not emulator.unit.armed
                await magpro.set_intensity(30)
                await magpro.arm()
                assert emulator.unit.armed
                raise way_out
        assert not emulator.unit.armed


async def test_a_unit_that_stays_enabled_is_not_reported_as_disarmed(bench):
    emulator = bench.add("magventure")
    async with bench.driver(emulator, reply_timeout_s=0.3) as magpro:
        emulator.unit.armed, emulator.unit._disable = True, lambda: []
        with pytest.raises(DeviceError, match=r"still enabled.*by hand"):
            await magpro.disarm()
        del emulator.unit._disable


@pytest.mark.parametrize(
    ("group", "change", "objection"),
    [
        ("shape", {"waveform": Waveform.BURST}, "burst"),
        ("shape", {"mode": Mode.TWIN}, "twin mode"),
        ("shape", {"mode": Mode.POWER}, "power mode"),
        ("delays", {"trigger_in_ms": 2.5}, "2.5, 0 and 0 ms"),
        ("delays", {"recharge_ms": 100}, "0, 0 and 100 ms"),
        ("train", {"timing": Timing.EXTERNAL_SEQUENCE_START}, "whole train"),
        ("page", 7, "page other than"),
    ],
)
async def test_not_armed_unless_an_edge_is_one_prompt_pulse(bench, group, change, objection):
    emulator = bench.add("magventure")
    if group != "page":
        change = dataclasses.replace(getattr(emulator.unit, group), **change)
    setattr(emulator.unit, group, change)
    async with bench.driver(emulator) as magpro:
        await magpro.set_intensity(30)
        with pytest.raises(SafetyError, match=objection):
            await magpro.arm()
        assert not emulator.unit.armed


async def test_changes_on_the_panel_show_in_the_status(bench):
    emulator = bench.add("magventure")
    async with bench.driver(emulator) as magpro:
        await magpro.set_intensity(30)
        await magpro.arm()
        emulator.unit.amplitude = 80
        emulator.unit.shape = codec.Shape(3, waveform=Waveform.BURST)
        status = await magpro.status()
    assert status.intensity_pct == 80
    assert "burst" in status.fault


async def test_without_read_back_the_operator_must_confirm(bench):
    emulator = bench.add("magventure", read_back=False, dies_when_malformed=True)
    operator = ScriptedOperator(False)
    async with bench.driver(emulator, operator) as magpro:
        await magpro.set_intensity(30)
        with pytest.raises(SafetyError, match="not confirmed"):
            await magpro.arm()
        operator.answer = True
        await magpro.arm()
        assert emulator.unit.armed
    assert "trigger-in" in operator.heard[0]


async def test_firmware_without_read_back_is_named_as_the_cause(bench):
    emulator = bench.add("magventure", read_back=False)
    async with bench.driver(emulator, read_back=True, reply_timeout_s=0.3) as magpro:
        await magpro.set_intensity(30)
        with pytest.raises(DeviceTimeoutError, match="read_back = false"):
            await magpro.arm()


async def test_a_hot_coil_is_not_armed(bench):
    async with bench.driver(bench.add("magventure", coil_c=90)) as magpro:
        await magpro.set_intensity(30)
        assert (await magpro.status()).overheated
        with pytest.raises(DeviceError, match="cooler is unplugged"):
            await magpro.arm()


async def test_pulses_are_counted_only_where_the_rig_vouches_for_the_events(bench):
    emulator = bench.add("magventure", model="r30", reports_pulses=False)
    async with bench.driver(emulator, max_rate_hz=100) as magpro:
        await magpro.set_intensity(30)
        await magpro.arm()
        bench.edge()
        wait_until(lambda: bench.pulses)
        assert (await magpro.status()).pulse_count is None
        assert magpro.min_interval_s(30) == 1 / 30
