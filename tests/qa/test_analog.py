"""The analog path, and what a check's headline owns up to."""

import numpy as np
import pytest
from scipy import signal

import onphase
from onphase.devices import InputError, UsageError
from support.small import protocol

WIRED = {
    "amplifier.channels": ["Fp1", "F7", "F3", "TP10", "Cz"],
    "amplifier.block_s": 0.008,
    "amplifier.edge_channel": "Cz",
}


@pytest.fixture
def check(tmp_path):
    def check(settings, **arguments):
        arguments = {"predict": False, "listen_s": 4, "analog": "Cz", **arguments}
        return onphase.check("sim", out=tmp_path / "check", settings=settings, **arguments)

    return check


def line(result, name):
    return next(finding for finding in result.findings if finding.name == name)


@pytest.mark.parametrize(
    ("low_hz", "high_hz", "inverted", "more"),
    [
        (30, 0, False, {}),
        (100, 1, True, {}),
        (70, 0, False, {"simulation.electrodes.room": "poor", "amplifier.edge_uv": 50_000}),
    ],
)
def test_a_planted_filter_and_polarity_are_found(check, low_hz, high_hz, inverted, more):
    planted = {"low_pass_hz": low_hz, "high_pass_hz": high_hz, "inverted": inverted}
    result = check(WIRED | more | {f"amplifier.{key}": value for key, value in planted.items()})
    low_pass = signal.freqs(*signal.butter(4, low_hz, analog=True), [10])[1][0]
    delay_s = -np.angle(low_pass * 10j / (10j + high_hz)) / (2 * np.pi * 10)
    # A marker waits for the next sample, which is half a sample on average.
    assert result.measured["filter_delay_s"] == pytest.approx(delay_s - 0.0005, abs=2e-4)
    assert result.measured["inverted"] == inverted
    assert line(result, "Polarity").verdict == ("fail" if inverted else "pass")


def test_the_width_of_an_edge_is_not_taken_for_delay(check):
    result = check(WIRED | {"amplifier.edge_width_s": 0.008}, edge_width_s=0.008)
    assert result.measured["filter_delay_s"] == pytest.approx(0.00089, abs=2e-4)


@pytest.mark.parametrize("more", [{}, {"loopback": {"pulse": "", "dry": ""}}])
@pytest.mark.slow
def test_the_measured_rig_is_truly_on_phase_and_passes_without_a_truth(check, tmp_path, more):
    slow = {"amplifier.low_pass_hz": 30, "simulation.person.alpha_strength": 3}
    rig = check(WIRED | slow | more).path / "rig.toml"
    table = protocol(30, kind="dry", pulses=1, pause_s=1, timing="sync", trains=40)
    run = onphase.run(table, rig=rig, out=tmp_path / "run", report=False)
    assert abs(onphase.verify(run, surrogate=False).details["truth"]["bias_deg"]["value"]) < 12
    (run.path / "truth.tsv").unlink()
    result = onphase.verify(run, {"max_error_deg": 35}, surrogate=False)
    assert result.verdict == "pass"
    assert "never measured" not in result.headline


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({key: value for key, value in WIRED.items() if "edge" not in key}, "wired to it"),
        (WIRED | {"amplifier.edge_uv": 1e7}, "clips"),
    ],
)
def test_a_bad_wire_is_inconclusive(check, settings, why):
    result = check(settings)
    assert result.verdict == "inconclusive"
    assert why in line(result, "Filter delay").note
    assert "polarity" not in (result.path / "rig.toml").read_text()


def test_mistakes_are_named(check):
    with pytest.raises(InputError, match="no channel 'Czz'"):
        check(WIRED, analog="Czz")
    with pytest.raises(UsageError, match="in seconds"):
        check(WIRED, edge_width_s=5)
    with pytest.raises(UsageError, match="whole rig"):
        check(WIRED, only="amplifier")


def test_the_headline_names_what_was_not_measured_and_what_was_simulated(check):
    result = check(WIRED | {"stimulator.miss_chance": 1, "stimulator.delay_s": 0.05}, analog=None)
    assert "Every line is within" not in result.headline
    assert "Not measured: filter delay; polarity; pulses observed; trigger-to" in result.headline
    assert "Simulated: amplifier, stimulator, trigger." in result.headline


def test_milliseconds_for_seconds_fail(check):
    result = check(WIRED | {"latency.marker_s": -0.5}, analog=None)
    assert result.verdict == "fail"
    assert "in seconds" in line(result, "Loop latency").note
