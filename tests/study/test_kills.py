"""Killing a command at any moment loses nothing, and never lowers a dose.

A kill leaves the files as they are at that instant. So each command runs once, and the study is
copied after every call that has changed anything in it. Each copy is then taken up again.
"""

import contextlib
import os
import shutil
import sys

import pytest

import onphase
from onphase.devices import ScriptedOperator, UsageError
from onphase.launch import repair_study
from onphase.study import new_study, open_study
from support.small import build_rig, protocol, rig_table, truth_of
from support.studies import crash, give, make_study, person_status, write_toml

WRITERS = {"open", "write", "flush", "close", "__exit__", "truncate", "sendfile"}
WRITERS |= {"mkdir", "rename", "replace", "unlink", "rmdir"}
SHORT = protocol(trains=2, pulses=2)


def listing(folder):
    return sorted(
        (os.path.join(parent, name), name in files and os.stat(os.path.join(parent, name)).st_size)  # noqa: PTH116, PTH118
        for parent, folders, files in os.walk(folder)
        for name in folders + files
    )


def kills(folder, command, note=lambda: None):
    """A copy of the folder for each state that the command takes it through, each with a note."""
    copies = []
    seen = [listing(folder)]

    def look(frame, event, function):
        if event == "c_return" and function.__name__ in WRITERS and listing(folder) != seen[-1]:
            seen.append(listing(folder))
            copy = folder.with_name(f"killed-{len(copies)}")
            shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("reserve.tmp"))
            copies.append((copy, note()))

    sys.setprofile(look)
    try:
        command()
    finally:
        sys.setprofile(None)
    assert len(copies) > 1
    return copies


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room").mkdir()
    return tmp_path / "room"


@pytest.mark.slow
def test_a_run_that_is_killed_counts_all_that_it_gave_and_can_be_finished(room):
    study = make_study(room, SHORT, sessions=1)
    rig = build_rig()

    def at_the_coil():
        return len(truth_of(rig).pulses)

    copies = kills(room, lambda: give(study, rig=rig, operator=ScriptedOperator()), at_the_coil)
    assert {pulses for _, pulses in copies} >= {0, 2, 4}
    counted = []
    states = set()
    for copy, pulses in copies:
        killed = open_study(copy / "study")
        own = person_status(killed)
        assert pulses <= own["pulses"] == own["pulses_today"]
        counted.append(own["pulses"])
        # Most copies differ only by a little more EEG.
        state = (own["pulses"], *(os.path.relpath(name, copy) for name, _ in listing(copy)))
        if state not in states and own["next"]:
            give(killed)
        if state not in states:
            repair_study(killed.path)
            own = person_status(killed)
            assert (own["sessions"], own["pulses"], own["problems"]) == (1, 4, [])
        states.add(state)
    assert counted == sorted(counted)


@pytest.mark.slow
def test_a_repair_that_is_killed_can_be_repeated(room, monkeypatch):
    monkeypatch.setattr("onphase.report.write_run_report", lambda *arguments: None)
    study = make_study(room, SHORT)
    crash(give(study), '"schedule", "train": 2')
    for copy, _ in kills(room, lambda: repair_study(study.path)):
        assert person_status(open_study(copy / "study"))["pulses"] == 4
        repair_study(copy / "study")
        assert len(onphase.open_run(copy / "study/people/P01/001-session-01").events) == 4


def test_making_a_study_and_enrolling_can_be_killed_and_repeated(room):
    session = write_toml(room.parent / "session.toml", protocol(timing="sync"))

    def set_up(folder):
        with contextlib.suppress(UsageError):
            new_study(folder / "study", session)
        study = open_study(folder / "study")
        if not study.status()["blinded"]:
            (folder / "arms.csv").unlink(missing_ok=True)
            study.randomise(folder / "arms.csv", 2, seed=1)
        if not study.status()["people"]:
            study.add("P01", motor_threshold_pct=50, target_phase_deg=10)
        if not study.status()["people"]["P01"]["missed"]:
            study.skip("P01", "Away.")
        study.set("P01", target_phase_deg=20)
        own = study.status()["people"]["P01"]
        values = [
            own[key] for key in ("motor_threshold_pct", "target_phase_deg", "next", "problems")
        ]
        return (folder / "arms.csv").read_text(), values

    for copy, _ in kills(room, lambda: set_up(room)):
        assert set_up(copy) == ((room / "arms.csv").read_text(), [50, 20, "session 2", []])


def test_adopting_can_be_killed_and_repeated(room):
    study = make_study(room, SHORT)
    run = onphase.run(SHORT, rig=rig_table(), out=room.parent / "run", report=False)
    for copy, _ in kills(room, lambda: study.adopt("P01", run.path)):
        killed = open_study(copy / "study")
        assert person_status(killed)["pulses"] in (0, 4)
        killed.adopt("P01", run.path)
        assert (person_status(killed)["sessions"], person_status(killed)["pulses"]) == (1, 4)


@pytest.mark.slow
def test_an_unblinding_that_is_killed_is_logged_first_and_can_be_repeated(room):
    study = make_study(room, protocol(timing="sync", pulses=1, pause_s=1))
    arms = room.parent / "arms.csv"
    study.randomise(arms, 2)
    run = give(study).path.relative_to(room)
    copies = kills(room, lambda: onphase.unblind_study(study.path, arms))
    whole = onphase.open_run(room / run)
    for copy, _ in copies:
        own = person_status(open_study(copy / "study"))
        assert (own["pulses"], own["notes"][0]["text"]) == (3, "Unblinded.")
        onphase.unblind_study(copy / "study", arms)
        again = onphase.open_run(copy / run)
        assert (again.summary, again.events) == (whole.summary, whole.events)
