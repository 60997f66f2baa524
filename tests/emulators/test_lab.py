"""The virtual lab, as its users start it."""

import asyncio
import csv
import json
import math
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest

from emulators.harness import PATIENT_RIG, markers_in, read_until, wait_until
from onphase.devices import DeviceUnavailableError, Rig, ScriptedOperator, Train, load_rig
from onphase.phase import Targeting
from onphase_sim.emulators import VirtualLab
from support.promised import keeps_promise


def truth_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


@pytest.mark.slow
def test_a_pulse_down_the_line_shows_in_the_stream_and_in_the_truth():
    async def fire(rig):
        async with rig:
            await rig.stimulator.set_intensity(40)
            await rig.stimulator.arm()
            await rig.trigger.unlock()
            (edge,) = await rig.trigger.emit(Train(time.perf_counter() + 0.5))
            assert edge.outcome == "acknowledged"
            blocks = [await rig.amplifier.read()]
            while not markers_in(blocks):
                blocks.append(await rig.amplifier.read())
            return edge, blocks + await read_until(rig.amplifier, blocks[-1].next_index + 20)

    with VirtualLab("neurone", settings={"amplifier.channels": 19}) as lab:
        assert list(lab.addresses) == ["neurone", "magventure", "serial-ttl"]
        rig = Rig.build(load_rig(lab.rig, PATIENT_RIG), operator=ScriptedOperator(True))
        edge, blocks = asyncio.run(fire(rig))
        wait_until(lambda: truth_rows(lab.truth))
        (truth,) = truth_rows(lab.truth)
    assert not lab.rig.exists()

    ((index, label),) = markers_in(blocks)
    assert label == rig.config.loopback.pulse
    column = rig.amplifier.info.channels.index("F3")
    f3 = np.full(blocks[-1].next_index, np.nan)
    for block in blocks:
        f3[block.first_index : block.next_index] = block.samples[:, column]
    steps = np.abs(np.diff(f3))
    assert np.nanmax(steps[: index - 1]) < 200 < 5000 < np.nanmax(steps[index - 1 : index + 5])

    assert (truth["trial_type"], float(truth["intensity_pct"])) == ("pulse", 40)
    assert edge.at < float(truth["host_time_s"]) < time.perf_counter()
    analytic = {name: complex(*z) for name, z in json.loads(truth["analytic_uv"]).items()}
    target = sum(w * analytic[name] for name, w in Targeting().weights_for(list(analytic)).items())
    error_deg = math.degrees(np.angle(target)) - float(truth["reference_phase_deg"])
    assert abs((error_deg + 180) % 360 - 180) < 0.1


def test_the_rig_file_names_the_first_of_each_role_and_stays_on_loopback(cli, tmp_path):
    devices = ["RDA", "neurone", "magstim", "manual", "labjack-u3"]
    arguments = ["emulate", *devices, "--write-rig", "lab.toml", "--duration", 0]
    assert "onphase run demo --rig lab.toml --arm" in cli(*arguments).out
    ready = cli(
        *arguments, "--json", "--set", "magstim.model=200", "--set", "amplifier.latency_s=0.03"
    ).json
    keeps_promise("emulate", ready)
    rig = tomllib.loads((tmp_path / "lab.toml").read_text())
    assert ready["devices"]["rda"]["address"] == f"127.0.0.1:{rig['amplifier']['port']}"
    assert ready["devices"]["magstim"]["address"] == rig["stimulator"]["port"]
    assert (rig["stimulator"]["model"], rig["limits"]) == ("200", "interpolated")
    assert rig["latency"]["amplifier_s"] == pytest.approx(0.0315, abs=0.0001)
    assert rig["loopback"] == {"pulse": "S  1", "dry": "S  2"}
    assert (tmp_path / rig["truth"]).read_text().startswith("host_time_s\ttrial_type\t")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["magstin"], "Did you mean 'magstim'?"),
        (["rda", "--set", "magstim.model=200"], "not in this lab"),
        (["rda", "--set", "rda.blok_s=1"], "Did you mean 'block_s'?"),
        (["rda", "--set", "simulaton.phantom=true"], "Did you mean 'simulation'?"),
        (["rda", "--set", "rda=3"], "rda"),
        (["magstim", "--set", "magstim.version=9"], "needs an unlock_code"),
        (
            ["manual", "--set", "simulation.faults=[{kind='stall', device='stimulator', at_s=1}]"],
            "cannot give",
        ),
        (
            ["neurone", "--set", "neurone.packet_rate_hz=100", "--set", "amplifier.sfreq=5000"],
            "do not fit",
        ),
        (["rda", "--write-rig", "mine.toml"], "no virtual lab wrote it"),
        (["rda", "--write-rig", "missing/lab.toml"], "missing"),
    ],
)
def test_bad_usage_names_its_cause(cli, tmp_path, arguments, cause):
    (tmp_path / "mine.toml").write_text("name = 'mine'")
    result = cli("emulate", *arguments, "--duration", 0)
    assert (result.status, cause in result.err) == (2, True)
    assert (tmp_path / "mine.toml").read_text() == "name = 'mine'"


@pytest.mark.slow
def test_a_lab_that_cannot_start_says_why():
    with pytest.raises(DeviceUnavailableError, match="no emulator named 'tdcs'"):
        VirtualLab("tdcs").__enter__()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_after_its_one_line(stop):
    command = [sys.executable, "-m", "onphase", "emulate", "lsl", "magstim", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    with subprocess.Popen(
        command, **pipes, preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL)
    ) as lab:
        ready = json.loads(lab.stdout.readline())
        lab.send_signal(stop)
        assert lab.communicate(timeout=60) == (b"", b"")
    assert (lab.returncode, list(ready["devices"])) == (0, ["lsl", "magstim"])


@pytest.mark.slow
def test_faults_on_the_timetable_reach_the_wire():
    async def read_to_the_end(amplifier):
        lost = 0
        async with amplifier:
            with pytest.raises(DeviceUnavailableError, match="closed the connection"):
                while True:
                    lost += (await amplifier.read()).lost_before
        return lost

    faults = [{"kind": "gap", "at_s": 8, "duration_s": 0.1}, {"kind": "unplug", "at_s": 9}]
    with VirtualLab("rda", settings={"simulation.faults": faults}) as lab:
        rig = Rig.build(load_rig(lab.rig, PATIENT_RIG))
        assert asyncio.run(read_to_the_end(rig.amplifier)) in (100, 120)
