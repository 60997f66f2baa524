"""Programs other than onphase, judged by the virtual lab."""

import re
import socket
import time
import tomllib
from pathlib import Path

import pytest

import onphase
from emulators.harness import markers_in, wait_until
from onphase.devices import Rig, load_rig
from onphase.recording import read_table
from onphase_drivers import load_lsl, retire_outlets
from onphase_sim._hardware.settings import AmplifierSettings
from onphase_sim.emulators import VirtualLab
from onphase_sim.emulators._subject import TRUTH_HEADER, Subject, SubjectSettings

SMALL = {"amplifier.channels": ["Fp1", "F7", "F3", "TP10"], "amplifier.sfreq": 1000}
PAGE = Path(__file__).parents[2] / "docs/walkthroughs/outside.md"


def truths(lab, count):
    wait_until(lambda: len(read_table(lab.truth, ["host_time_s"])) >= count)
    return read_table(lab.truth, ["host_time_s"])


def test_a_truth_file_is_scored_for_the_signal_that_is_named(cli):
    """The same edges in two labs, of which only one was told of the target."""
    for name, target in (("plain", {}), ("told", {"weights": "c3-hjorth"})):
        subject = Subject(SubjectSettings(targeting=target), seed=0, started_at=0.0)
        for at in (3.0, 3.1, 4.03, 5.06, 6.2):
            subject.dry(at)
        Path(f"{name}.truth.tsv").write_text(TRUTH_HEADER + "".join(subject.take_truth(7.0)))

    def verify(name, *options):
        return cli("verify", f"{name}.truth.tsv", "--target-phase", 90, "--json", *options).json

    named, told = verify("plain", "--weights", "c3-hjorth"), verify("told")
    assert named["accuracy"] == pytest.approx(told["accuracy"], abs=0.05)
    assert named["accuracy"] != pytest.approx(verify("plain")["accuracy"], abs=1)
    assert "1 triggers came within 0.25 s" in named["caveats"][-1]
    assert "--set targeting.band_hz" in verify("plain", "--band", "beta")["hint"]


@pytest.mark.slow
def test_neurosimos_lines_fire_and_echo_and_the_echo_is_not_scored(caplog):
    async def play(amplifier, line):
        async with amplifier:
            blocks = [await amplifier.read()]
            line.sendall(b"loopback_trigger\r\nnonsense\npulse_")
            while not markers_in(blocks):
                blocks.append(await amplifier.read())
            line.sendall(b"trigger\n")
            while len(markers_in(blocks)) < 2:
                blocks.append(await amplifier.read())
            return [label for _, label in markers_in(blocks)]

    with VirtualLab(
        "neurone", "neurosimo", settings=SMALL | {"neurone.triggers": "channel"}
    ) as lab:
        host, port = lab.addresses["neurosimo"].split(":")
        rig = Rig.build(load_rig(lab.rig))
        with socket.create_connection((host, port)) as line:
            labels = rig.amplifier.clock.run(play(rig.amplifier, line))
        (truth,) = truths(lab, 1)
        table = tomllib.loads(lab.rig.read_text())
    assert (host, labels) == ("127.0.0.1", ["B", "A"])
    assert truth.text("trial_type") == "pulse"
    assert truth.number("reference_phase_deg") is not None
    assert (table["stimulator"]["driver"], table["trigger"]["driver"]) == ("manual", "serial-ttl")


@pytest.mark.slow
def test_a_marker_counts_from_its_arrival_and_its_program_may_restart():
    lsl = load_lsl()
    with VirtualLab("rda", "lsl-trigger", settings=SMALL) as lab:
        sent_at = []
        for count, (form, marker) in enumerate([("string", " Dry"), ("int32", 0)], 1):
            outlet = lsl.StreamOutlet(
                lsl.StreamInfo(lab.addresses["lsl-trigger"], "", 1, 0, form, "")
            )
            assert outlet.wait_for_consumers(30)
            time.sleep(0.3)
            sent_at.append(time.perf_counter())
            outlet.push_sample([marker], lsl.local_clock() - 100)
            rows = truths(lab, count)
            if count == 1:
                del outlet
        result = onphase.verify(lab.truth, triggers={"pulses": ["dry=0", "pulse=90"]})
    retire_outlets([outlet])
    assert [row.text("trial_type") for row in rows] == ["dry", "pulse"]
    assert all(at < row.number("host_time_s") for at, row in zip(sent_at, rows, strict=True))
    assert result.details["accuracy"]["n"] == 2


@pytest.mark.slow
def test_the_walk_through_finds_the_planted_delay_and_then_no_bias(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loop, *steps = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    Path("loop.py").write_text(loop, encoding="utf-8")
    names = {}
    exec("\n".join(steps), names)
    planted = AmplifierSettings(sfreq=500, latency_s=0.015).true_latency()["amplifier_s"]
    found = names["first"].details["delay_s"]
    print(planted, found, names["second"].details["intervals"]["bias_deg"])
    assert len(loop.strip().splitlines()) <= 30
    assert (names["first"].verdict, names["second"].verdict) == ("fail", "pass")
    assert found["low"] - 0.002 < planted < found["high"] + 0.002
