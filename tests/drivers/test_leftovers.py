"""Devices that another program has used, and links that stall."""

import asyncio
import time

import pytest

from emulators.harness import wait_until
from onphase.devices import DeviceError, Pair, SafetyError, ScriptedOperator, Train
from onphase_drivers.codecs import magventure
from onphase_drivers.codecs.labjack_t import Register
from onphase_sim._simulation import Fault, Timetable


@pytest.mark.parametrize(
    ("name", "leftover", "objection"),
    [
        ("magstim", "armed", None),
        ("magstim", "train", None),
        ("magstim", "enhanced", None),
        ("magstim", "charge-delay", None),
        ("magstim", "special-trigger", "special trigger"),
        ("magventure", "armed", None),
        ("magventure", "dual", "dual mode"),
        ("magventure", "burst", "burst"),
        ("magventure", "monophasic", "is monophasic, and the rig's 'waveform' is biphasic"),
        ("magventure", "reversed", "is reversed, unlike"),
        ("magventure", "delay", "must all be 0"),
        ("magventure", "train", "whole train"),
    ],
)
async def test_an_edge_fires_one_plain_pulse_or_arming_is_refused(bench, name, leftover, objection):
    own = {"version": 9, "unlock_code": "1234-12345678-ab"} if name == "magstim" else {}
    emulator = bench.add(name, leftovers=[leftover], **own)
    async with bench.driver(emulator) as stimulator:
        assert not emulator.unit.armed
        await stimulator.set_intensity(30)
        if objection:
            with pytest.raises(SafetyError, match=objection):
                await stimulator.arm()
        else:
            await stimulator.arm()
        bench.edge()
        wait_until(lambda: not emulator.unit.due)
    assert [intensity for _, intensity in bench.pulses] == ([] if objection else [30])


async def test_a_rig_may_ask_for_another_waveform_and_direction(bench):
    emulator = bench.add("magventure", leftovers=["monophasic", "reversed"])
    async with bench.driver(emulator, waveform="monophasic", reversed_current=True) as magpro:
        await magpro.set_intensity(30)
        await magpro.arm()
        assert ((await magpro.status()).fault, magpro.info.waveform) == (
            None,
            "monophasic, reversed",
        )
        emulator.unit.shape = magventure.Shape(3, reversed_current=True)
        assert "waveform is biphasic" in (await magpro.status()).fault


async def test_a_magpro_is_written_a_ratio_of_1_and_its_true_model_and_is_then_left_alone(bench):
    emulator = bench.add("magventure", model_in_shape=88, deaf_after_shape_s=0.1)
    decoder, receive, heard = magventure.FrameDecoder(), emulator.unit.receive, []

    def listen(data, at):
        heard.extend(payload.hex(" ") for payload in decoder.feed(data))
        return receive(data, at)

    emulator.unit.receive = listen
    async with bench.driver(emulator) as magpro:
        await magpro.set_pair(Pair(40, 60, 0.0025))
    assert [payload for payload in heard if payload.startswith("09 01")] == [
        "09 01 03 03 00 01 03 00 19 00 64",
        "09 01 03 00 00 01 03 00 64 00 64",
    ]


@pytest.mark.parametrize(
    ("name", "leftover"),
    [
        ("labjack-t", "watchdog"),
        ("labjack-t", "pwm"),
        ("labjack-u3", "watchdog"),
        ("labjack-u3", "timer"),
    ],
)
async def test_the_fire_line_stays_low_after_the_host_has_gone(bench, name, leftover):
    device = bench.add(name, leftovers=[leftover])
    operator = ScriptedOperator()
    async with bench.driver(device, operator):
        pass
    bench.call(bench.edges.clear)
    bench.call(lambda: (device.unit.watch(time.perf_counter() + 100), device._watch()))
    assert (bench.edges, device.unit.levels & 0b110000) == ([], 0)
    assert any("watchdog" in each for each in operator.heard) or leftover != "watchdog"


@pytest.mark.parametrize(
    ("registers", "settings", "message"),
    [
        ({Register.SCRIPT_RUNS: 1}, {}, "Lua script"),
        ({Register.WATCHDOG_RESETS: 1}, {"watchdog_s": 0}, "go high"),
        ({Register.WATCHDOG_RESTORES_IO: 1}, {"watchdog_s": 0}, "go high"),
        ({Register.WATCHDOG_SETS_LINES: 1}, {"watchdog_s": 0}, "go high"),
    ],
)
async def test_what_a_t_series_driver_may_not_change_is_refused(
    bench, registers, settings, message
):
    device = bench.add("labjack-t")
    device.unit.registers |= {Register.WATCHDOG_TIMEOUT_S: 60, Register.WATCHDOG: 1} | registers
    with pytest.raises(DeviceError, match=message):
        await bench.driver(device, **settings).__aenter__()
    assert device.unit.flash_writes == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["serial-ttl", "parallel", "labjack-t", "labjack-u3"])
async def test_an_edge_waits_out_a_stall_of_the_emulated_link(bench, name):
    began = time.perf_counter()
    stall = Fault(kind="stall", device="trigger", at_s=1.0, duration_s=0.6)
    bench.wiring.faults = Timetable((stall,), "trigger", began)
    async with bench.driver(bench.add(name)) as trigger:
        await trigger.unlock()
        await trigger.emit(Train(max(began + 1.3, time.perf_counter() + 0.05)))
        await asyncio.to_thread(wait_until, lambda: bench.edges)
    assert bench.edges[0] >= began + 1.6
