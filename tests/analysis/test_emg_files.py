"""EMG as labs export it: planted responses in awkward files, and real exports."""

import csv

import numpy as np
import pymatreader
import pytest

from onphase.analysis import mep
from onphase.devices import InputError
from support import lab_files as lab

RATE = 5000
PULSES_S = 1.0 + 2.0 * np.arange(12)
REAL = "emg/tms-analysis-toolbox"


def muscle(pulses_s=PULSES_S, size_uv=1000.0, latency_s=0.022, spike_uv=400.0, width_s=0.012):
    """Quiet EMG. Each pulse has a spike, and one sine cycle of size_uv from peak to peak."""
    values = np.random.default_rng(0).normal(0, 2, 25 * RATE)
    count = round(width_s * RATE)
    wave = np.sin(2 * np.pi * np.arange(count) / count) / 2
    for pulse_s, size in zip(pulses_s, np.broadcast_to(size_uv, len(pulses_s)), strict=True):
        at = round(pulse_s * RATE)
        values[at : at + 2] += [spike_uv, -spike_uv / 2]
        values[at + round(latency_s * RATE) :][:count] += size * wave
    return values


def seams(starts_s):
    return [("New Segment", "", each) for each in starts_s[1:]]


@pytest.fixture
def analysed(tmp_path):
    def analyse(columns, markers=None, rate=RATE, **settings):
        columns = columns if isinstance(columns, dict) else {"FDI": columns}
        markers = lab.s1(PULSES_S) if markers is None else markers
        samples = np.column_stack(list(columns.values()))
        return mep(lab.brainvision(tmp_path / "emg", samples, rate, markers, [*columns]), settings)

    return analyse


def assert_found(result, size_uv=1000, latency_s=0.022, count=12):
    (row,) = result.tables["conditions"]
    assert row["responses"] == count
    assert row["amplitude_uv"] == pytest.approx(size_uv, rel=0.02)
    assert row["latency_s"] == pytest.approx(latency_s, abs=0.0006)


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("pulses", ["auto", "S1", 1])
def test_a_steep_response_in_a_muscle_named_by_its_input_is_no_artifact(analysed, pulses):
    steep = muscle(size_uv=4000, spike_uv=0, width_s=0.01)
    assert_found(analysed({"Chan1": steep}, muscles="Chan1", pulses=pulses), 4000)


def test_a_spare_input_changes_nothing(analysed):
    assert_found(analysed({"FDI": muscle(), "Spare 1": muscle(size_uv=0, spike_uv=0)}))


def test_short_frames_are_sweeps_and_no_train(analysed):
    starts_s = 0.2 * np.arange(40)
    values = muscle(starts_s + 0.05)[: 8 * RATE]
    assert_found(analysed(values, lab.s1(starts_s + 0.05) + seams(starts_s)), count=40)


def test_a_short_baseline_is_named(analysed):
    starts_s = 0.5 * np.arange(12)
    with pytest.raises(InputError, match=r"from -20 to .* need a baseline from -35 ms"):
        analysed(muscle(starts_s + 0.02)[: 6 * RATE], lab.s1(starts_s + 0.02) + seams(starts_s))


@pytest.mark.parametrize(("late_s", "note"), [(-0.048, "48 ms before"), (0.004, "4 ms after")])
def test_markers_are_held_against_the_artifact(analysed, late_s, note):
    result = analysed(muscle(), lab.s1(PULSES_S + late_s))
    assert_found(result)
    assert note in notes(result)


def test_a_response_beyond_the_window_widens_it_unless_it_was_set(analysed):
    late = muscle(latency_s=0.052, width_s=0.02)
    assert_found(analysed(late), latency_s=0.052)
    assert "window_s makes them too small" in notes(analysed(late, window_s=[0.015, 0.06]))


@pytest.mark.parametrize("tails", [[(600, 0.01)], [(-900, 0.04)], [(3000, 0.004), (200, 0.06)]])
@pytest.mark.parametrize("size_uv", [0, 300, -300])
def test_an_artifact_that_decays_is_no_response_and_hides_none(analysed, tails, size_uv):
    values = muscle(size_uv=size_uv)
    for pulse_s in PULSES_S:
        for start_uv, constant_s in tails:
            tail = start_uv * np.exp(-np.arange(RATE) / RATE / constant_s)
            values[round(pulse_s * RATE) + 2 :][:RATE] += tail
    (row,) = analysed(values).tables["conditions"]
    assert row["responses"] == (12 if size_uv else 0)
    assert row["amplitude_uv"] == pytest.approx(abs(size_uv), abs=30 if len(tails) == 1 else 60)


def test_a_level_trough_on_a_coarse_converter_is_not_clipped(analysed):
    values = np.round(muscle(size_uv=0, spike_uv=0))
    wave = [10, 25, 40, 49, 40, 22, 8, -2, -13, -21, -27, -27, -27, -26, -24, -20, -15, -10, -5]
    for pulse_s in PULSES_S:
        values[round((pulse_s + 0.022) * RATE) :][: len(wave)] = wave
    result = analysed(values)
    assert_found(result, 76)
    assert not any(row["clipped"] for row in result.tables["meps"])


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_wrong_scale_is_refused(analysed, factor):
    with pytest.raises(InputError, match="its unit or scale is wrong"):
        analysed(muscle() * factor)


def test_the_readers_notes_are_passed_on(analysed):
    assert "5 markers lie after the data's end" in notes(analysed(muscle()[: 14 * RATE]))


def test_a_muscle_marked_as_bad_is_left_out(analysed, tmp_path):
    (tmp_path / "emg.channels.tsv").write_text("name\tstatus\nAPB\tbad\n")
    assert_found(analysed({"FDI": muscle(), "APB": muscle(size_uv=90)}))


@pytest.mark.parametrize(("pulses", "ratio"), [("auto", 0.4), ("S1,S2", 0.4), ("2,1", 2.5)])
def test_a_marker_for_each_condition_gives_a_ratio(analysed, pulses, ratio):
    markers = lab.s1(PULSES_S[::2]) + [("Stimulus", "S  2", each) for each in PULSES_S[1::2]]
    (row,) = analysed(muscle(size_uv=[1000, 400] * 6), markers, pulses=pulses).tables["ratios"]
    assert row["ratio"] == pytest.approx(ratio, rel=0.02)


def test_a_number_names_a_marker_on_the_command_line(cli, tmp_path):
    codes = np.zeros(25 * RATE)
    for pulse_s in PULSES_S:
        codes[round(pulse_s * RATE) :][:10] = 8
        codes[round((pulse_s - 0.5) * RATE) :][:10] = 2
    samples = np.column_stack([muscle(), codes])
    path = lab.brainvision(tmp_path / "emg", samples, RATE, names=["FDI", "Trigger"])
    assert cli("analyze", "mep", path, "--set", "pulses=8", "--json").json["responses"] == 12
    assert "FDI" in cli("info", path).out


def test_the_muscles_stream_is_found_beside_the_eeg(tmp_path):
    values = muscle()[:, None]
    stamps = 1000 + np.arange(len(values)) / RATE
    path = lab.xdf(
        tmp_path / "both.xdf",
        lab.eeg_stream(lab.rest(25, 250), 250),
        ("Muscles", "EMG", RATE, [("Ch1", "", "microvolts")], stamps, values),
        ("Events", "Markers", 0, [], 1000 + PULSES_S, ["tms"] * 12),
    )
    assert_found(mep(path))


def test_emg_in_bids_has_its_events(tmp_path):
    path = lab.edf(tmp_path / "sub-01_task-mep_emg.edf", muscle()[:, None], RATE, ["Ch1"])
    rows = "".join(f"{each}\t0\ttms\n" for each in PULSES_S)
    (tmp_path / "sub-01_task-mep_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    assert_found(mep(path))


def test_brainsights_sweeps_have_brainsights_sizes(data_dir):
    path = data_dir / REAL / "brainsight_export.txt"
    lines = path.read_text("utf-8").splitlines()
    top = next(at for at, line in enumerate(lines) if line.startswith("# Sample Name"))
    rows = csv.DictReader(lines[top : top + 182], delimiter="\t")
    own_uv = [float(row["EMG Peak-to-peak 1"]) for row in rows]
    found = mep(path, {"window_s": [0.01, 0.09]}).tables["meps"]
    assert len(own_uv) == 181
    assert [row["amplitude_uv"] for row in found] == pytest.approx(own_uv, abs=0.01)
    assert not any(row["clipped"] for row in found)


def test_signals_frames_under_the_name_of_an_input(data_dir, analysed):
    path = data_dir / REAL / "signal_export.mat"
    with pytest.raises(InputError, match="is a MATLAB export"):
        mep(path)
    frames = 1000 * pymatreader.read_mat(path)["wave_data"]["values"][:, 0].T
    starts_s = np.arange(len(frames))
    markers = lab.s1(starts_s + 0.5) + seams(starts_s)
    found = analysed({"ADC 0": frames.ravel()}, markers, muscles="ADC 0").tables["meps"]
    sizes_uv = np.ptp(frames[:, 2575:2800], axis=1)
    assert [row["amplitude_uv"] for row in found] == pytest.approx(sizes_uv, rel=0.02)


def test_a_real_soleus_responds_late_beside_unused_inputs(data_dir, analysed):
    stored = pymatreader.read_mat(data_dir / REAL / "acqknowledge_leg.mat")
    columns = dict(zip(stored["labels"][:7], 1000 * stored["data"].T, strict=False))
    onsets = np.flatnonzero(np.diff((columns.pop("Stim") > 2500).astype(int)) > 0) + 1
    result = analysed(columns, lab.s1(onsets / 2000), 2000, muscles="Sol-CL", active=True)
    sizes_uv = [np.ptp(columns["Sol-CL"][at + 30 : at + 200]) for at in onsets]
    assert len(sizes_uv) == 21
    assert [row["amplitude_uv"] for row in result.tables["meps"]] == pytest.approx(sizes_uv, 0.03)


def test_a_real_marker_that_follows_the_pulse_is_moved(data_dir):
    result = mep(data_dir / REAL / "Example Data 1.vhdr", {"pulses": "S254", "muscles": "RFDI"})
    assert "10 ms after" in notes(result)
    assert result.summary["responses"] == 20
