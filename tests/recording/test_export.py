import dataclasses
import json
import os
import subprocess
from collections import Counter
from importlib import metadata
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest

import onphase
from onphase.devices import UsageError
from onphase.recording import Annotation
from onphase.recording._conditions import own_label
from onphase.recording._export import _write_fif
from onphase.recording._recording import LoadedRecording
from onphase.recording._tables import read_table
from support import lab_files as lab
from support.small import protocol, rig_table


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    rig = rig_table([{"kind": "gap", "at_s": 6, "duration_s": 0.2}])
    out = tmp_path_factory.mktemp("run")
    return onphase.run(protocol(), rig=rig, out=out, person="P-7", report=False)


def assert_sample_exact(raw, run):
    assert np.array_equal((raw.get_data().T * 1e6).astype(np.float32), run.recording().read())
    events, _ = mne.events_from_annotations(raw, regexp="(Stimulus/)?pulse", verbose="error")
    assert list(events[:, 0]) == [round(event.onset * 250) for event in run.events]


def test_one_call_gives_a_raw(run):
    assert_sample_exact(run.to_mne(), run)
    assert run.to_mne().pick(["F3"]).crop(1, 2).get_data().shape == (1, 251)


@pytest.mark.parametrize("format", ["brainvision", "fif"])
def test_mne_reads_an_export_back_sample_for_sample(run, cli, format):
    command = ("export", run.path, "--format", format, "--out", "out", "--json")
    assert_sample_exact(mne.io.read_raw(cli(*command).json["path"], verbose="error"), run)
    assert cli(*command).status == 2


def test_bids(run, cli):
    written = Path(cli("export", run.path, "--out", "study", "--json").json["path"])
    assert written.name == "sub-P7_task-protocol_eeg.vhdr"
    path = mne_bids.get_bids_path_from_fname(written.resolve())
    assert_sample_exact(mne_bids.read_raw_bids(path, verbose="error"), run)
    rows = read_table(next(written.parent.glob("*_events.tsv")), ["train", "pulse"])
    rows = [row for row in rows if not row.cells["trial_type"].startswith("amplifier/")]
    assert [row.number("train") for row in rows] == [1] * 20 + [None] + [2] * 20 + [3] * 20
    assert cli("export", run.path, "--out", "study").status == 2
    assert cli("export", run.path, "--out", "study", "--session", "2").status == 0


def test_events_late_in_a_long_fast_fif_are_exact(tmp_path):
    samples, at = np.zeros((11_000_000, 1), np.float32), np.arange(10_900_001, 10_900_100, 7)
    markers = [Annotation(sample / 10_000, "pulse") for sample in at]
    recording = LoadedRecording(Path(), ["Cz"], ["eeg"], 10_000.0, samples, markers)
    raw = mne.io.read_raw(_write_fif(recording, tmp_path / "x_raw.fif"), verbose="error")
    assert list(mne.find_events(raw, shortest_event=1, verbose="error")[:, 0]) == list(at)


MUSCLE = "Мышца"
TASK = ["Stimulus/S 10", "Response/R,1", "Comment/Übung"]


@pytest.fixture(scope="module")
def tasked(tmp_path_factory):
    """A run on a lab's EEG, with task markers, other kinds of channel, and two conditions."""
    folder = tmp_path_factory.mktemp("tasked")
    names = [*lab.CAP[:-4], MUSCLE, "FDI", "VEOG", "TP10"]
    markers = [(*TASK[n % 3].split("/"), 1 + n) for n in range(9)]
    markers = [(kind, text.replace(",", r"\1"), at) for kind, text, at in markers]
    file = lab.brainvision(folder / "lab", lab.rest(40, 250), 250, markers, names)
    (folder / "lab.channels.tsv").write_text(f"name\ttype\n{MUSCLE}\temg\n", "utf-8")
    settings = {"calibration.duration_s": 25, "blocks.trains": 4, "targeting.estimator": "ar"}
    made = onphase.run("accuracy", replay=file, out=folder / "run", settings=settings, report=False)
    names = ("peak", "trough, late")
    events = [dataclasses.replace(e, condition=names[e.train % 2]) for e in made.events]
    return dataclasses.replace(made, events=events)


@pytest.mark.parametrize("format", ["bids", "brainvision", "fif"])
def test_a_round_trip_keeps_every_marker_kind_and_condition(tasked, tmp_path, format):
    written = onphase.export(tasked, tmp_path / "out", format)
    before, after = tasked.recording(), onphase.open_recording(written)
    assert after.kinds == before.kinds == ("eeg",) * 16 + ("emg", "emg", "eog", "eeg")
    assert np.allclose(after.read(), before.read(), atol=1e-3)
    wanted = [(round(each.onset_s * 250), each.label) for each in before.markers]
    wanted += [(round(e.onset * 250), f"condition/{e.condition}") for e in tasked.events]
    assert sum(label.removeprefix("amplifier/") in TASK for _, label in wanted) == 9
    found = [(round(each.onset_s * 250), own_label(each.label)) for each in after.markers]
    assert Counter(found) == Counter(wanted)
    theirs = mne.io.read_raw(written, verbose="error").annotations
    labels = map(own_label, theirs.description)
    assert Counter(zip(np.round(theirs.onset * 250), labels, strict=True)) == Counter(wanted)


def test_mne_bids_reads_the_kinds_and_the_conditions(tasked, tmp_path):
    written = onphase.export(tasked, tmp_path / "study")
    raw = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(written), verbose="error")
    assert tuple(raw.get_channel_types()) == tasked.recording().kinds
    assert Counter(raw.annotations.description)["amplifier/Stimulus/S 10"] == 3
    rows = read_table(next(written.parent.glob("*_events.tsv")), ["condition"])
    conditions = [row.cells["condition"] for row in rows if row.cells["trial_type"] == "dry"]
    assert conditions == [event.condition for event in tasked.events]


def test_pulses_aimed_at_different_phases_can_be_epoched_apart(run):
    events = [dataclasses.replace(e, target_phase_deg=180.0 * (e.train % 2)) for e in run.events]
    raw = dataclasses.replace(run, events=events).to_mne()
    counts = Counter(raw.annotations.description)
    assert (counts["target/180"], counts["target/0"], counts["pulse"]) == (40, 20, 60)


def test_a_raw_has_a_montage_a_date_and_the_length_of_a_gap(run):
    raw = run.to_mne()
    assert raw.get_montage().ch_names == raw.ch_names
    assert raw.info["meas_date"].year >= 2025
    (gap,) = [each for each in raw.annotations if each["description"] == "gap"]
    assert gap["duration"] * 250 == pytest.approx(run.summary["lost_samples"])


def test_bids_claims_only_what_is_true(run, tasked, cli):
    named = ("--task", "mu phase", "--run", "2", "--json")
    written = Path(cli("export", run.path, "--out", "study", *named).json["path"])
    assert written.name == "sub-P7_task-muphase_run-2_eeg.vhdr"
    sidecar = json.loads(written.with_suffix(".json").read_text("utf-8"))
    assert (sidecar["Manufacturer"], sidecar["EEGReference"]) == ("onphase", "FCz")
    assert sidecar["Simulated"]
    assert sidecar["TranscranialMagneticStimulation"]["Blocks"][0]["pulses"] == 20
    rows = read_table(next(written.parent.glob("*_channels.tsv")), ["name"])
    assert {row.number("high_cutoff") for row in rows} == {75}
    assert "SIMULATED" in Path("study/README").read_text("utf-8")
    assert "n/a" not in Path("study/sub-P7/sub-P7_scans.tsv").read_text("utf-8")
    for driver, maker in (("neurone", "Bittium"), ("lsl", None)):
        config = run.summary["config"] | {"rig": {"amplifier": {"driver": driver}}}
        summary = run.summary | {"config": config, "simulated_eeg": False}
        written = onphase.export(dataclasses.replace(run, summary=summary), driver)
        sidecar = json.loads(written.with_suffix(".json").read_text("utf-8"))
        assert (sidecar.get("Manufacturer"), sidecar["Simulated"]) == (maker, False)
        assert (sidecar["EEGReference"], sidecar["HardwareFilters"]) == ("n/a", "n/a")


@pytest.fixture(scope="module")
def hunt(tmp_path_factory):
    """An open-loop hunt, with a navigator and a second amplifier."""
    emg = {"driver": "sim-emg", "sfreq": 2000}
    settings = {"rig.emg": emg, "rig.latency.emg_s": 0.001, "rig.navigator.driver": "sim"}
    out = tmp_path_factory.mktemp("hunt")
    return onphase.run(
        "threshold", settings=settings | {"blocks.trains": 12}, out=out, report=False
    )


def stimulation_in(header):
    return json.loads(header.with_suffix(".json").read_text("utf-8"))[
        "TranscranialMagneticStimulation"
    ]


def test_a_sidecar_has_the_stimulation_that_was_given_and_no_unused_setting(run, hunt, tmp_path):
    facts = stimulation_in(onphase.export(hunt, tmp_path / "hunt"))
    (block,) = facts["Blocks"]
    assert not {"PhaseEstimator", "TargetWeights", "TargetBandHz"} & facts.keys()
    assert not {"intensity_pct_mt", "target_phase_deg", "frequency_hz", "burst_hz"} & block.keys()
    assert block["intensity_pct"] == sorted({event.intensity_pct for event in hunt.events})
    assert (block["timing"], block["policy"]) == ("open-loop", "threshold")
    stopped = dataclasses.replace(run, events=run.events[:20])
    facts = stimulation_in(onphase.export(stopped, tmp_path / "stopped"))
    assert (facts["PulsesDelivered"], facts["Blocks"][0]["trains"]) == (20, 1)


def test_a_sidecar_has_each_conditions_own_phase(tmp_path):
    settings = {"blocks.trains": 4, "calibration.duration_s": 20, "targeting.estimator": "ar"}
    made = onphase.run(
        "mu-phase", rig="sim-motor", settings=settings, out=tmp_path / "run", report=False
    )
    facts = stimulation_in(onphase.export(made, tmp_path / "study"))
    phases = {
        each["name"]: each.get("target_phase_deg") for each in facts["Blocks"][0]["conditions"]
    }
    assert (phases["peak"], phases["trough"], facts["PhaseEstimator"]) == (0, 180, "ar")


def test_each_column_has_a_description_of_its_own_and_its_unit(hunt, tmp_path):
    table = next(onphase.export(hunt, tmp_path).parent.glob("*_events.tsv"))
    columns = json.loads(table.with_suffix(".json").read_text("utf-8"))
    assert list(columns) == table.read_text("utf-8").splitlines()[0].split("\t")
    assert len({each["Description"] for each in columns.values()}) == len(columns)
    units = {"mep_uv": "uV", "mep_latency_s": "s", "coil_offset_mm": "mm", "data_age_s": "s"}
    units |= {"expected_error_deg": "degrees", "intensity_pct": "%", "train": None}
    assert {name: columns[name].get("Units") for name in units} == units


def test_bdf_takes_any_rate_name_and_value_of_a_second_amplifier(hunt, tmp_path, monkeypatch):
    samples = np.zeros((3000, 2), np.float32)
    samples[:, 0] = np.arange(3000)
    samples[100:110, 0] = np.nan
    names = ["Daumenballen, größer", "flat"]
    emg = LoadedRecording(hunt.path, names, ["emg", "emg"], 20000 / 9, samples)
    monkeypatch.setattr(type(hunt), "emg", lambda _: (emg, []))
    (file,) = onphase.export(hunt, tmp_path).parents[1].glob("emg/*.bdf")
    raw = mne.io.read_raw_bdf(file, verbose="error")
    samples[100:110, 0] = 99
    np.testing.assert_allclose(1e6 * raw.get_data().T[:3000], samples, atol=0.001)
    assert raw.info["sfreq"] == pytest.approx(20000 / 9)
    assert raw.time_as_index(raw.annotations.onset, use_rounding=True).tolist() == [100, 3000]
    assert names[0] in next(file.parent.glob("*_channels.tsv")).read_text("utf-8")


def test_two_people_never_become_one_subject(run, tmp_path):
    def export(person, session, **options):
        own = dataclasses.replace(run, summary=run.summary | {"person": person})
        return onphase.export(own, tmp_path, session=str(session), **options).parts[-4]

    assert export("P1-1", 1) == export("P1-1", 2) == export(None, 3, subject="P11") == "sub-P11"
    for person, subject in (("P11", None), ("p1_1", None), ("P2", "P11"), (None, "P-11")):
        with pytest.raises(UsageError, match="another --subject"):
            export(person, 4, subject=subject)
    assert len({export(person, 1) for person in ("Иван", "Пётр", "Иван-1", "Пётр-1")}) == 4
    assert export("Ann", 1, subject="01") == "sub-01"
    with pytest.raises(UsageError, match="names nobody"):
        export(None, 2)
    assert "Ann" not in "".join(f.read_text("utf-8") for f in tmp_path.rglob("*.[jt]s*"))


@pytest.mark.slow
def test_the_bids_validator_finds_no_error(run, tasked, hunt, tmp_path):
    study = tmp_path / "study"
    onphase.export(run, study, session="1", run_number=1)
    onphase.export(
        dataclasses.replace(hunt, summary=hunt.summary | {"person": "P-7"}), study, session="1"
    )
    onphase.export(run, study, session="1", run_number=2)
    onphase.export(tasked, study, session="1", subject="Иван", task="cued")
    onphase.export(Path(__file__).parents[1] / "compat/v1/run", study, session="1", subject="old")
    report = validate(study, tmp_path)
    assert [each for each in report["issues"]["issues"] if each["severity"] == "error"] == []
    assert len(report["summary"]["subjects"]) == 3
    assert "emg" in report["summary"]["dataTypes"]
    assert "emg/" in next(study.rglob("sub-P7*_scans.tsv")).read_text("utf-8")
    next(study.rglob("*_eeg.json")).write_text("{}")
    assert any(
        each["severity"] == "error" for each in validate(study, tmp_path)["issues"]["issues"]
    )


def validate(study, scratch):
    """Run the validator's own bundle, with its schema, and with no leave to use the network."""
    deno = next(each.locate() for each in metadata.files("deno") if each.stem == "deno")
    bundle = next(Path(pytest.importorskip("bids_validator_deno").__file__).parent.glob("*.js"))
    allowed = ["--allow-read", "--allow-env", "--allow-sys", "--deny-net", "--cached-only"]
    done = subprocess.run(
        [deno, "run", *allowed, bundle, study, "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(scratch / "deno")},
    )
    assert done.stdout, done.stderr
    return json.loads(done.stdout)
