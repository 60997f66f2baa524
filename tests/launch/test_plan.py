"""What is previewed, agreed, fired and logged is one plan."""

import dataclasses

import pytest

import onphase
from onphase.control.engine._engine import Engine
from onphase.control.engine._states import State
from onphase.devices import UsageError
from onphase.study import new_study
from support.remote import Remote, run_with
from support.room import Room
from support.small import armed_at, at_times, build_rig, protocol, rig_table, truth_of
from support.studies import DAY, write_toml

AIMED = protocol(timing="sync", target_phase_deg=90, trains=1, intensity_pct_mt=110)


def test_the_preview_the_consent_and_the_log_say_the_same(run):
    room = Room()
    plan = onphase.prepare(AIMED, rig=room.rig, motor_threshold=40, arm=True, person="P01")
    done = onphase.run(plan, operator=room.hand, out="run", report=False)
    (consent,) = [text for text in room.hand.asked if "In all" in text]
    for shown in (str(plan), consent, "\n".join(done.summary["plan"]["lines"])):
        assert "The motor threshold is 40 % output: typed" in shown
        assert "1 × 20 pulses at 10 Hz at 44 % output (110 % MT)" in shown
        assert "aimed at 90°" in shown
    assert done.summary["plan_digest"] == plan.digest
    assert {pulse.intensity_pct for pulse in room.pulses} == {44}


def test_a_preview_writes_nothing(cli, tmp_path):
    study = new_study("study", write_toml("session.toml", AIMED))
    study.randomise("arms.csv", 4)
    study.add("P01", motor_threshold_pct=50)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    shown = cli("run", "--study", "study", "--person", "P01", "--preview", "--json").json
    assert (shown["pulses"], shown["trials"][0]["target_phase_deg"]) == (20, None)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_the_digest_covers_what_is_done_and_not_the_seed_or_the_folder(tmp_path):
    weights = tmp_path / "weights.csv"
    table = AIMED | {"targeting": {"weights": str(weights)}}

    def digest(text="O1,1\nO2,1\n", **options):
        weights.write_text(text, encoding="utf-8")
        return onphase.prepare(table, **options).digest

    assert digest() == digest(seed=5, out=tmp_path / "elsewhere", report=False)
    others = [
        digest("O1,-1\nO2,-1\n"),
        digest(motor_threshold=45),
        digest(person="P02"),
        digest(settings={"blocks.target_phase_deg": 91}),
        digest(settings={"rig.latency.trigger_s": 0.004}),
        digest(settings={"rig.limits": "cautious"}),
    ]
    assert len({digest(), *others}) == 7


def test_a_file_that_has_changed_since_the_preview_is_shown_again(cli, tmp_path):
    write_toml("own.toml", protocol(intensity_pct_mt=90))
    digest = cli("run", "own.toml", "--preview", "--json").json["digest"]
    plan = onphase.prepare("own.toml")
    write_toml("own.toml", protocol(intensity_pct_mt=110))
    refused = cli("run", "own.toml", "--plan", digest)
    assert refused.status == 2
    assert "has changed since it was shown" in refused.err
    assert "55 % output (110 % MT)" in refused.err
    with pytest.raises(onphase.PlanChangedError):
        onphase.start(plan)
    assert not (tmp_path / "runs").exists()


def test_a_plan_is_not_run_once_the_person_has_had_more_pulses(run, tmp_path):
    session = write_toml("session.toml", protocol())
    study = new_study("study", session, rig=write_toml("rig.toml", rig_table()), sessions=3)
    study.add("P01", motor_threshold_pct=50, date=DAY)
    plan = onphase.prepare(study="study", person="P01", date=DAY)
    onphase.run(plan, report=False)
    with pytest.raises(onphase.PlanChangedError, match="60 pulses were given earlier today"):
        onphase.run(plan, report=False)


def test_a_plan_takes_no_setting():
    with pytest.raises(UsageError, match="takes no motor_threshold"):
        onphase.start(onphase.prepare("demo"), motor_threshold=70)


def test_another_rig_keeps_the_studys_limits_and_navigator(run, tmp_path):
    (tmp_path / "strict.toml").write_text('base = "cautious"\nmax_pulses = 30\n', encoding="utf-8")
    room = write_toml("room.toml", rig_table())
    settings = {"limits": "strict.toml", "navigator.driver": "sim"}
    study = new_study("study", write_toml("s.toml", protocol()), rig=room, settings=settings)
    study.add("P01", motor_threshold_pct=50)
    asked = {"study": "study", "person": "P01", "rig": room}
    with pytest.raises(onphase.OnphaseError, match="limit of 30"):
        run(**asked)
    assert onphase.prepare(**asked, settings={"blocks.trains": 1}).rig.navigator


def test_pulses_that_only_the_stimulator_counted_are_in_the_dose(run):
    room = Room(settings={"loopback": {}})
    honest = room.rig.stimulator.status

    async def status():
        return dataclasses.replace(await honest(), pulse_count=100 + len(room.pulses))

    room.rig.stimulator.status = status
    table = protocol(pulses=1, motor_threshold_pct=50)
    strays = at_times(*[(4, room.test_pulse)] * 10)
    asked = {"arm": True, "person": "P01"}
    done = run(table, rig=room.rig, **asked, operator=room.hand, watch=strays)
    assert done.summary["status"] == "aborted"
    assert (done.summary["pulses"], done.summary["unasked_pulses"]) == (1, 10)
    assert len(room.pulses) == 11
    assert "gave P01 11 pulses" in str(onphase.prepare(table, rig=Room().rig, **asked))


@pytest.mark.parametrize("abort_fails_too", [False, True])
@pytest.mark.parametrize("state", [each for each in State if each is not State.ENDED])
def test_an_exception_in_any_state_ends_the_run_disarmed(
    tmp_path, monkeypatch, state, abort_fails_too
):
    go = Engine._go

    def failing(engine, cause, *actions, **timer):
        # A state that comes again is broken once a train has been fired, with the coil armed.
        is_due = engine.trains_done or state in (State.CALIBRATING, State.ASKING)
        is_abort = cause.name == "ABORT"
        if (abort_fails_too and is_abort) or (engine.state is state and is_due and not is_abort):
            raise ValueError("planted")
        go(engine, cause, *actions, **timer)

    monkeypatch.setattr(Engine, "_go", failing)
    rig, remote = build_rig(reaches_person=True), Remote()
    done = run_with(
        protocol(pulses=2, motor_threshold_pct=50),
        rig=rig,
        arm=True,
        confirmed=True,
        out=tmp_path / "run",
        report=False,
        remote=remote,
        watch=at_times((4, remote.pause), (5, remote.resume)),
    )
    assert done.summary["reason"].startswith("Unexpected ValueError")
    assert not armed_at(truth_of(rig), float("inf"))
    assert rig.trigger.locked
