"""The pieces from which drivers are built."""

import ast
import asyncio
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from onphase.devices import (
    AmplifierInfo,
    BufferedAmplifier,
    DeviceContext,
    DeviceError,
    DeviceUnavailableError,
    Outcome,
    SafetyError,
    SerialPort,
    Settings,
    ThreadTimedTrigger,
    TimedTriggerSettings,
    Train,
    TriggerInfo,
    UsageError,
    WallClock,
    Worker,
    note_armed,
)
from onphase_drivers._stimulators.manual import ManualSettings, ManualStimulator
from onphase_sim import VirtualClock
from onphase_sim._host_trigger import HostTimedTrigger


class Buggy(BufferedAmplifier):
    """Its receiving loop delivers once, and then ends as `self.settings` says."""

    silence_s = 0.05

    async def _open(self):
        self.info = AmplifierInfo("Buggy", ("Cz",), 100.0)
        if self.settings == "own task":
            self._task = asyncio.create_task(self._receive())
        else:
            self._supervise(self._receive())

    async def _close(self):
        pass

    async def _receive(self):
        self._deliver(np.zeros((1, 1), np.float32), self.clock.now())
        if self.settings == "goes on":
            await asyncio.Event().wait()
        if self.settings != "returns":
            raise KeyError("eeg")


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("raises", r"failed at test_kit.py:\d+: KeyError\('eeg'\)"),
        ("own task", r"KeyError\('eeg'\)"),
        ("returns", "has ended its stream"),
        ("goes on", "sent no samples"),
    ],
)
def test_how_a_receiving_task_ended_is_shown(ending, cause):
    amplifier = Buggy(ending, DeviceContext(VirtualClock()))

    async def main():
        async with amplifier:
            await amplifier.read()
            with pytest.raises(DeviceError, match=cause):
                await amplifier.read()

    amplifier.clock.run(main())


class Line(HostTimedTrigger):
    def __init__(self, context):
        super().__init__(Settings(), context)
        self.info = TriggerInfo("Line", 0.0)
        self.levels = []
        self.rose = asyncio.Event()

    async def _open(self):
        pass

    async def _close(self):
        self.levels.append("closed")

    async def _pulse(self, dry):
        self.levels.append("high")
        self.rose.set()
        await self.clock.sleep(0.005)
        self.levels.append("low")


@pytest.mark.parametrize("stop", ["cancel", "lock", "close"])
def test_a_pulse_that_has_begun_is_finished_first(stop):
    trigger = Line(DeviceContext(VirtualClock()))

    async def main():
        async with trigger:
            await trigger.unlock()
            train = asyncio.create_task(trigger.emit(Train(trigger.clock.now() + 1, (0.0, 1.0))))
            await trigger.rose.wait()
            if stop == "cancel":
                train.cancel()
                await asyncio.wait([train])
            elif stop == "lock":
                await trigger.lock()
                trigger.levels.append("locked")
        await asyncio.wait([train])

    trigger.clock.run(main())
    assert trigger.levels == ["high", "low", *["locked"] * (stop == "lock"), "closed"]


def test_a_host_timed_trigger_is_not_opened_while_a_stimulator_is_armed():
    context = DeviceContext()
    note_armed(ManualStimulator(ManualSettings(min_interval_s=1), context), True)
    with pytest.raises(SafetyError, match="is armed"):
        asyncio.run(Threaded(TimedTriggerSettings(), context, "T").__aenter__())


class Threaded(ThreadTimedTrigger):
    def _connect(self):
        pass

    _disconnect = _connect

    def _pulse(self, dry):
        pass


@pytest.mark.parametrize("threaded", [False, True])
def test_a_train_ends_once_the_process_has_stood_still(threaded):
    clock = WallClock()
    clock.now = lambda: 0.0
    context = DeviceContext(clock)
    settings = TimedTriggerSettings(max_lateness_s=30, min_lead_s=0)
    trigger = Threaded(settings, context, "T") if threaded else Line(context)
    trigger.max_lateness_s = 30
    pulse = trigger._pulse

    def pulse_and_stand_still(dry):
        # The first edge is still seen to end in time. The third would be on time too.
        readings = iter([0.0])
        clock.now = lambda: next(readings, 0.52)
        return pulse(dry)

    trigger._pulse = pulse_and_stand_still

    async def main():
        async with trigger:
            return await trigger.emit(Train(0.0, (0.0, 0.01, 0.52), dry=True))

    outcomes = [edge.outcome for edge in asyncio.run(main())]
    assert outcomes == [Outcome.ACKNOWLEDGED, Outcome.REFUSED, Outcome.REFUSED]


def test_a_chore_that_raises_does_not_end_the_worker(caplog):
    tried = threading.Event()

    def chore():
        tried.set()
        raise KeyError("bug")

    async def main():
        worker = Worker(None, "The unit")
        worker.when_idle(chore, 0.01)
        await asyncio.to_thread(tried.wait)
        assert await worker.call(lambda: "disarmed") == "disarmed"
        await worker.finish(lambda: None)

    asyncio.run(main())
    assert "KeyError: 'bug'" in caplog.text


def test_pyserials_urls_are_taken():
    port = SerialPort(None, "the plug", "loop://", 9600)
    port.write(b"abc")
    assert port.read() == b"abc"
    assert port.quote() == "Sent [61 62 63], received [61 62 63]."
    port.close()
    with pytest.raises(UsageError, match="Did you mean 'socket'"):
        SerialPort(None, "the plug", "sockt://127.0.0.1:1", 9600)
    with pytest.raises(DeviceUnavailableError, match="Check the URL"):
        SerialPort(None, "the plug", "loop://?nonsense", 9600)


def test_no_message_points_to_the_manual_which_pip_does_not_install():
    root = Path(__file__).parents[2]
    pointing = []
    for folder in ("sdk", "drivers", "firmware_bridge", "simulator"):
        for path in (root / folder).rglob("*.py"):
            tree = ast.parse(path.read_text("utf-8"))
            docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            texts = (node for node in ast.walk(tree) if isinstance(node, ast.Constant))
            pointing += [
                f"{path.name}:{node.lineno}"
                for node in texts
                if id(node) not in docstrings and re.search(r"docs/|\w\.md\b", str(node.value))
            ]
    assert pointing == []
