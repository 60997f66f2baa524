"""Two copies of a study that have each been changed, as a synced drive leaves them, and merging.

A drive that finds a file changed on two computers keeps both, one under a longer name. Until they
are merged, a value or a dose may be missing from the file that is read, so nothing fires.
"""

import itertools
import os
import platform
import re
from collections import Counter
from pathlib import Path

from onphase._core.errors import SafetyError, UsageError
from onphase._core.platform import shell_word
from onphase.recording import SESSION_FILE
from onphase.study import _files
from onphase.study._folder import PEOPLE_FOLDER, StudyFolder
from onphase.study._person import Person

_MERGED_FOLDER = ".merged"
_NAMES_A_PROTOCOL = re.compile(rb"^protocol *=", re.MULTILINE)


def where(study: StudyFolder) -> dict[str, str]:
    """The computer and the folder in which a study is being used."""
    return {"computer": platform.node(), "study": os.path.normcase(study.path.resolve())}


def warnings_about_copies(study: StudyFolder, person: Person, is_real: bool) -> list[str]:
    """A sentence if the person was last run in another copy, whose pulses this may not know.

    Raises:
        SafetyError: That copy can be read, and has newer runs of a real person.
    """
    last = person.latest("run")
    if not last or where(study).items() <= last.items():
        return []
    theirs = Path(last["study"], PEOPLE_FOLDER, person.id)
    ours = {run.path.name for run in person.runs}
    unknown = sorted(each.name for each in theirs.glob("[0-9]*") if each.name not in ours)
    if unknown and is_real:
        raise SafetyError(
            f"This is a copy of {last['study']}, where {person.id} has since had the run "
            f"{unknown[-1]}.",
            "Go on in that folder, or copy it again.",
        )
    return [
        f"{person.id} was last run in {last['study']} on {last['computer']}. Pulses given since "
        "then in another copy of the study are not counted here."
    ]


def conflicts_of_study(study: StudyFolder) -> list[str]:
    """A sentence for each second copy of the study's own files, or of a person's whole folder."""
    copies = [*_copies(study.path / "study.toml"), *_copies(study.path / "randomisation.json")]
    names = study.ids()
    folder = study.path / PEOPLE_FOLDER
    copies += [folder / name for name in names if name.partition(" ")[0] in set(names) - {name}]
    return [
        f"{copy.name} is a conflicting copy. Carry over what is right in it, and remove it."
        for copy in copies
    ]


def conflicts_of(person: Person, places: Counter[str | None]) -> list[str]:
    """A sentence for each conflict in a person's record, given who has each place in the list."""
    found = [
        f"{copy.relative_to(person.path.parent).as_posix()} is a conflicting copy."
        for copy in [*_copies(person.path / _files.LOG_FILE), *_copied_recordings(person)]
    ]
    accepted = {each for entry in person.entries_of("merge") for each in entry["accepted"]}
    return found + [each for each in _clashes(person, places) if each not in accepted]


def places_of(study: StudyFolder) -> Counter[str | None]:
    """How many people have each place in the study's list."""
    return Counter(person.latest("place").get("place") for person in study.people())


def require_merged(study: StudyFolder, person: Person) -> None:
    """Refuse to fire while a person's record, or the study's settings, have two versions."""
    for conflict in conflicts_of_study(study):
        raise SafetyError(conflict)
    for conflict in conflicts_of(person, places_of(study) if person.place else Counter()):
        raise SafetyError(
            f"{conflict} Two copies of the study have both been changed.",
            f"`onphase study merge {shell_word(study.path)}` merges them.",
        )


def merge(study: StudyFolder) -> list[str]:
    """Merge every person's conflicting copies, and give a sentence on each. Nothing is deleted."""
    for conflict in conflicts_of_study(study):
        raise UsageError(conflict)
    done = []
    places = places_of(study)
    for name in study.ids():
        with study.locking(name) as person:
            for copy in _copies(person.path / _files.LOG_FILE):
                _files.merge_log(
                    person.path, copy, _unused(person.path / _MERGED_FOLDER / copy.name)
                )
                done.append(f"{name}/{copy.name} was merged into the log, in order of time.")
            for copy in _copied_recordings(person):
                run = _unused(copy.parent.with_name(f"{copy.parent.name} (other copy)"))
                run.mkdir()
                copy.rename(run / SESSION_FILE)
                done.append(f"{copy.name} is now the run {name}/{run.name}, to be repaired.")
            person = study.person(name)
            if clashes := conflicts_of(person, places):
                person.log("merge", _files.now(), accepted=clashes, text=" ".join(clashes))
                done += [f"{each} That stays so, and is noted." for each in clashes]
    return done


def _clashes(person: Person, places: Counter[str | None]) -> list[str]:
    """What no merge can undo, since it has been done to people."""
    numbers = Counter(run.number for run in person.runs if run.number and run.head)
    found = [
        f"{person.id} has {n} runs with the number {at}." for at, n in numbers.items() if n > 1
    ]
    if person.place and places[person.place] > 1:
        found.append(f"{person.id} has the place {person.place}, and so has somebody else.")
    own = {entry["place"] for entry in person.entries_of("place")}
    if len(own) > 1:
        found.append(f"{person.id} has been given the places {' and '.join(sorted(own))}.")
    return found


def _copies(file: Path) -> list[Path]:
    """Its conflicting copies: `log (conflicted copy).jsonl`, `log-LAB2.jsonl`, `log 2.jsonl`."""
    found = sorted(file.parent.glob(f"{file.stem}?*{file.suffix}"))
    if file.suffix != ".toml":
        return found
    # A lab's own protocol or rig may be called study-rig.toml.
    return [each for each in found if _NAMES_A_PROTOCOL.search(each.read_bytes())]


def _copied_recordings(person: Person) -> list[Path]:
    return [copy for run in person.runs for copy in _copies(run.path / SESSION_FILE)]


def _unused(path: Path) -> Path:
    names = (path.with_name(f"{path.name} {n}") if n > 1 else path for n in itertools.count(1))
    return next(each for each in names if not each.exists())
