"""Another system's triggers in an EEG file, against a scorer that shares no code with ours."""

from pathlib import Path
from xml.etree import ElementTree

import mne
import numpy as np
import pytest
from scipy import io

import onphase
from support import apart, lab_files
from support.lab_files import CAP

RATE = 500
F3 = CAP.index("F3")
TARGET = ["--channels", "F3", "--reference", "none"]
TROUGH = [*TARGET, "--target-phase", 180, "--as-recorded", "--json"]


@pytest.fixture(scope="module")
def eeg():
    return lab_files.rest(110, RATE)


@pytest.fixture(scope="module")
def troughs(eeg):
    return apart.troughs_s(eeg[:, F3], RATE, 20, 2)


def true_deg(eeg, onsets_s, aim_deg=180):
    return np.abs(apart.errors_deg(eeg[:, F3], RATE, onsets_s, aim_deg)).mean()


def saved(eeg, onsets_s, name="lab"):
    return lab_files.brainvision(name, eeg, RATE, lab_files.s1(onsets_s))


def in_format(kind, eeg, names, onsets_s):
    """A file with these triggers, and their label in it."""
    if kind == "vhdr":
        return lab_files.brainvision("a", eeg, RATE, lab_files.s1(onsets_s), names), "S1"
    if kind in ("edf", "bdf"):
        status = np.zeros(len(eeg))
        for at in np.round(onsets_s * RATE).astype(int):
            status[at : at + 5] = 7
        return lab_files.edf(f"a.{kind}", eeg, RATE, names, status=status), 7
    if kind == "xdf":
        stamps = 1000 + np.arange(len(eeg)) / RATE
        stream = ("amp", "EEG", RATE, [(name, "EEG", "microvolts") for name in names], stamps, eeg)
        markers = ("tms", "Markers", 0, [], 1000 + onsets_s, ["tms"] * len(onsets_s))
        return lab_files.xdf("a.xdf", stream, markers), "tms"
    if kind == "set":
        events = [("tms", each * RATE + 1) for each in onsets_s]
        fields = {"data": eeg.T.astype("f4"), "srate": float(RATE), "trials": 1.0, "xmin": 0.0}
        fields |= {"pnts": float(len(eeg)), "nbchan": float(len(names)), "xmax": len(eeg) / RATE}
        fields["chanlocs"] = np.array([(name,) for name in names], [("labels", object)])
        fields["event"] = np.array(events, [("type", object), ("latency", object)])
        io.savemat("a.set", {"EEG": fields}, appendmat=False)
        return "a.set", "tms"
    raw = mne.io.RawArray(1e-6 * eeg.T, mne.create_info(names, RATE, "eeg"), 777, verbose="error")
    raw.set_annotations(mne.Annotations(onsets_s, 0, "tms")).save("a_raw.fif", verbose="error")
    return "a_raw.fif", "tms"


@pytest.mark.parametrize("kind", ["vhdr", "edf", "bdf", "xdf", "set", "fif"])
def test_dry_triggers_in_real_eeg_in_each_format(cli, data_dir, kind):
    raw = mne.io.read_raw(data_dir / "eeg/eegmat/Subject00_1.edf", verbose="error")
    names = ["O1", "O2", "Cz"]
    real = 1e6 * raw.get_data([f"EEG {name}" for name in names], stop=60 * RATE).T
    onsets_s = apart.troughs_s(real[:, 0] - real[:, 2], RATE, 3, 1)
    errors = apart.errors_deg(real[:, 0] - real[:, 2], RATE, onsets_s, 180)
    file, label = in_format(kind, real, names, onsets_s)
    target = ["--channels", "O1", "--reference", "Cz", "--target-phase", 180]
    found = cli("verify", file, "--pulses", label, *target, "--json").json["accuracy"]
    bias_deg = np.angle(np.exp(1j * np.radians(errors)).mean(), deg=True)
    print(found["mean_abs_error_deg"] - np.abs(errors).mean(), found["bias_deg"] - bias_deg)
    assert (found["n"], found["source"]) == (len(onsets_s), "recording")
    assert found["mean_abs_error_deg"] == pytest.approx(np.abs(errors).mean(), abs=0.5)
    assert found["bias_deg"] == pytest.approx(bias_deg, abs=0.5)


def test_a_file_gets_a_verdict_junit_and_a_report_but_no_pass_on_trust(cli, eeg, troughs):
    asked = ["verify", saved(eeg, troughs), "--pulses", "S  1", *TARGET, "--target-phase", 180]
    trusting = cli(*asked, "--max-error", 60)
    assert trusting.status == 1
    assert "polarity and filter delay: never measured" in " ".join(trusting.out.split())
    narrow = cli(*asked, "--max-error", 60, "--as-recorded", "--junit", "j.xml", "--html", "r.html")
    assert narrow.status == 0
    assert "only the phase of the signal as recorded" in " ".join(narrow.out.split())
    assert ElementTree.parse("j.xml").find("testsuite").get("failures") == "0"
    assert Path("r.html").read_text("utf-8").count("<figure") >= 4
    assert cli(*asked, "--max-error", 2, "--as-recorded", "--json").json["verdict"] == "fail"


def test_a_checked_rig_gives_the_polarity_and_the_delay(cli, eeg, troughs):
    Path("rig.toml").write_text(
        'base = "sim"\n[latency]\nmarker_s = 0.01\n[measured]\nmarker_s = 0.01\npolarity = -1\n'
    )
    file = saved(-np.roll(eeg, 5, axis=0), troughs)
    asked = ["verify", file, "--pulses", "S1", *TARGET, "--target-phase", 180, "--json"]
    found = cli(*asked, "--rig", "rig.toml").json
    assert found["verdict"] == "pass"
    assert found["accuracy"]["mean_abs_error_deg"] == pytest.approx(true_deg(eeg, troughs), abs=0.5)
    Path("rig.toml").write_text('base = "sim"\n[latency]\nmarker_s = 0.01\n')
    assert cli(*asked, "--rig", "rig.toml", "--max-error", 179.9).json["verdict"] == "inconclusive"


def test_each_marker_has_its_own_phase_and_a_table_gives_the_same(cli, eeg, troughs):
    peaks = apart.troughs_s(-eeg[:, F3], RATE, 21, 2)
    peaks = peaks[np.abs(peaks[:, None] - troughs).min(axis=1) > 0.1]
    markers = lab_files.s1(troughs) + [("Stimulus", "S  2", each) for each in peaks]
    file = lab_files.brainvision("lab", eeg, RATE, markers)
    found = cli("verify", file, "--pulses", "S1", "--pulses", "S2=0", *TROUGH).json
    errors = [each["mean_abs_error_deg"] for each in found["accuracy_by_condition"].values()]
    assert errors == pytest.approx([true_deg(eeg, troughs), true_deg(eeg, peaks, 0)], abs=0.5)
    rows = [f"{each:.4f};180" for each in troughs] + [f"{each:.4f};0" for each in peaks]
    text = "\r\n".join(["Onset;Target_phase_deg", *rows]).replace(".", ",")
    Path("t.csv").write_text(text, "utf-8-sig")
    listed = cli("verify", file, "--pulses", "t.csv", *TARGET, "--json").json
    assert listed["accuracy"] == pytest.approx(found["accuracy"])


@pytest.mark.parametrize(
    ("given", "named"), [(0, "0° were the trough"), (270, "as for a sine"), (3.14, "in radians")]
)
def test_another_convention_is_named_and_still_fails(cli, eeg, troughs, given, named):
    asked = ["--pulses", "S1", *TARGET, "--target-phase", given, "--max-error", 45, "--json"]
    found = cli("verify", saved(eeg, troughs), *asked).json
    assert found["verdict"] == "fail"
    assert named in found["caveats"][0]
    assert "its target is 180" in found["caveats"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "It has 'Stimulus/S  1'"),
        (["--pulses", "S9", "--target-phase", 0], "has no marker 'S9'"),
        (["--pulses", "S1"], "with --target-phase"),
        (["--pulses", "S1=trough"], "is no phase in degrees"),
        (["--pulses", "S1=0", "--channels", "C9"], "C9"),
        (["--pulses", "ms.csv", "--target-phase", 0], "in seconds from the first sample"),
        (["--pulses", "S1=0", "--rig", "r.toml", "--as-recorded"], "leave it or --as-recorded"),
    ],
)
def test_mistakes_are_named(cli, eeg, arguments, message):
    Path("ms.csv").write_text("onset\n5000\n7000\n")
    result = cli("verify", saved(eeg[: 10 * RATE], [5, 7]), *arguments)
    assert result.status == 2
    assert message.replace("Stimulus/", "") in result.err.replace("Stimulus/", "")


@pytest.mark.parametrize("late_s", [0, 0.02])
def test_real_pulses_are_scored_from_the_eeg_before_them(cli, eeg, troughs, late_s):
    onsets_s = troughs + late_s
    ruined = [saved(apart.destroy(eeg, RATE, onsets_s, seed=n), onsets_s, f"r{n}") for n in (0, 1)]
    found, again = (cli("verify", each, "--pulses", "S1", *TROUGH).json for each in ruined)
    interval = found["intervals"]["mean_abs_error_deg"]
    assert (found["accuracy"]["source"], found["accuracy"]["n"]) == (
        "EEG before the pulses",
        len(onsets_s),
    )
    assert interval["low"] < true_deg(eeg, onsets_s) < interval["high"] < interval["low"] + 25
    assert again["accuracy"] == pytest.approx(found["accuracy"])


def test_markers_are_held_against_the_artifacts(cli, eeg, troughs):
    """The markers lie at the troughs, and the pulses came 30 ms later."""
    file = saved(apart.destroy(eeg, RATE, troughs + 0.03), troughs)
    found = cli("verify", file, "--pulses", "S1", *TROUGH, "--max-error", 45).json
    true = true_deg(eeg, troughs + 0.03)
    assert found["verdict"] == "fail"
    assert found["accuracy"]["mean_abs_error_deg"] == pytest.approx(true, abs=8)
    assert any("ms before them" in each for each in found["caveats"])


def test_only_the_first_pulse_of_a_train_is_scored(cli, eeg, troughs):
    onsets_s = (troughs[::2, None] + [0, 0.1, 0.2]).ravel()
    file = saved(lab_files.add_pulses(eeg.copy(), RATE, onsets_s), onsets_s)
    found = cli("verify", file, "--pulses", "S1", *TROUGH).json
    assert found["accuracy"]["n"] == len(troughs[::2])


@pytest.mark.parametrize("kind", ["noise", "tone"])
def test_noise_and_a_tone_are_no_rhythm(cli, kind):
    times = np.arange(60 * RATE) / RATE
    signal = np.random.default_rng(0).normal(0, 5, (len(times), len(CAP)))
    signal[:, F3] += 20 * np.cos(2 * np.pi * 10.3 * times) * (kind == "tone")
    file = saved(signal, apart.troughs_s(signal[:, F3], RATE, 15, 1))
    asked = ["verify", file, "--pulses", "S1", *TROUGH]
    found = cli(*asked).json
    assert [each["name"] for each in found["findings"] if each["verdict"] == "inconclusive"] == [
        "Rhythm"
    ]
    assert cli(*asked, "--signal-generator").status == (kind == "noise")


def test_a_folder_of_files_is_people_and_a_copy_is_not(cli):
    Path("lab").mkdir()
    for seed in range(3):
        eeg = lab_files.rest(40, RATE, seed=seed)
        onsets_s = apart.troughs_s(eeg[:, F3], RATE, 12, 1)
        saved(eeg, onsets_s, f"lab/p{seed}")
    # The folder of an analysis, which has a summary too, is not taken for a run.
    Path("fit.csv").write_text(
        "phase_deg,response\n" + "".join(f"{15 * n},{n % 7}\n" for n in range(48))
    )
    assert cli("analyze", "preferred-phase", "fit.csv", "--out", "lab/fit").status == 0
    triggers = {"pulses": "S1=180", "targeting": {"channels": "F3", "reference": "none"}}
    found = onphase.verify("lab", triggers=triggers, as_recorded=True)
    assert (found.verdict, found.details["intervals_sample"]) == ("pass", "people")
    saved(eeg, onsets_s, "lab/copy")
    assert "3 of 4" in onphase.verify("lab", triggers=triggers, as_recorded=True).headline
