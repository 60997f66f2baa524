"""One suite for every driver and every simulated device, and proof that it can fail."""

import asyncio
import dataclasses
import re

import mne
import numpy as np
import pytest

from emulators.harness import ramp
from onphase._core.plugins import load_plugin
from onphase.devices import Edge, Marker, Outcome, Rig, StimulatorStatus, load_rig
from onphase.qa import _contract_checks as checks
from onphase.qa.contracts import (
    AmplifierContract,
    StimulatorContract,
    TriggerContract,
    known_markers,
    known_samples,
)
from onphase_drivers import RdaAmplifier

slow = pytest.mark.slow


def simulated(rig, role, settings=None):
    return getattr(Rig.build(load_rig(rig, settings)), role)


def emulated(bench, name, **settings):
    emulator = bench.add(name, **settings)
    if emulator.role == "amplifier":
        bench.stream(emulator)
    return lambda: bench.driver(emulator)


class TestAmplifiers(AmplifierContract):
    @pytest.fixture(
        params=[
            "sim",
            "sim-10k",
            "sim-slow",
            "replay",
            "rda",
            pytest.param("neurone", marks=slow),
            pytest.param("turbolink", marks=slow),
            pytest.param("lsl", marks=slow),
        ]
    )
    def make_device(self, request, tmp_path):
        name = request.param
        if name == "replay":
            file = tmp_path / "ramp_raw.fif"
            info = mne.create_info(["Fp1", "F7", "F3"], 1000, "eeg")
            mne.io.RawArray(ramp(0, 5000).T * 1e-6, info, verbose=False).save(file, verbose=False)
            return lambda: simulated(name, "amplifier", {"amplifier.file": str(file)})
        if name.startswith("sim"):
            return lambda: simulated(name, "amplifier")
        return emulated(request.getfixturevalue("bench"), name)

    @pytest.mark.parametrize("name", ["rda", "neurone", "turbolink", "lsl"])
    @slow
    def test_delivers_what_was_sent(self, name):
        kind = load_plugin("amplifier", name)
        super().test_delivers_what_was_sent(lambda: object.__new__(kind), None, {})

    def test_a_replay_delivers_what_is_in_its_file(self, tmp_path):
        file = tmp_path / "known_raw.fif"
        info = mne.create_info(["Fp1", "F7", "F3"], 1000, "eeg")
        raw = mne.io.RawArray(known_samples(7, 2000, 3).T * 1e-6, info, verbose=False)
        for marker in known_markers(7, 2000):
            raw.annotations.append((marker.index - 7) / 1000, 0, marker.label.upper())
        raw.save(file, verbose=False)
        device = simulated("replay", "amplifier", {"amplifier.file": str(file)})
        super().test_delivers_what_was_sent(None, lambda: device, {"pulse": "PULSE", "dry": "DRY"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {"samples": -10 * b.samples[:, ::-1]}, "Fp1 has the samples of O1, times -10."),
        (lambda b: {"samples": b.samples * np.float32(1.02)}, "times 1.02"),
        (lambda b: {"samples": b.samples + 32}, "plus 32 µV"),
        (lambda b: {"samples": b.samples[::-1]}, "samples that were not sent"),
        (lambda b: {"markers": ()}, "came 0 times"),
        (
            lambda b: {"markers": tuple(Marker(m.index + 1, m.label) for m in b.markers)},
            "+1 samples",
        ),
    ],
)
@slow
def test_a_driver_that_garbles_the_data_is_caught(change, message):
    class Garbling(RdaAmplifier):
        async def read(self):
            block = await super().read()
            return dataclasses.replace(block, **change(block))

    with pytest.raises(checks.ContractError, match=re.escape(message)):
        AmplifierContract().test_delivers_what_was_sent(lambda: object.__new__(Garbling), None, {})


class TestStimulators(StimulatorContract):
    @pytest.fixture(
        params=[
            "sim",
            "manual",
            "magventure",
            pytest.param("rapid", marks=slow),
            pytest.param("200", marks=slow),
            pytest.param("bistim", marks=slow),
        ]
    )
    def make_device(self, request, bench):
        if request.param == "sim":
            return lambda: simulated("sim", "stimulator")
        if request.param in ("manual", "magventure"):
            return emulated(bench, request.param)
        return emulated(bench, "magstim", model=request.param)


class TestTriggers(TriggerContract):
    @pytest.fixture(
        params=[
            "sim",
            "sim-slow",
            "serial-ttl",
            pytest.param("rts", marks=slow),
            pytest.param("labjack-u3", marks=slow),
            pytest.param("labjack-t", marks=slow),
            pytest.param("parallel", marks=slow),
        ]
    )
    def make_device(self, request, bench):
        if request.param.startswith("sim"):
            yield lambda: simulated(request.param, "trigger")
        elif request.param == "rts":
            yield emulated(bench, "serial-ttl", output="rts")
        else:
            yield emulated(bench, request.param)
            assert bench.edges == []


def changing_blocks(change):
    def sabotage(amplifier):
        read = amplifier.read

        async def changed():
            block = await read()
            return dataclasses.replace(block, **change(block))

        amplifier.read = changed

    return sabotage


def dropping_blocks_silently(amplifier):
    read = amplifier.read

    async def every_other():
        await read()
        return await read()

    amplifier.read = every_other


def dropping_when_cancelled(amplifier):
    read = amplifier.read

    async def slow_to_hand_over():
        block = await read()
        await asyncio.sleep(0.005)
        return block

    amplifier.read = slow_to_hand_over


def replacing(name, result):
    async def method(*arguments):
        return result

    return lambda device: setattr(device, name, method)


def firing_late(trigger):
    async def emit(train, report=None):
        return [Edge(n, Outcome.ACKNOWLEDGED, 0.0) for n in range(len(train.offsets_s))]

    trigger.emit = emit


@pytest.mark.parametrize(
    ("role", "sabotage", "check"),
    [
        (
            "amplifier",
            changing_blocks(lambda b: {"samples": b.samples.astype(np.float64)}),
            checks.delivers_float32_blocks,
        ),
        (
            "amplifier",
            changing_blocks(lambda b: {"samples": b.samples.T}),
            checks.delivers_float32_blocks,
        ),
        (
            "amplifier",
            changing_blocks(lambda b: {"arrived_at": 1.7e9}),
            checks.stamps_arrivals_on_the_host_clock,
        ),
        ("amplifier", dropping_blocks_silently, checks.accounts_for_every_sample),
        ("amplifier", dropping_when_cancelled, checks.loses_nothing_to_a_cancelled_read),
        ("stimulator", replacing("disarm", None), checks.arms_and_reads_back),
        (
            "stimulator",
            replacing("status", StimulatorStatus(armed=False)),
            checks.arms_and_reads_back,
        ),
        (
            "stimulator",
            replacing("status", StimulatorStatus(armed=None)),
            checks.disarms_in_any_state,
        ),
        ("stimulator", replacing("set_intensity", None), checks.refuses_impossible_intensities),
        ("trigger", replacing("_cancel", None), checks.cancels_a_train),
        ("trigger", replacing("_emit", None), checks.reports_each_edge_once),
        ("trigger", firing_late, checks.refuses_a_late_train),
        ("trigger", firing_late, checks.opens_locked),
    ],
)
def test_a_broken_driver_is_caught(role, sabotage, check):
    device = simulated("sim", role)

    async def main():
        async with device:
            sabotage(device)
            with pytest.raises(checks.ContractError):
                await check(device)

    device.clock.run(main())
