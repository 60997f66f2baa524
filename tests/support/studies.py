"""A small study, for tests of what is kept from run to run."""

import contextlib
from pathlib import Path

import tomli_w

from onphase.devices import ScriptedOperator
from onphase.study import new_study
from support.remote import Remote, run_with
from support.small import build_rig, protocol, rig_table

DAY = "2030-01-07"
REAL_RIG = {
    "base": "sim",
    "stimulator": {"driver": "manual", "min_interval_s": 0.05},
    "trigger": {"driver": "serial-ttl", "port": "no-such-port"},
}


def write_toml(path, table):
    Path(path).write_text(tomli_w.dumps(table), encoding="utf-8")
    return Path(path)


def make_study(folder, table=None, *, real=False, people=("P01",), name="study", **options):
    """By default a rehearsal, whose sessions are 3 trains of 20 pulses."""
    session = write_toml(folder / "session.toml", table or protocol())
    rig = write_toml(folder / f"{name}-rig.toml", REAL_RIG if real else rig_table())
    study = new_study(folder / name, session, rig=rig, **options)
    for person in people:
        study.add(person, motor_threshold_pct=50, date=None if real else DAY)
    return study


def give(study, person="P01", date=DAY, **options):
    """Run what comes next."""
    options.setdefault("operator", ScriptedOperator(True))
    return run_with(study=study.path, person=person, date=date, report=False, **options)


def give_for_real(study, person="P01", answer=True, **options):
    """The same on devices that say that they are hardware. Gives the run and what was heard."""
    operator = ScriptedOperator(answer)
    rig = build_rig(real=("amplifier", "stimulator", "trigger"), operator=operator)
    options.setdefault("arm", True)
    return give(study, person, None, rig=rig, operator=operator, **options), operator.heard


def interrupt(study, trains, **options):
    """Run what comes next, and stop it after some trains."""
    remote = Remote()

    def watch(progress):
        if progress.trains_done >= trains:
            remote.stop()

    return give(study, remote=remote, watch=watch, **options)


def crash(run, at_text):
    """Leave a run as a kill would have, just before the last log record with this text."""
    session = run.path / "session.xdf"
    data = session.read_bytes()
    session.write_bytes(data[: data.rindex(b'{"record"', 0, data.rindex(at_text.encode()) + 9)])
    for name in ("summary.json", "events.tsv", "dose.json"):
        with contextlib.suppress(FileNotFoundError):
            (run.path / name).unlink()
    log = run.path.parent / "log.jsonl"
    log.write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[:-1]))


def person_status(study, person="P01", date=DAY):
    return study.status(date=date)["people"][person]
