"""Muscles on a second amplifier, from the run to the export, against the simulator's truth."""

import re
import shutil
from datetime import datetime

import mne
import numpy as np
import pytest
import pyxdf

import onphase
from onphase import analysis
from onphase.devices import AmplifierInfo, UsageError
from onphase.devices._rig import _as_second
from onphase.recording._tables import read_table
from support.hand import true_sizes_uv, two_amplifiers

BLOCK = {"site": "C3", "timing": "open-loop", "trains": 6, "pause_s": 1.5, "measure": "mep"}
BLOCK["intensity_pct_mt"] = 130
RELAXED = {"motor": {"spells_per_min": 0}}


def run(folder, rig, settings=None, **block):
    protocol = {"calibration": {"duration_s": 2}, "blocks": [BLOCK | block]}
    return onphase.run(protocol, rig=rig, out=folder / "run", settings=settings, report=False)


def require_true_responses(done):
    live = [event.values for event in done.events if event.values]
    rows = [row for row in analysis.mep(done).tables["meps"] if not row["spoilt"]]
    sizes_uv = [each["mep_uv"] for each in live]
    assert [row["amplitude_uv"] for row in rows] == pytest.approx(sizes_uv, abs=0.1)
    assert np.median([each["mep_latency_s"] for each in live]) == pytest.approx(0.0235, abs=0.0015)
    return sizes_uv


@pytest.fixture(scope="module")
def timed_by_the_clocks(tmp_path_factory):
    gap = {"kind": "gap", "device": "emg", "at_s": 1, "duration_s": 0.3}
    return run(tmp_path_factory.mktemp("emg"), two_amplifiers(RELAXED, [gap], drift_ppm=900))


def test_a_late_and_drifting_stream_gives_the_true_responses(timed_by_the_clocks):
    sizes_uv = require_true_responses(timed_by_the_clocks)
    assert sizes_uv == pytest.approx(true_sizes_uv(timed_by_the_clocks), rel=0.03, abs=15)
    assert timed_by_the_clocks.summary["muscles"] == ["FDI"]
    assert "lost 667 samples" in timed_by_the_clocks.summary["notes"][0]


@pytest.mark.parametrize("pair", [{}, {"pair_interval_s": 0.012, "conditioning_pct_mt": 50}])
def test_markers_place_the_pulses_when_the_delay_is_not_known(pair, tmp_path):
    wired = {"latency.emg_s": 0, "loopback.emg": "pulse"}
    done = run(tmp_path, two_amplifiers(RELAXED), wired, **pair, pause_s=5, trains=3)
    require_true_responses(done)
    assert re.search(r"the EMG is 4[89]\.\d ms late", done.summary["notes"][0])


def test_another_reader_finds_the_artifact_at_each_pulses_time(timed_by_the_clocks):
    streams, _ = pyxdf.load_xdf(timed_by_the_clocks.path / "session.xdf")
    (emg,) = (each for each in streams if each["info"]["type"] == ["EMG"])
    for event in timed_by_the_clocks.events:
        near = np.abs(emg["time_stamps"] - event.onset) < 0.015
        at = np.argmax(np.abs(emg["time_series"][near, 0]))
        assert emg["time_stamps"][near][at] == pytest.approx(event.onset, abs=0.003)


@pytest.mark.parametrize(("form", "file"), [("brainvision", "emg.vhdr"), ("fif", "emg_raw.fif")])
def test_an_export_has_the_muscles_at_their_own_rate(timed_by_the_clocks, form, file, tmp_path):
    onphase.export(timed_by_the_clocks, tmp_path, form)
    raw = mne.io.read_raw(tmp_path / file, verbose="error")
    assert (raw.ch_names, round(raw.info["sfreq"])) == (["FDI"], 2222)
    sizes_uv = [row["amplitude_uv"] for row in analysis.mep(tmp_path / file).tables["meps"]]
    assert sizes_uv == pytest.approx(true_sizes_uv(timed_by_the_clocks), rel=0.03, abs=15)


def test_bids_has_them_as_its_datatype_emg(timed_by_the_clocks, tmp_path):
    run = timed_by_the_clocks
    subject = onphase.export(run, tmp_path).parents[1]
    (file,) = subject.glob("emg/*_emg.bdf")
    raw = mne.io.read_raw_bdf(file, verbose="error")
    recorded = run.emg()[0].read()
    assert (raw.ch_names, raw.info["sfreq"]) == (["FDI"], 2222)
    np.testing.assert_allclose(1e6 * raw.get_data().T[: len(recorded)], recorded, atol=0.05)
    sizes_uv = [row["amplitude_uv"] for row in analysis.mep(file).tables["meps"]]
    assert sizes_uv == pytest.approx(true_sizes_uv(run), rel=0.03, abs=15)
    scans = read_table(next(subject.glob("*_scans.tsv")), ["acq_time"])
    eeg_at, emg_at = (datetime.fromisoformat(row.cells["acq_time"]) for row in scans)
    rows = read_table(next(subject.glob("emg/*_events.tsv")), ["onset"])
    onsets_s = np.array([row.number("onset") for row in rows if row.cells["trial_type"] == "pulse"])
    onsets_s += (emg_at - eeg_at).total_seconds()
    assert onsets_s == pytest.approx([each.onset for each in run.events], abs=0.015)


def test_a_crashed_run_keeps_its_responses(timed_by_the_clocks, tmp_path):
    folder = shutil.copytree(timed_by_the_clocks.path, tmp_path / "run")
    session = folder / "session.xdf"
    session.write_bytes(session.read_bytes()[: session.stat().st_size * 2 // 3])
    (folder / "summary.json").unlink()
    sizes_uv = [row["amplitude_uv"] for row in analysis.mep(onphase.repair(folder)).tables["meps"]]
    assert 3 <= len(sizes_uv) < 6
    assert sizes_uv[:3] == pytest.approx(true_sizes_uv(timed_by_the_clocks)[:3], rel=0.03, abs=15)


def test_its_channels_are_muscles_with_names_of_their_own():
    first = AmplifierInfo("cap", ("1", "2", "C3"), 500)
    second = _as_second(AmplifierInfo("hand", ("1", "thumb", "ACC X"), 2000), first)
    assert second.muscles == ("EMG 1", "thumb")
    with pytest.raises(UsageError, match="both give the same stream"):
        _as_second(first, first)


def test_a_second_cap_is_refused(tmp_path):
    with pytest.raises(UsageError, match="only one cap"):
        run(tmp_path, {"base": "sim", "emg": {"driver": "sim"}})
