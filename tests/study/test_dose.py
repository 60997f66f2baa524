"""The dose adds up across runs, whatever happens to the clock, the folders and the logs."""

import json
import shutil

import pytest

import onphase
from onphase.devices import SafetyError, ScriptedOperator, UsageError
from onphase.study import open_study
from support.small import build_rig, protocol
from support.studies import (
    DAY,
    REAL_RIG,
    crash,
    give,
    give_for_real,
    interrupt,
    make_study,
    person_status,
    write_toml,
)

FULL = "already given 60 pulses today"


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """One session of 60 pulses, at noon, in a study that allows 100 a day."""
    study = make_study(tmp_path_factory.mktemp("dose"), settings={"max_pulses_per_day": 100})
    give(study)
    return study


@pytest.fixture
def study(given, tmp_path):
    return open_study(shutil.copytree(given.path, tmp_path / "copy"))


def first_run(study):
    return study.path / "people/P01/001-session-01"


def test_the_daily_limit_refuses_what_would_pass_it_and_says_what_was_given(study):
    with pytest.raises(SafetyError, match=f"{FULL}.* limit of 100. 40 are left"):
        give(study, "p01")
    assert give(study, settings={"blocks.trains": 2}).summary["pulses"] == 40
    study.add("P02", motor_threshold_pct=50)
    assert give(study, "P02").summary["pulses"] == 60
    own = person_status(study)
    assert (own["sessions"], own["pulses"], own["pulses_today"]) == (2, 100, 100)


def test_by_default_a_day_has_the_limit_of_one_run(tmp_path):
    limits = write_toml(tmp_path / "low.toml", {"base": "cautious", "max_pulses": 119})
    study = make_study(tmp_path, settings={"rig.limits": str(limits)})
    give(study)
    with pytest.raises(SafetyError, match=f"{FULL}.* limit of 119"):
        give(study)


def test_bursts_add_up_as_bursts(tmp_path):
    theta = {"pulses": 36, "frequency_hz": 5, "burst_pulses": 3, "intensity_pct_mt": 80}
    study = make_study(tmp_path, protocol(**theta, trains=1))
    give(study)
    with pytest.raises(SafetyError, match=r"36 pulses in bursts today.* the day's only one"):
        give(study)


@pytest.mark.parametrize(
    ("date", "counts"),
    [
        ("2030-01-07T23:59", True),
        ("2030-01-07T00:01", True),
        ("2030-01-06", True),
        ("2001-01-01", True),
        ("2030-01-08T00:01", False),
        ("2030-01-08T09:00", False),
    ],
)
def test_only_a_later_day_is_a_new_day(study, date, counts):
    assert person_status(study, date=date)["pulses_today"] == 60 * counts


def test_midnight_resets_nothing(study):
    give(study, date="2030-01-08T23:50")
    with pytest.raises(SafetyError, match=FULL):
        give(study, date="2030-01-09T00:10")
    assert person_status(study, date="2030-01-09T12:00")["pulses_today"] == 0


def test_neither_a_wrong_clock_nor_its_correction_resets_anything(study):
    with pytest.raises(SafetyError, match=FULL):
        give(study, date="2001-01-01")
    run = give(study, date="2001-01-02T09:00")
    assert any("The clock says 2001-01-02" in note for note in run.summary["notes"])
    with pytest.raises(SafetyError, match=FULL):
        give(study, date="2030-01-09")
    assert person_status(study, date="2030-01-10")["pulses_today"] == 0


def test_a_pause_holds_across_a_restart(tmp_path):
    study = make_study(tmp_path, protocol(pause_s=30, trains=2))
    first = interrupt(study, trains=1)
    assert first.events[0].onset < 5
    assert 30 < give(study).events[0].onset < 32
    assert give(study, date="2030-01-07T12:30").events[0].onset < 5


@pytest.mark.parametrize(
    ("cut_at", "pulses"),
    [('"intent", "train": 3', 40), ('"schedule", "train": 3', 60), ('"train": 3, "pulse": 5', 60)],
)
def test_a_train_that_may_have_fired_counts(tmp_path, cut_at, pulses):
    study = make_study(tmp_path)
    crash(give(study), cut_at)
    assert person_status(study)["pulses"] == pulses
    run = give(study)
    assert run.summary["study"]["pulses_earlier_today"] == pulses
    assert run.summary["pulses"] == (60 - pulses or 60)
    assert onphase.open_run(first_run(study)).summary["repaired"]
    assert person_status(study)["pulses"] == pulses + run.summary["pulses"]


def lose_summary(run):
    (run / "summary.json").unlink()


def lose_index(run):
    (run / "dose.json").unlink()


def lower_index(run):
    index = json.loads((run / "dose.json").read_text())
    index["tally"]["pulses"] = 0
    (run / "dose.json").write_text(json.dumps(index))


def cut_log(run):
    data = (run / "session.xdf").read_bytes()
    (run / "session.xdf").write_bytes(data[: len(data) // 3])


def cut_log_and_index(run):
    cut_log(run)
    lose_index(run)


def wipe_a_train(run):
    data = (run / "session.xdf").read_bytes()
    start, end = (data.index(f'{{"record": "intent", "train": {n}'.encode()) for n in (2, 3))
    (run / "session.xdf").write_bytes(data[:start] + bytes(end - start) + data[end:])
    lose_index(run)
    lose_summary(run)


def rename(run):
    run.rename(run.with_name("went wrong"))


def bury(run):
    (run.parent / "old").mkdir()
    run.rename(run.parent / "old" / run.name)


def duplicate(run):
    shutil.copytree(run, run.with_name(f"{run.name} - Copy"))


@pytest.mark.parametrize(
    "harm",
    [
        *(lose_summary, lose_index, lower_index, cut_log, cut_log_and_index),
        *(wipe_a_train, rename, bury, duplicate),
    ],
)
def test_the_run_folder_alone_keeps_the_dose(study, harm):
    log = study.path / "people/P01/log.jsonl"
    log.write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[:2]))
    harm(first_run(study))
    with pytest.raises(SafetyError, match=FULL):
        give(study)


@pytest.mark.parametrize("lost", [".", "session.xdf"])
def test_a_run_that_is_deleted_still_counts_today_and_keeps_its_number(study, lost):
    for file in first_run(study).iterdir():
        file.unlink()
    if lost == ".":
        first_run(study).rmdir()
    with pytest.raises(SafetyError, match=FULL):
        give(study)
    own = person_status(study)
    assert own["problems"] == ["The run P01/001-session-01, with 60 pulses, is missing."]
    assert own["next"] == "session 2"


def zero_the_end(run):
    data = (run / "session.xdf").read_bytes()
    (run / "session.xdf").write_bytes(data[: len(data) // 3] + bytes(2**22))


@pytest.mark.parametrize("harm", [shutil.rmtree, zero_the_end])
def test_what_cannot_be_counted_stops_the_day(study, harm):
    crash(onphase.open_run(first_run(study)), '"schedule", "train": 3')
    harm(first_run(study))
    with pytest.raises(SafetyError, match="cannot be counted"):
        give(study, settings={"blocks.trains": 1})
    assert give(study, date="2030-01-08").summary["study"]["session"] == 2


def test_two_runs_of_one_person_at_once_are_refused(study):
    study.add("P02", motor_threshold_pct=50)
    quiet = {"operator": ScriptedOperator(), "report": False}
    with onphase.start(study=study.path, person="P01", date="2030-01-08", **quiet):
        assert person_status(study)["running"]
        with pytest.raises(SafetyError, match="already under way for P01"):
            give(study, "p01", date="2030-01-08")
        give(study, "P02")
    assert not person_status(study)["running"]


@pytest.mark.parametrize("mix_up", ["run", "person"])
def test_another_persons_record_is_refused(study, mix_up):
    people = study.path / "people"
    if mix_up == "run":
        study.add("P02", motor_threshold_pct=50)
        first_run(study).rename(people / "P02/001-session-01")
    else:
        shutil.copytree(people / "P01", people / "P02", ignore=shutil.ignore_patterns("0*"))
    with pytest.raises(SafetyError, match="in the folder of P02, is that of P01"):
        give(study, "P02")


def test_a_rehearsal_never_reaches_a_person(study, tmp_path):
    real = write_toml(tmp_path / "lab.toml", REAL_RIG)
    for rig in (real, build_rig(reaches_person=True)):
        with pytest.raises(SafetyError, match="is a rehearsal, and this rig reaches a person"):
            give(study, rig=rig, arm=True, date="2030-01-08")
    settings = study.path / "study.toml"
    lines = [line for line in settings.read_text().splitlines() if not line.startswith("rig")]
    settings.write_text("\n".join([f"rig = '{real}'", *lines]))
    with pytest.raises(SafetyError, match="is a rehearsal"):
        give(study, arm=True, date=None)


def test_a_study_of_people_is_never_simulated_nor_told_the_date(tmp_path):
    study = make_study(tmp_path, real=True)
    with pytest.raises(SafetyError, match="is real, and this rig is simulated"):
        give(study, rig="sim", date=None)
    with pytest.raises(SafetyError, match="Only a rehearsal takes a date"):
        give(study, date=DAY)
    with pytest.raises(UsageError, match="takes a date"):
        onphase.run(date=DAY)


def test_a_copy_that_has_fallen_behind_is_refused_and_a_moved_study_is_queried(tmp_path):
    study = make_study(tmp_path, protocol(trains=1), real=True)
    give_for_real(study)
    copy = open_study(shutil.copytree(study.path, tmp_path / "backup"))
    give_for_real(study)
    with pytest.raises(SafetyError, match="has since had the run 002-session-02"):
        give_for_real(copy)
    run, heard = give_for_real(open_study(study.path.rename(tmp_path / "moved")), answer=False)
    assert "P01 was last run in" in heard[-1]
    assert (run.summary["pulses"], run.summary["study"]["pulses_earlier_today"]) == (0, 40)
