"""The paper's study in small: the researcher's walk-through, with a run that is really killed."""

import csv
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import onphase
from onphase.recording import read_table

PAGE = Path(__file__).parents[2] / "docs/walkthroughs/researcher.md"
# The command line, in a process that dies without warning in the middle of its fourth train.
DYING = """
import os, sys
from onphase.cli import main
from onphase.recording import Recorder, entries
log = Recorder.log
def log_or_die(recorder, entry):
    if isinstance(entry, entries.PulseOutcome) and (entry.train, entry.pulse) == (4, 5):
        os._exit(9)
    log(recorder, entry)
Recorder.log = log_or_die
main(sys.argv[1:])
"""


def follow_the_page(cli):
    """Save its files and run its commands. Gives what each command printed."""
    printed = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S):
        if language == "toml":
            Path(text.split()[1]).write_text(text, encoding="utf-8")
            continue
        for line in text.splitlines():
            words = shlex.split(line, comments=True)[1:]
            if line.endswith("exits with 3"):
                assert subprocess.run([sys.executable, "-c", DYING, *words]).returncode == 9
                continue
            done = cli(*words)
            # A simulation that is killed loses its truth, so that one run cannot be scored.
            assert done.status == (words[0] == "verify"), (line, done.out, done.err)
            printed[" ".join(words)] = done.err + done.out
    return printed


@pytest.mark.slow
def test_the_papers_study_is_done_with_the_commands_alone(cli, monkeypatch):
    monkeypatch.setattr("onphase.report.write_run_report", lambda *arguments: None)  # for speed
    printed = follow_the_page(cli)

    people = cli("study", "status", "pilot", "--json").json["people"]
    first = people["P01"]
    assert [run["folder"][4:] for run in first["runs"]] == [
        *("threshold", "phase", "session-01", "session-02", "session-02", "session-03")
    ]
    assert first["motor_threshold_pct"] == pytest.approx(48, abs=3)
    assert first["target_phase_deg"] == pytest.approx(180, abs=60)
    said = printed["run --study pilot --person P01 --date 2030-01-08"]
    assert "the rest of session 2 of 3 (6 trains)" in said
    assert "found by the run 001-threshold" in said
    assert "40 pulses were given earlier today" in said
    for own in people.values():
        assert (own["sessions"], own["next"], own["problems"]) == (3, None, [])
        assert sum(run["pulses"] for run in own["runs"] if run["session"]) == 300

    before = [text for line, text in printed.items() if line.startswith(("run", "study status"))]
    before.append(
        re.sub(
            r"<h2>Methods.*|base64,[^\"]*", "", Path("overview.html").read_text("utf-8"), flags=re.S
        )
    )
    assert not [text for text in before if re.search(r"\b(un)?sync\b", text, re.I)]
    with Path("sealed/arms.csv").open(newline="") as file:
        arms = dict(zip(people, (row["arm"] for row in csv.DictReader(file)), strict=True))
    assert {name: own["arm"] for name, own in people.items()} == arms
    for name, own in people.items():
        run = onphase.open_run(Path("pilot/people", name, own["runs"][-1]["folder"]))
        targets = {event.target_phase_deg for event in run.events}
        assert (targets == {own["target_phase_deg"]}) == (arms[name] == "SYNC")
        assert run.events[0].intensity_pct == int(1.2 * own["motor_threshold_pct"])

    # The run that was killed has no truth, and is scored from its EEG.
    verdict = " ".join(printed["verify pilot --no-surrogate"].split())
    assert "from the EEG before the pulses and truth" in verdict
    assert "Runs not scored" not in verdict
    model = json.loads(Path("model/summary.json").read_text("utf-8"))
    assert [effect["term"] for effect in model["effects"]] == ["day × group"]
    rows = read_table(Path("model/itpc.tsv"), ["person", "day", "group"])
    assert {(row.text("person"), row.number("day"), row.text("group")) for row in rows} == {
        (name, day, arm) for name, arm in arms.items() for day in (1, 2, 3)
    }
    methods = printed["study methods pilot"]
    for fact in ("4 people completed 12 sessions", "1200 pulses", "blocks of 4", "2 had SYNC"):
        assert fact in methods

    subjects = read_table(Path("pilot-bids/participants.tsv"), ["participant_id", "group"])
    assert {row.text("participant_id")[4:]: row.text("group") for row in subjects} == arms
    assert len(list(Path("pilot-bids").rglob("*_eeg.vhdr"))) == 15
