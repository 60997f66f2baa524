"""What comes next for a person, and what is carried over to it."""

import shutil
from collections import Counter
from pathlib import Path

import pytest

import onphase
from onphase.analysis import tep
from onphase.analysis._inputs import load_sessions
from onphase.devices import InputError, OnphaseError, SafetyError, UsageError
from onphase.study import new_study, open_study
from support.promised import keeps_promise
from support.small import protocol, rig_table
from support.studies import (
    DAY,
    give,
    give_for_real,
    interrupt,
    make_study,
    person_status,
    write_toml,
)

RELEASED_RUN = Path(__file__).parents[1] / "compat/v1/run"


def test_a_study_of_a_protocol_alone_is_a_rehearsal_of_its_sessions(cli):
    write_toml("short.toml", protocol(trains=1))
    assert "a rehearsal" in cli("study", "new", "S", "--protocol", "short.toml").out
    assert (
        cli("study", "add", "S", "P01", "--motor-threshold", 40).out == "Next for P01: session 1.\n"
    )
    Path("short.toml").unlink()
    Path("S").rename("moved")
    done = cli("run", "--study", "moved", "--person", "p01", "--json")
    assert "The motor threshold is 40 % output: given by hand on" in done.err
    assert (done.json["person"], done.json["config"]["rig"]["name"]) == ("P01", "sim")
    own = cli("study", "status", "moved", "--json").json["people"]["P01"]
    assert (own["sessions"], own["pulses"], own["next"]) == (1, 20, "session 2")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("study new study --protocol demo", "already a study"),
        ("study new other --protocol demo --step demo", "cannot be a step"),
        ("study new other --protocol demo --set sesions=3", "unknown key 'sesions'"),
        ("study add study P01", "already enrolled"),
        ("study add study p-1", "too much like P01"),
        ("study add study ../P02", "cannot be a person's ID"),
        ("study add study nul", "cannot be a person's ID"),
        ("study add study P02 --motor-threshold 0.55", "from 5 to 100"),
        ("study add study P02 --motor-threshold nan", "from 5 to 100"),
        ("study add study P02 --set blocks.trains=90", "only keys under `simulation.`"),
        ("study set study P01", "Give a motor threshold"),
        ("study status .", "not a study"),
        ("study status study --date 01/02/2030", "not a date"),
        ("run --study study", "needs a person"),
        ("run --study study --person P02", "Nobody is enrolled"),
        ("run --study study --person P01 --out elsewhere", "no folder of its own"),
        ("run --study study --person P01 --set blocks.1.motor_threshold_pct=9", "keeps one"),
        ("run --study study --person P01 --allocation arms.csv", "names no allocation"),
    ],
)
def test_a_mistake_is_refused_and_changes_nothing(cli, tmp_path, arguments, cause):
    study = make_study(tmp_path)
    before = study.status()
    done = cli(*arguments.split())
    assert (done.status, cause in done.err) == (2, True), done.err
    assert study.status() == before
    assert not Path("other").exists()


def test_an_interrupted_session_is_finished_with_only_what_is_left(tmp_path):
    single = {"timing": "open-loop", "pause_s": 1}
    conditions = [{"name": "weak", "intensity_pct_mt": 80, "weight": 3}, {"name": "strong"}]
    blocks = [{**single, "trains": 2}, {**single, "site": "Cz", "conditions": conditions}]
    study = make_study(tmp_path, {"calibration": {"duration_s": 2}, "blocks": blocks}, sessions=1)
    runs = [interrupt(study, trains=4, settings={"blocks.2.trains": 12})]
    assert person_status(study)["next"] == "the rest of session 1 of 1 (10 trains)"
    runs += [interrupt(study, trains=3), give(study, date="2030-01-08")]
    given = Counter((e.site, e.condition) for run in runs for e in run.events if e.outcome.sent)
    assert given == {("F3", None): 2, ("Cz", "weak"): 9, ("Cz", "strong"): 3}
    assert any("was interrupted on 2030-01-07" in note for note in runs[-1].summary["notes"])
    assert (person_status(study)["sessions"], person_status(study)["next"]) == (1, None)
    with pytest.raises(SafetyError, match="has had all 1 sessions"):
        give(study)
    parts = load_sessions(study.path)
    assert [(each.person, each.day, each.source) for each in parts] == [
        ("P01", 1, run.path) for run in runs
    ]
    assert "given in 3 runs" in parts[0].recording().notes[-1]


def test_sessions_that_are_given_up_and_days_without_one_are_counted(tmp_path):
    study = make_study(tmp_path, settings={"weekdays": "Mon,Tue,Wed,Thu,Fri"})
    interrupt(study, trains=1)
    assert study.skip("P01", "Headache.", date=DAY) == 1
    assert study.skip("P01", "Away.", date="2030-01-08") == 2
    assert give(study, date="2030-01-10").summary["pulses"] == 60
    own = person_status(study, date="2030-01-15")
    assert own["session_states"] == {"1": "cut short", "2": "missed", "3": "done"}
    assert own["missed_days"] == ["2030-01-08", "2030-01-09", "2030-01-11", "2030-01-14"]
    assert (own["sessions"], own["missed"], own["pulses"]) == (1, 2, 80)
    assert own["notes"][0] == {"date": DAY, "text": "Session 1 was given up. Headache."}


def test_another_protocol_counts_for_the_dose_and_not_as_a_session(tmp_path):
    study = make_study(tmp_path)
    extra = give(study, protocol=protocol(trains=1, pulses=5))
    assert "not a session of P01" in extra.summary["notes"][0]
    assert give(study, protocol=tmp_path / "session.toml").path.name == "002-session-01"
    assert (person_status(study)["sessions"], person_status(study)["pulses"]) == (1, 65)


def test_the_frequency_of_the_rest_is_carried_over_and_another_is_queried(tmp_path):
    rest = write_toml(tmp_path / "rest.toml", {"calibration": {"duration_s": 20}, "blocks": []})
    table = protocol(timing="sync", frequency_hz="iaf", trains=1, pulses=2, calibration_s=20)
    study = make_study(tmp_path, table, steps=[rest])
    assert person_status(study)["next"] == "rest"
    frequency_hz = give(study).summary["iaf_hz"]
    run = give(study, settings={"simulation.person.alpha_hz": 12.5})
    first, second = run.events
    assert second.scheduled_onset - first.scheduled_onset == pytest.approx(1 / frequency_hz, 1e-3)
    assert any(f"this person's was at {frequency_hz:.2f} Hz" in n for n in run.summary["notes"])


def test_a_value_that_is_old_or_far_from_the_last_is_queried(tmp_path):
    study = make_study(tmp_path, protocol(trains=1, pulses=1))

    def notes(date, **options):
        run = give(study, date=date, **options)
        return run.events[0].intensity_pct, " ".join(run.summary["notes"])

    assert notes(DAY) == (50, "")
    assert notes("2030-01-08", motor_threshold=47) == (47, "")
    assert notes("2030-01-09") == (47, "")
    assert notes("2030-03-01")[1] == "The motor threshold of P01, 47 % output, is 52 days old."
    study.set("P01", motor_threshold_pct=74, date="2030-03-02")
    study.set("P01", motor_threshold_pct=73, date="2030-03-02")
    assert "now 73 % output, which is far from the last, 47" in notes("2030-03-02")[1]
    assert notes("2030-03-03") == (73, "")


def test_on_hardware_a_query_is_asked_and_a_dry_run_is_no_session(tmp_path):
    study = make_study(tmp_path, protocol(trains=1, motor_threshold_pct=60), real=True)
    study.add("P02")
    with pytest.raises(SafetyError, match="P02 has no motor threshold"):
        give_for_real(study, "P02")
    assert give_for_real(study, arm=False)[0].path.name == "001-dry"
    run, heard = give_for_real(study)
    assert heard[-1].startswith("P01: session 1.\n0 pulses were given earlier today.\n")
    assert "The motor threshold is 50 % output: given by hand" in heard[-1]
    assert run.events[0].intensity_pct == 50
    run, heard = give_for_real(study, answer=False, confirmed=True)
    assert heard[-1] == "P01 has already had session 1 today. Have you checked that?"
    own = person_status(study, date=None)
    assert (own["sessions"], own["pulses"], own["next"]) == (1, 20, "session 2")


def test_one_threshold_does_not_serve_two_coils(tmp_path):
    table = protocol()
    table["blocks"] = [*table["blocks"], {**table["blocks"][0], "coil": "deep"}]
    with pytest.raises(SafetyError, match="several active coils"):
        give(make_study(tmp_path, table))


def test_a_protocol_is_copied_with_its_base_and_its_code(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    code = "from onphase.experiment import Policy\n\nclass Once(Policy):\n"
    code += "    def next(self, block, done):\n        return None if done else block.trials['']\n"
    (source / "once.py").write_text(code)
    write_toml(source / "base.toml", protocol(policy="once.py:Once"))
    write_toml(source / "own.toml", {"base": "base.toml", "blocks": {"pulses": 7}})
    rig = write_toml(tmp_path / "rig.toml", rig_table())
    new_study(tmp_path / "study", source / "own.toml", rig=rig).add("P01")
    shutil.rmtree(source)
    assert give(open_study((tmp_path / "study").rename(tmp_path / "moved"))).summary["pulses"] == 7


def test_runs_from_outside_are_adopted_once_and_left_as_they_were(tmp_path):
    study = make_study(tmp_path, people=("P01", "P02"))
    outside = onphase.run(protocol(), rig=rig_table(), out=tmp_path / "run", report=False)
    before = {path: path.read_bytes() for path in outside.path.iterdir()}
    assert study.adopt("P01", RELEASED_RUN, extra=True).name == "001-extra"
    assert study.adopt("P01", outside.path) == study.adopt("p01", outside.path)
    with pytest.raises(SafetyError, match="already in the study, as a run of P01"):
        study.adopt("P02", outside.path)
    with pytest.raises(SafetyError, match="a run of P02, and not of P01"):
        study.adopt("P01", give(study, "P02").path)
    with pytest.raises(SafetyError, match="is simulated, and this study is real"):
        make_study(tmp_path, real=True, name="real").adopt("P01", outside.path)
    own = person_status(study, date=None)
    assert (own["sessions"], own["pulses"], own["next"]) == (1, 65, "session 2")
    assert own["pulses_today"] >= 60
    shutil.rmtree(study.path / "people/P01/002-session-01")
    assert person_status(study, date=None)["pulses_today"] == own["pulses_today"]
    assert before == {path: path.read_bytes() for path in outside.path.iterdir()}


def test_a_run_from_the_future_is_not_adopted(tmp_path):
    run = shutil.copytree(RELEASED_RUN, tmp_path / "run", copy_function=shutil.copyfile)
    session = run / "session.xdf"
    session.write_bytes(session.read_bytes().replace(b"<datetime>2026", b"<datetime>2926"))
    with pytest.raises(InputError, match="dated 2926-12-21, which is in the future"):
        make_study(tmp_path).adopt("P01", run)


def test_a_torn_line_of_a_persons_log_is_told_and_costs_no_other(tmp_path):
    study = make_study(tmp_path)
    with (study.path / "people/P01/log.jsonl").open("a") as log:
        log.write('{"entry": "value", "at": "2030-01-07T12:00", "value": "5O"}\n')
        log.write('{"entry": "value", "at": "2030-01-0')
    study.set("P01", target_phase_deg=-90, date=DAY)
    own = person_status(study)
    assert (own["motor_threshold_pct"], own["target_phase_deg"]) == (50, 270)
    assert "cannot be read" in own["problems"][0]


def test_an_analysis_keeps_a_runs_own_person(tmp_path):
    options = {"rig": rig_table(), "report": False}
    runs = [
        onphase.run(protocol(trains=1), out=tmp_path / str(n), person=person, **options)
        for n, person in enumerate(["P01", "p01", None])
    ]
    assert [each.person for each in load_sessions([run.path for run in runs])] == [
        "P01",
        "P01",
        None,
    ]
    assert load_sessions(runs[0])[0].person == "P01"
    study = make_study(tmp_path)
    with pytest.raises(InputError, match="has had no session"):
        load_sessions(study.path)
    inside = give(study).path
    assert (
        load_sessions([], table=study.path)[0].day == load_sessions(inside, study.path)[0].day == 1
    )
    with pytest.raises(InputError, match="is not a run of the study"):
        load_sessions(runs[0].path, table=study.path)


@pytest.mark.slow
def test_a_persons_runs_that_nobody_dated_are_not_pooled(tmp_path):
    table = protocol(trains=9, pulses=1, calibration_s=3) | {"rest_after_s": 3}
    options = {"rig": rig_table(), "person": "P01", "report": False}
    runs = [onphase.run(table, out=tmp_path / str(n), seed=n, **options).path for n in (1, 2)]
    for inputs, people in ((runs[:1], {"P01"}), (runs, {f"P01 ({run})" for run in runs})):
        result = tep(inputs)
        assert {row["person"] for row in result.tables["peaks"]} == people
        assert {row["data"] for row in result.tables["cleaning"]} == set(map(str, inputs))


def test_verify_speaks_of_the_record_and_the_daily_dose(tmp_path):
    study = make_study(tmp_path, settings={"max_pulses_per_day": 100})
    for seed in (1, 2):
        out = tmp_path / str(seed)
        onphase.run(protocol(), rig=rig_table(), out=out, seed=seed, report=False)
        study.adopt("P01", out)
    shutil.rmtree(give(study).path)
    found = {each.name: each for each in onphase.verify(study.path, surrogate=False).findings}
    assert (found["Most pulses in a day"].value, found["Most pulses in a day"].verdict) == (
        "120",
        "fail",
    )
    assert found["The record of P01"].verdict == "inconclusive"
    assert found["Sessions"].value == "2 done, 1 lost"


def test_a_study_is_not_made_over_other_files(tmp_path):
    (tmp_path / "notes.docx").touch()
    with pytest.raises(UsageError, match="not empty"):
        new_study(tmp_path, "demo")
    with pytest.raises(OnphaseError, match="not a study"):
        open_study(tmp_path)


def test_what_scripts_read_of_a_study(cli, monkeypatch):
    monkeypatch.setattr("onphase.report.write_run_report", lambda *arguments: None)  # for speed

    def study(*arguments):
        return cli("study", *arguments, "--json").json

    table = protocol(timing="sync", pulses=1, trains=1)
    options = [
        "--protocol",
        write_toml("own.toml", table),
        "--rig",
        write_toml("rig.toml", rig_table()),
    ]
    keeps_promise("study new", study("new", "S", *options))
    keeps_promise("study randomise", study("randomise", "S", "--out", "arms.csv", "--people", 2))
    keeps_promise("study add", study("add", "S", "P01", "--motor-threshold", 50))
    keeps_promise("study set", study("set", "S", "P01", "--target-phase", 90, "--frequency", 10))
    keeps_promise("study adopt", study("adopt", "S", "P01", RELEASED_RUN, "--extra"))
    keeps_promise("study skip", study("skip", "S", "P01", "--why", "Away."))
    run = cli("run", "--study", "S", "--person", "P01", "--json").json
    keeps_promise("run study", {"study": run["study"]})
    keeps_promise("study merge", study("merge", "S"))
    keeps_promise("study status", study("status", "S"))
    keeps_promise("study methods", study("methods", "S"))
    keeps_promise("repair study", cli("repair", "S", "--json").json)
    keeps_promise(
        "unblind study", cli("unblind", "S", "--all", "--allocation", "arms.csv", "--json").json
    )
