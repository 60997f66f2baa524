"""Clients that others wrote, against our emulators. The GPL ones run in a process of their own."""

import asyncio
import importlib.util
import json
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from emulators.harness import needs_pty, ramp, wait_until
from onphase_drivers._lsl.library import load_lsl

MAGPY = """
    import multiprocessing, serial
    from magpy import magstim as magpy
    multiprocessing.set_start_method("fork")
    serial.Serial.setRTS = lambda self, level: None  # a pty has no modem lines

    def fire_when_ready(unit):
        unit.arm()
        while not unit.isReadyToFire():
            pass
        return unit.fire(receipt=True)[0]
"""


def peer(module, address, *scripts):
    """Run a script that gets `address` and sets `result`."""
    if importlib.util.find_spec(module) is None:
        pytest.skip(f"{module} is not installed: it is in the dev extra")
    body = "".join(map(textwrap.dedent, scripts))
    code = f"import json\naddress = {address!r}\n{body}\nprint('\\n' + json.dumps(result))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def intensities(bench):
    return [intensity for _, intensity in bench.pulses]


@needs_pty
def test_magpy_fires_a_200(bench):
    emulator = bench.add("magstim", model="200")
    script = """
        unit = magpy.Magstim(address)
        unit.connect()
        unit.setPower(45)
        result = [fire_when_ready(unit), unit.getParameters()[1], unit.getTemperature()[1]]
        unit.disarm()
        result.append(unit.fire(receipt=True)[0])
        unit.disconnect()
    """
    fired, settings, temperature, disarmed = peer("magpy", emulator.address, MAGPY, script)
    assert fired == 0 != disarmed
    assert intensities(bench) == [settings["magstimParam"]["power"]] == [45]
    assert temperature["magstimTemp"]["coil1Temp"] == 22
    assert not emulator.unit.armed


@pytest.mark.slow
@needs_pty
def test_magpy_fires_a_pair_on_a_bistim(bench):
    script = """
        unit = magpy.BiStim(address)
        unit.connect()
        unit.highResolutionMode(True, receipt=True)
        unit.setPowerA(35), unit.setPowerB(60), unit.setPulseInterval(2.5)
        result = fire_when_ready(unit)
        unit.disconnect()
    """
    assert peer("magpy", bench.add("magstim", model="bistim").address, MAGPY, script) == 0
    assert intensities(bench) == [35, 60]
    assert bench.pulses[1][0] - bench.pulses[0][0] == pytest.approx(0.0025)


@pytest.mark.slow
@needs_pty
def test_magpy_fires_a_train_on_a_rapid(bench):
    emulator = bench.add("magstim", version=9, unlock_code="1234-12345678-ab")
    script = """
        import time
        unit = magpy.Rapid(address, unlockCode="1234-12345678-ab")
        unit.connect()
        unit.setPower(40)
        unit.rTMSMode(True), unit.setFrequency(20), unit.setDuration(0.2), unit.validateSequence()
        result = [unit.getVersion()[1], fire_when_ready(unit), unit.getParameters()[1]]
        while unit.getParameters()[1]["rapid"]["train"]:
            pass
        unit.disconnect()
    """
    version, fired, settings = peer("magpy", emulator.address, MAGPY, script)
    assert (version[0], fired, settings["rapidParam"]["nPulses"]) == (9, 0, 4)
    assert intensities(bench) == [40] * 4
    np.testing.assert_allclose(np.diff([at for at, _ in bench.pulses]), 0.05)


@pytest.mark.slow
@needs_pty
def test_magicpy_sets_up_and_fires_a_magpro(bench):
    emulator = bench.add("magventure")
    script = """
        import magicpy
        unit = magicpy.MagVenture(address)
        unit.connect()
        unit.arm(get_response=True)
        unit.set_amplitude(50, get_response=True)
        result = [unit.fire(use_ttl=False, get_response=True)[0], unit.get_status()[0]]
        result.append(unit.get_waveform()[0])
        unit.disarm(get_response=True)
        unit.disconnect()
    """
    fired, status, waveform = peer("magicpy", emulator.address, script)
    assert (fired["didtPercentage_A"], waveform) == (75, "Biphasic")
    assert (status["Status"], status["amplitudePercentage_A"]) == ("Enabled", 50)
    assert intensities(bench) == [50]
    assert not emulator.unit.armed


OVER_PYUSB = """
        import u3, usb.core
        from onphase_sim.emulators import LabUsbBackend
        device = usb.core.find(idVendor=0x0CD5, idProduct=3, backend=LabUsbBackend(address))

        class OverPyusb(u3.U3):
            def _writeToExodriver(self, packet, modbus):
                device.write(0x01, packet, 30_000)
                return packet

            def _readFromExodriver(self, count, stream, modbus):
                return list(device.read(0x82, 64, 30_000))

        unit = OverPyusb(autoOpen=False)
        unit.handle = "open"
"""


def test_labjackpython_pulses_a_u3_through_pyusb(bench):
    emulator = bench.add("labjack-u3")
    script = (
        OVER_PYUSB
        + """
        config = unit.configU3()
        result = [config["SerialNumber"], config["DeviceName"], unit.configIO()["FIOAnalog"]]
        result += unit.getFeedback(u3.BitStateRead(4), u3.BitStateWrite(4, 0), u3.BitStateRead(4))
        high, low = u3.BitStateWrite(4, 1), u3.BitStateWrite(4, 0)
        unit.getFeedback(high, u3.WaitShort(8), low, u3.WaitShort(8), high, low)
        try:
            unit.getFeedback(u3.BitStateWrite(0, 1))
        except u3.LowlevelErrorException as error:
            result.append("PIN_CONFIGURED_FOR_ANALOG" in str(error))
    """
    )
    result = peer("u3", emulator.address, script)
    assert result == [320012345, "U3-HV", 15, 1, None, 0, True]
    assert np.diff(bench.edges) == pytest.approx([16 * 128e-6])


def test_a_plain_pylsl_inlet_reads_the_amplifier(bench):
    pylsl = load_lsl()
    emulator = bench.add("lsl")
    names = (emulator.address, f"{emulator.address}-markers")
    eeg, markers = (pylsl.StreamInlet(pylsl.resolve_byprop("name", n, 1, 30)[0]) for n in names)
    for inlet in (eeg, markers):
        inlet.open_stream(30)
    wait_until(emulator._eeg.have_consumers)
    bench.feed(emulator, 0, 4, [(2, "pulse")])
    samples, stamps = eeg.pull_chunk(30, 4)
    marker, stamp = markers.pull_sample(30)
    assert samples == ramp(0, 4).tolist()
    assert eeg.info(30).get_channel_labels() == ["Fp1", "F7", "F3"]
    assert (marker, stamp) == (["1"], pytest.approx(stamps[2], abs=1e-6))
    for inlet in (eeg, markers):
        inlet.close_stream()


def test_labjackpython_reads_what_the_driver_does_to_a_u3s_leftovers(bench):
    emulator = bench.add("labjack-u3", leftovers=["watchdog", "timer"])
    script = (
        OVER_PYUSB
        + """
        result = [unit.watchdog(onlyRead=True)["ResetOnTimeout"]]
        result.append(unit.configIO()["NumberOfTimersEnabled"])
    """
    )

    async def open_and_close():
        async with bench.driver(emulator):
            pass

    assert peer("u3", emulator.address, script) == [True, 1]
    asyncio.run(open_and_close())
    assert peer("u3", emulator.address, script) == [False, 0]
