"""The measure of one sweep, against a toolbox's results on real sweeps and against planted ones."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import io

from onphase import analysis
from onphase.experiment import MepSettings, read_sweep
from onphase.experiment._motor.measures import Evoked
from onphase.experiment._motor.sweep import QUIETEST_UV, misplaced
from onphase_sim._body.recruitment import TYPICAL, draw_recruitment

TIMES_S = np.arange(-525, 501) / 5000


def planted(size_uv=0.0, hum_uv=0.0, mains_hz=50.0, tension_uv=1.5, phase=0.0):
    turn = np.clip((TIMES_S - 0.022) / 0.012, 0, 1)
    noise = tension_uv * np.random.default_rng(1).standard_normal(len(TIMES_S))
    turns = 2 * np.pi * mains_hz * TIMES_S + phase
    hum = hum_uv * (np.sin(turns) + 0.1 * np.sin(3 * turns))
    return 900 + size_uv / 2 * np.sin(2 * np.pi * turn) + hum + noise


@pytest.mark.parametrize("name", ["ID01", "ID02", "ID04", "ID06", "ID10_1"])
def test_real_sweeps_agree_with_the_toolbox(name, data_dir):
    folder = data_dir / "emg" / "mepfeatx"
    stored = io.loadmat(folder / f"{name}.mat")
    sweeps = stored.get("raw_meps", stored["meps"]).T
    times_s = (np.arange(sweeps.shape[1]) - 150) / 3000
    with (folder / f"{name}_features.csv").open(encoding="utf-8") as file:
        theirs = np.array([(r["Amplitude"], r["Latency"]) for r in csv.DictReader(file)], float)
    meps = [read_sweep(sweep, times_s, MepSettings()) for sweep in sweeps]
    ours = np.array([(each.amplitude_uv, 1000 * each.latency_s) for each in meps])
    found = theirs[:, 0] > 0
    size_error = np.median(np.abs(ours[found, 0] / theirs[found, 0] - 1))
    # A response that was not found counts as the worst of errors.
    latency_ms = np.median(np.nan_to_num(np.abs(ours - theirs)[found, 1], nan=np.inf))
    print(f"{name}: {found.sum()} sweeps, {100 * size_error:.2f} %, {latency_ms:.2f} ms")
    assert not any(each.clipped for each in meps)
    assert size_error < 0.05
    assert latency_ms < 1.5


def test_a_hunt_would_trust_real_sweeps(data_dir):
    doubted, baselines_uv = [], []
    for file in sorted((data_dir / "emg" / "mepfeatx").glob("ID*.mat")):
        stored = io.loadmat(file)
        for sweep in stored.get("raw_meps", stored["meps"]).T:
            times_s = (np.arange(len(sweep)) - 150) / 3000
            mep = read_sweep(sweep, times_s, MepSettings())
            doubted.append(any(misplaced(mep, times_s, MepSettings())))
            baselines_uv.append(mep.tension_uv)
    print(len(doubted), "sweeps,", sum(doubted), "doubted; baseline from", min(baselines_uv))
    assert len(doubted) > 100
    assert np.mean(doubted) < 0.02
    assert min(baselines_uv) > QUIETEST_UV


def test_a_real_recording_with_heavy_hum_has_responses_only_in_its_muscles(data_dir):
    result = analysis.mep(data_dir / "emg" / "tms-analysis-toolbox" / "Example Data 1.vhdr")
    rows = result.tables["meps"]
    responses = {row["muscle"]: 0 for row in rows}
    for row in rows:
        responses[row["muscle"]] += row["response"]
    print(responses, result.notes)
    assert len(rows) == 80
    assert not any(row["clipped"] for row in rows)
    assert (responses["LECR"], responses["LFDI"], responses["RFDI"]) == (0, 0, 20)
    assert responses["RECR"] > 10
    assert sum(bool(row["spoilt"]) for row in rows) <= 4


@pytest.mark.parametrize("mains_hz", [49.8, 50, 60, 60.1])
@pytest.mark.parametrize("phase", [0, 2])
def test_hum_is_neither_a_response_nor_tension(mains_hz, phase):
    empty, full = (
        read_sweep(planted(size_uv, 300, mains_hz, phase=phase), TIMES_S, MepSettings())
        for size_uv in (0, 400)
    )
    assert (empty.response, empty.spoilt, full.spoilt) == (False, None, None)
    assert full.amplitude_uv == pytest.approx(400, rel=0.05)
    assert full.latency_s == pytest.approx(0.022, abs=0.0005)


@pytest.mark.parametrize(
    ("signal", "settings", "why"),
    [
        (planted(tension_uv=20), {}, "tense"),
        (planted(), {"active": True}, "slack"),
        (planted(tension_uv=20), {"active": True}, None),
        (planted(hum_uv=3000), {}, "loose"),
        (np.full(len(TIMES_S), 3277.0), {}, "loose"),
        (np.where(TIMES_S == 0.03, np.nan, planted()), {}, "lost"),
    ],
)
def test_a_spoilt_sweep_says_why(signal, settings, why):
    assert read_sweep(signal, TIMES_S, MepSettings(**settings)).spoilt == why


@pytest.mark.parametrize("step_uv", [0.01, 0.5, 2.4])
@pytest.mark.parametrize("size_uv", [60, 200, 3000, 9000])
def test_a_clipped_response_is_told_from_a_coarse_one_with_or_without_the_range(size_uv, step_uv):
    signal = np.round(np.clip(planted(size_uv, tension_uv=0.8), -3277, 3277) / step_uv) * step_uv
    for range_uv in (None, 3277):
        mep = read_sweep(signal, TIMES_S, MepSettings(), range_uv=range_uv)
        assert (mep.clipped, mep.response, mep.spoilt) == (size_uv == 9000, True, None)


@pytest.mark.parametrize("until_s", [0.02, 0.1])
def test_an_amplifier_that_the_artifact_holds_at_its_limit_gives_no_answer(until_s):
    signal = np.where((TIMES_S > 0) & (until_s > TIMES_S), 3277.0, planted())
    assert read_sweep(signal, TIMES_S, MepSettings()).spoilt == "saturated"


@pytest.mark.parametrize("rhythm_hz", [8.5, 10, 12])
def test_a_rhythm_that_goes_on_is_no_evoked_potential(rhythm_hz):
    times_s = np.arange(18, 76) / 1000
    trial = SimpleNamespace(stimulus=SimpleNamespace(offsets_s=(0.0,)))
    waves = [np.exp(-0.5 * ((times_s - at) / 0.005) ** 2) for at in (0.03, 0.045, 0.06)]
    for phase in range(6):
        signal = 10 * np.cos(2 * np.pi * rhythm_hz * times_s + phase)
        signal += 5 * (waves[0] - waves[1] + waves[2])
        epoch = SimpleNamespace(trial=trial, times_s=times_s, signal=lambda _, own=signal: own)
        assert Evoked().measure(epoch)["evoked_uv"] == pytest.approx(5, abs=0.1)


def test_the_simulated_person_has_the_sizes_of_the_published_model():
    sizes_uv = TYPICAL.floor_uv + TYPICAL.noise_free_uv([40, 65, 80])
    assert sizes_uv == pytest.approx([6.69, 38.9, 826], rel=0.002)
    thresholds = [draw_recruitment(number, "sd").threshold_pct for number in range(200)]
    assert np.median(thresholds) == pytest.approx(66.2, abs=2.5)
    assert np.std(thresholds) == pytest.approx(9.5, abs=2)
