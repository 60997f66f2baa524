"""Writing a whole study as one BIDS dataset."""

import json
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from onphase._core.errors import InputError
from onphase.recording import bids_label, export, read_table, require_unused, write_table
from onphase.study._files import read_json
from onphase.study._folder import StudyFolder
from onphase.study._methods import write_methods
from onphase.study._person import Person
from onphase.study._runs import StudyRun

_COLUMNS = {
    "group": {"Description": "The arm or, in a crossover, the order of arms, once unblinded"},
    "stratum": {"Description": "The stratum within which the person was randomised"},
}


def export_study(study: StudyFolder, out: Path) -> Path:
    """What `Study.export` does."""
    require_unused(out)
    people = [person for person in study.people() if any(run.head for run in person.runs)]
    if not people:
        raise InputError(f"{study.path} has no run to export.")
    study.require_repaired(people)
    # Write to a temporary folder and then rename it, so that no dataset is left half written.
    scratch = out.resolve().with_name(f".{out.resolve().name}.exporting")
    shutil.rmtree(scratch, ignore_errors=True)
    root = scratch / out.resolve().name
    for person in people:
        numbers: Counter[tuple[str, str]] = Counter()
        for run in person.runs:
            if run.summary:
                session, task = place = _place(run)
                numbers[place] += 1
                labels = {"subject": person.id, "session": session, "task": task}
                export(run.path, root, "bids", **labels, run_number=numbers[place])
    _describe_people(root, people)
    gaps = [gap for person in people for gap in person.gaps()]
    with (root / "README").open("a", encoding="utf-8") as readme:
        readme.write("\n".join(["", "Methods", "", write_methods(study), "", *gaps, ""]))
    if out.exists():
        out.rmdir()
    root.rename(out)
    scratch.rmdir()
    return out


def _place(run: StudyRun) -> tuple[str, str]:
    """The BIDS session and task of a run."""
    if run.step == "session":
        return f"{run.session:02}", "treatment"
    return "other" if run.step in ("extra", "dry") else "intake", run.step


def _describe_people(root: Path, people: Sequence[Person]) -> None:
    known = {
        f"sub-{bids_label(person.id)}": {
            "group": person.arm,
            "stratum": person.latest("enrol").get("stratum"),
        }
        for person in people
    }
    table = root / "participants.tsv"
    rows = read_table(table, ["participant_id"])
    write_table(table, [{**row.cells, **known[row.text("participant_id")]} for row in rows])
    columns = table.with_suffix(".json")
    columns.write_text(json.dumps(read_json(columns) | _COLUMNS, indent=4), encoding="utf-8")
