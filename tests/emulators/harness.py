"""Emulators on a thread of their own, wired to a head that only takes notes."""

import asyncio
import contextlib
import threading
import time

import numpy as np
import pytest

from onphase._core.platform import HAS_PTY
from onphase._core.plugins import load_plugin
from onphase.devices import AmplifierInfo, Block, DeviceContext, Marker, ScriptedOperator
from onphase_sim._simulation import Timetable
from onphase_sim.emulators._catalog import emulator_class
from onphase_sim.emulators._emulator import DEFAULT_CARRIER, Wiring

needs_pty = pytest.mark.skipif(not HAS_PTY, reason="this system has no pseudo-terminals")

NO_FAULTS = Timetable((), "stimulator", 0.0)
INFO = AmplifierInfo("test", ("Fp1", "F7", "F3"), 1000.0)

# Nothing in a test may hang on how promptly a busy machine wakes a thread.
PATIENT = {
    "amplifier": {"silence_s": 30, "connect_timeout_s": 30},
    "trigger": {"max_lateness_s": 30, "min_lead_s": 0},
    "stimulator": {},
    "navigator": {"silence_s": 5},
}
# The same as settings, for a rig that has no navigator.
PATIENT_RIG = {
    f"{role}.{key}": value
    for role, table in PATIENT.items()
    if role != "navigator"
    for key, value in table.items()
}
QUICK = {"magstim": {"arming_s": 0.02, "silence_s": 60}, "magventure": {"arming_s": 0.0}}


def ramp(first, count, channels=3):
    """Samples that tell their own index and channel, in whole microvolts of both signs."""
    index = np.arange(first, first + count)[:, None]
    return ((index % 4000 - 2000) * (1 + np.arange(channels))).astype(np.float32)


def wait_until(condition, timeout_s=30):
    give_up_at = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < give_up_at, "it never happened"
        time.sleep(0.002)


def driver(role, table, operator=None, context=None):
    table = dict(table)
    kind = load_plugin(role, table.pop("driver"))
    context = context or DeviceContext(operator=operator or ScriptedOperator(True))
    return kind(kind.settings_model(**table), context)


async def read_until(amplifier, index):
    """The blocks up to that sample."""
    blocks = [await amplifier.read()]
    while blocks[-1].next_index < index:
        blocks.append(await amplifier.read())
    return blocks


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def markers_in(blocks):
    return [(marker.index, marker.label) for block in blocks for marker in block.markers]


class TakesTheTarget(ScriptedOperator):
    """An operator who has the coil's pose taken, and agrees to nothing else."""

    async def request(self, question, kind):
        return "present pose" in question


class Bench:
    def __init__(self, info=INFO, serial=DEFAULT_CARRIER):
        self.pulses, self.dry_edges, self.edges = [], [], []
        self.wiring = Wiring(self, info, [self.edges.append], serial=serial)
        self._emulators = []
        self._streaming = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def pulse(self, at, intensity_pct):
        self.pulses.append((at, intensity_pct))

    def dry(self, at):
        self.dry_edges.append(at)

    def wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def call(self, function, *arguments):
        async def on_the_loop():
            return function(*arguments)

        return self.wait(on_the_loop())

    def add(self, device, /, **settings):
        kind = emulator_class(device)
        emulator = kind(kind.settings_model(**QUICK.get(device, {}) | settings), self.wiring)
        self.wait(emulator.start())
        self._emulators.append(emulator)
        return emulator

    def driver(self, emulator, operator=None, context=None, **settings):
        table = emulator.rig_table() | PATIENT[emulator.role]
        if getattr(emulator, "baud", None):
            table["reply_timeout_s"] = 2
        return driver(emulator.role, table | settings, operator, context)

    def edge(self):
        self.call(self.wiring.fire, time.perf_counter())

    def feed(self, emulator, first, count, markers=()):
        samples = ramp(first, count, len(self.wiring.amplifier.channels))
        block = Block(samples, first, 0.0, tuple(Marker(*marker) for marker in markers))
        self.call(emulator.feed, block)

    def stream(self, emulator):
        """Feed the ramp in real time, until the bench closes."""

        async def forever():
            began, sent = time.perf_counter(), 0
            while True:
                await asyncio.sleep(0.005)
                due = int((time.perf_counter() - began) * INFO.sfreq)
                emulator.feed(Block(ramp(sent, due - sent), sent, 0.0))
                sent = due

        self._streaming = self.call(asyncio.create_task, forever())

    def close(self):
        async def stop_all():
            if self._streaming:
                self._streaming.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await self._streaming
            for emulator in self._emulators:
                await emulator.stop()

        self.wait(stop_all())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
