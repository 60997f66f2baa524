"""What differs on Windows, tried on any system. `.ci/windows` tries a Windows Python as well."""

import asyncio
import io
import math
import os
import random
import runpy
import selectors
import shutil
import site
import sys
from pathlib import Path

import pytest
import serial

import onphase
from onphase._core import platform
from onphase.devices import (
    DeviceContext,
    DeviceUnavailableError,
    InputError,
    SerialPort,
    Train,
    TriggerInfo,
    WallClock,
    load_rig,
)
from onphase_sim._host_trigger import HostTimedTrigger

TICK_S = 0.015625


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(platform, "WINDOWS", True)


def test_no_edge_is_late_when_waits_end_on_the_system_tick_and_the_clock_is_fine(windows):
    """Python 3.13 on Windows, in made-up time."""

    class Ticking(WallClock, selectors.SelectSelector):
        at = 100.0

        def now(self):
            return self.at

        def select(self, timeout=None):
            self.at += 2e-4
            if timeout:
                self.at = math.ceil((self.at + timeout) / TICK_S) * TICK_S
            return []

    class Trigger(HostTimedTrigger):
        info = TriggerInfo("test", 0.0)

        async def _open(self):
            pass

        _close = _open

        async def _pulse(self, dry):
            pass

    clock = Ticking()
    trigger = Trigger(None, DeviceContext(clock))
    leads = random.Random(0)

    async def emit_all():
        trains = (Train(clock.at + leads.uniform(0.05, 0.15), dry=True) for _ in range(100))
        return [(await trigger.emit(train))[0].outcome for train in trains]

    loop = asyncio.SelectorEventLoop(clock)
    loop.time = clock.now
    loop._clock_resolution = 1e-7
    outcomes = loop.run_until_complete(emit_all())
    loop.close()
    assert set(outcomes) == {"acknowledged"}


def test_signs_that_a_code_page_lacks_are_spelled_out():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    platform.spell_out_missing_signs(stream)
    print("≤ 10 ms, ≥ 5 µV, 脳", end="", file=stream, flush=True)
    assert stream.buffer.getvalue().decode("cp1252") == "<= 10 ms, >= 5 µV, ?"


def test_suggested_commands_are_quoted(cli, monkeypatch):
    monkeypatch.setattr(platform, "WINDOWS", True)
    assert platform.shell_word(r"C:\runs\contrôle") == r"C:\runs\contrôle"
    shown = cli("emulate", "rda", "--write-rig", "my lab.toml", "--duration", 0).out
    assert '--rig "my lab.toml" --arm' in shown
    monkeypatch.setattr(platform, "WINDOWS", False)
    assert platform.shell_word("a b/$x") == "'a b/$x'"


def test_a_busy_port_is_known_in_any_language(monkeypatch):
    def busy(port):
        cause = "PermissionError(13, 'Zugriff verweigert', None, 5)"
        raise serial.SerialException(f"could not open port 'COM5': {cause}")

    monkeypatch.setattr(serial.Serial, "open", busy)
    with pytest.raises(DeviceUnavailableError, match="Another program holds"):
        SerialPort(None, "the unit", "COM5", 9600)


@pytest.mark.parametrize("path", [r"C:\Users\lab\rig.toml", r"D:\rigs\tms.toml", r"rigs\new.toml"])
def test_backslashes_in_a_toml_path_are_explained(tmp_path, path):
    (tmp_path / "rig.toml").write_text(f'name = "a"\nbase = "{path}"\n')
    with pytest.raises(InputError, match=r"line 2.*single quotes"):
        load_rig(tmp_path / "rig.toml")


def test_toml_escapes_that_are_meant_still_work(tmp_path):
    text = 'base = "sim"\nname = "C:\\\\lab\\\\a.toml"\ndescription = "two\\nlines, \\u00b5V"'
    (tmp_path / "rig.toml").write_text(text)
    rig = load_rig(tmp_path / "rig.toml")
    assert (rig.name, rig.description) == (r"C:\lab\a.toml", "two\nlines, µV")


def test_the_editable_install_is_spelled_in_ascii(tmp_path, monkeypatch):
    packages = tmp_path / "Lib" / "site-packages"
    packages.mkdir(parents=True)
    folder = os.fspath(tmp_path / "Büro München" / "sdk")
    (packages / "_editable_impl_onphase.pth").write_text(f"{folder}\n", "utf-8")
    runpy.run_path(str(Path(__file__).parents[1] / "dev.py"))["spell_paths_in_ascii"](tmp_path)
    assert (packages / "_editable_impl_onphase.pth").read_bytes().isascii()
    monkeypatch.setattr(sys, "path", [])
    site.addsitedir(str(packages))
    assert sys.path[-1] == folder


def test_a_repair_that_finds_its_file_held_leaves_nothing_behind(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "compat/v1/run", tmp_path / "run")
    session = folder / "session.xdf"
    session.write_bytes(session.read_bytes()[:-300])
    os.utime(session, (0, 0))
    before = sorted(folder.iterdir())

    def held(path, target):
        raise PermissionError(13, "Sharing violation", str(path))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Close any program"):
        patch.setattr(Path, "replace", held)
        onphase.repair(folder)
    assert sorted(folder.iterdir()) == before
    assert onphase.repair(folder).summary["repaired"]
