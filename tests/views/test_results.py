"""A run's own results, and the report that leads with them."""

import re

import pytest

import onphase
from onphase.control import AddNote, Pause, Resume
from onphase.devices import Outcome
from onphase.experiment import Fire, Rule, Wait
from onphase.recording import Event
from onphase.report import _run_timeline, _study_overview
from onphase.study import new_study
from onphase.views import outcome_of, results_of
from support.remote import Remote, run_with
from support.small import at_instants, build_rig, protocol


def trial(train, uv, block=1, condition=None, output=60, spoilt=0):
    values = {"mep_uv": uv, "spoilt": spoilt}
    labels = {"block": block, "condition": condition, "intensity_pct": output, "values": values}
    return Event(
        onset=0, trial_type="pulse", train=train, pulse=1, outcome=Outcome.OBSERVED, **labels
    )


def head(*blocks, **more):
    return {"config": {"protocol": {"blocks": blocks}}, **more}


def test_meps_come_in_the_protocols_order_and_no_blocks_or_doses_are_pooled():
    named = {"name": "before", "conditions": [{"name": "trough"}, {"name": "peak"}]}
    events = [trial(1, 50, 1, "peak"), trial(2, 100, 1, "trough"), trial(3, 400, 1, "trough")]
    events += [trial(4, 9000, 1, "trough", spoilt=1), trial(5, 700, 2), trial(6, 30, 2, output=40)]
    (result,) = results_of(head(named, {}), events)
    assert [(each.label, round(each.y), each.count) for each in result.points] == [
        ("before trough", 200, 2),
        ("before peak", 50, 1),
        ("block 2 at 60 %", 700, 1),
        ("block 2 at 40 %", 30, 1),
    ]
    assert results_of(head(named, {}, blinding={"blinded": True}), events) == []


def test_a_recruitment_curve_crosses_50_uv_where_the_planted_one_does():
    outputs = range(40, 75, 5)
    sizes = [5 * 400 ** (1 / (1 + 2.718 ** ((55 - each) / 4))) for each in outputs]
    events = [
        trial(n, uv, output=each) for n, (each, uv) in enumerate(zip(outputs, sizes, strict=True))
    ]
    (result,) = results_of(head({"pulses": 1}), events)
    assert "crosses 50 µV at 53.1 %" in result.sentence


@pytest.mark.slow
def test_a_hunt_that_found_nothing_is_not_a_green_completed(tmp_path):
    rig = {"base": "sim-motor", "amplifier": {"sfreq": 2000, "channels": ["C3"], "block_s": 0.02}}
    settings = {"calibration.duration_s": 2, "blocks.max_output_pct": 36}
    run = onphase.run("threshold", rig=rig, settings=settings, out=tmp_path / "run")
    assert outcome_of(run.summary) == ("inconclusive", "No threshold")
    banner = re.search(r'<p class="banner.*', (run.path / "report.html").read_text("utf-8"))[0]
    assert all(each in banner for each in ("inconclusive", "No threshold", "None was found"))


class Patient(Rule):
    uses_rhythm = False

    def decide(self, scan):
        scan.log(mood=scan.now_s)
        return Fire() if scan.now_s > 9 else Wait("not in the mood")


@pytest.mark.slow
def test_the_timeline_has_the_holds_the_actions_and_what_the_rule_logged(tmp_path):
    remote = Remote()
    commands = (10, Pause()), (13, Resume()), (14, AddNote("<b>A sneeze."))
    watch = at_instants(*((at, lambda each=each: remote.send(each)) for at, each in commands))
    table = protocol(trains=3, pulses=1, pause_s=3)
    run = run_with(table, rig=build_rig(), rule=Patient, out=tmp_path, remote=remote, watch=watch)
    section = _run_timeline.timeline_section(run)
    held = {row["Fire was held for"]: row["In all (s)"] for row in section.table}
    assert held == pytest.approx({"not in the mood": 6.5, "paused": 3}, abs=0.4)
    assert [each.split(": ", 1)[1] for each in section.text][:2] == ["Pause.", "Resume."]
    assert [axes.get_ylabel() for axes in section.pictures[0].figure.axes][-1] == "mood"
    report = (run.path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;A sneeze." in report
    assert "Error budget" not in report and "<h2>Timing" not in report


def test_a_studys_overview_has_its_date(tmp_path):
    study = new_study(tmp_path / "study", "demo")
    status = study.status(date="2030-01-07")
    page = _study_overview.write_study_overview(status, "", tmp_path / "overview.html")
    assert "<h1>The study study on 2030-01-07</h1>" in page.read_text("utf-8")


def test_a_studys_overview_names_eleven_people():
    people = {f"P{n}": {"runs": [{"session": 1, "rhythm_hz": 9 + n / 10}]} for n in range(11)}
    (legend,) = _study_overview._quality_picture(people, "rhythm_hz").figure.legends
    assert [text.get_text() for text in legend.texts] == list(people)
