"""Taking a run that was made outside a study into it."""

import copy
import dataclasses
import datetime
import hashlib
import json
import shutil
from pathlib import Path

from onphase._core.errors import InputError, SafetyError, UsageError
from onphase.experiment import (
    ARMS,
    Protocol,
    ProtocolBlock,
    TrialSettings,
    fires,
    load_protocol,
    require_same_line,
    with_changes,
)
from onphase.recording import SESSION_FILE, Run, index_xdf, open_run, replace_text, require_space
from onphase.study._allocation import allocation_file, randomisation_of
from onphase.study._files import now, read_json
from onphase.study._folder import StudyFolder
from onphase.study._next import next_session
from onphase.study._person import Person
from onphase.study._protocols import digest_of, planned_trains, step_of, with_target
from onphase.study._runs import ADOPTED_FILE, folder_name, read_run
from onphase.study._values import PHASE, history_of

_LARGEST_CLOCK_DIFFERENCE = datetime.timedelta(days=1)


def adopt(study: StudyFolder, person: Person, source: Path, as_extra: bool) -> Path:
    """Copy one run to a person who is locked, and give its folder in the study."""
    run = open_run(source)
    _require_fit(study, person, run)
    identity = _identity(source)
    for other in study.people():
        for known in other.runs:
            if known.is_adopted or known.head.get("seed") == run.summary.get("seed"):
                if known.is_missing or _identity(known.path) != identity:
                    continue
                if other.id != person.id:
                    raise SafetyError(f"{source} is already in the study, as a run of {other.id}.")
                return known.path
    details = {"id": study.settings.id, "number": person.last_number + 1, "session": None}
    details |= _place(study, person, run, as_extra)
    place = {key: details[key] for key in ("number", "step", "session")}
    folder = person.path / folder_name(**place)  # type: ignore[arg-type]
    require_space(person.path, sum(file.stat().st_size for file in source.rglob("*")))
    draft = person.path / ".adopting"
    shutil.rmtree(draft, ignore_errors=True)
    shutil.copytree(source, draft, copy_function=shutil.copyfile)
    draft.chmod(person.path.stat().st_mode)
    replace_text(draft / ADOPTED_FILE, json.dumps({**details, "from": str(source)}, indent=2))
    draft.rename(folder)
    adopted = read_run(folder, study.settings.id)
    person.log("adopt", adopted.started, **place, folder=folder.name, adopted_at=now().isoformat())
    person.log("end", now(), number=adopted.number, tally=dataclasses.asdict(adopted.tally))
    return folder


def _identity(folder: Path) -> bytes:
    """The beginning of a recording, which has its time, its settings and its first samples."""
    try:
        with (folder / SESSION_FILE).open("rb") as file:
            return file.read(65_536)
    except FileNotFoundError:
        return b""


def _require_fit(study: StudyFolder, person: Person, run: Run) -> None:
    owner = run.summary.get("person")
    if owner and owner.casefold() != person.id.casefold():
        raise SafetyError(f"{run.path} is a run of {owner}, and not of {person.id}.")
    is_real = study.is_real()
    if bool(run.summary.get("reaches_person")) != is_real:
        raise SafetyError(
            f"{run.path} is simulated, and this study is real."
            if is_real
            else f"{run.path} was made on hardware, and this study is a rehearsal."
        )
    started = index_xdf(run.path / SESSION_FILE).started_at
    if started and started - now() > _LARGEST_CLOCK_DIFFERENCE:
        # It would count towards every day's dose until that date.
        raise InputError(
            f"{run.path} is dated {started:%Y-%m-%d}, which is in the future.",
            "Check this computer's clock.",
        )
    if read_json(run.path / ADOPTED_FILE).get("id") == study.settings.id:
        raise UsageError(f"{run.path} has already been adopted by this study.")
    if run.path.resolve() in person.path.resolve().parents:
        raise InputError(f"{run.path} holds the study itself.")


def _place(study: StudyFolder, person: Person, run: Run, as_extra: bool) -> dict[str, object]:
    """The step that a run stands for and, for a session, its number and what it planned."""
    protocol = _protocol_of(run)
    if run.summary["dry"] and run.summary.get("reaches_person") and fires(protocol):
        return {"step": "dry"}
    if as_extra:
        return {"step": "extra"}
    own = load_protocol(study.locate(study.settings.protocol), study.run_settings()[0])
    step = step_of(protocol)
    if step and step != step_of(own):
        return {"step": step}
    due = next_session(person)
    number = (due.session or 0) + bool(due.parts)
    if why := _why_no_session(study, person, run, protocol, own, number):
        raise UsageError(
            f"{run.path} cannot be a session of this study: {why}.",
            "With --extra it counts towards the dose alone.",
        )
    return {"step": "session", "session": number, "planned": planned_trains(own)}


def _protocol_of(run: Run) -> Protocol:
    """A run's protocol, in which a blinded aim stands as SYNC."""
    table = copy.deepcopy(run.summary["config"]["protocol"])
    for each in (
        trial for block in table["blocks"] for trial in [block, *block.get("conditions", [])]
    ):
        if each["timing"] == "blinded":
            each.update(timing="sync", target_phase_deg=0.0)
    return load_protocol(table)


def _why_no_session(
    study: StudyFolder, person: Person, run: Run, theirs: Protocol, own: Protocol, number: int
) -> str | None:
    settings = study.settings
    blinding = run.summary.get("blinding")
    if settings.needs_allocation or randomisation_of(study):
        return "only the study itself gives a person their arm"
    if bool(blinding) != bool(settings.allocation):
        return "it was blinded, and the study is not" if blinding else "it was not blinded"
    if blinding:
        require_same_line(allocation_file(study, None), person.id, blinding, run.path)
    if settings.sessions and number > settings.sessions:
        return f"{person.id} has had all {settings.sessions}"
    if run.summary["dry"] and fires(own):
        return "it gave no pulse"

    def comparable(protocol: Protocol) -> str:
        def changes(block: ProtocolBlock, trial: TrialSettings) -> dict[str, object]:
            is_hidden = blinding and trial.timing in ARMS
            aim = {"timing": "sync", "target_phase_deg": 0.0} if is_hidden else {}
            return {"motor_threshold_pct": None, **aim}

        return digest_of(with_changes(protocol, changes))

    targets = [each.value for each in history_of(person, PHASE, settings)]
    aimed = filter(None, (with_target(own, target_deg) for target_deg in targets))
    has_changed_code = any(
        each["file"] and each["sha256"] != _digest_of_file(Path(each["file"]))
        for each in run.summary.get("code", [])
    )
    if has_changed_code or comparable(theirs) not in map(comparable, [own, *aimed]):
        return "its protocol is not the study's"
    return None


def _digest_of_file(file: Path) -> str | None:
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None
