"""Randomising in permuted blocks, and finding a person's arm without showing it.

The list of arms lies outside the study. Each line has a place, an arm and a random code. A line's
seal is its hash, with the code as the salt, and the study stores only a hash of each seal. So it
notices a line that has changed, and reveals no arm. A person is given the next place of their
stratum at their first session, and each run stores a digest that ties it to that line.
"""

import contextlib
import csv
import datetime
import io
import json
import random
import re
import string
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from onphase._core.errors import InputError, OnphaseError, UsageError
from onphase._core.settings import suggest
from onphase.experiment import (
    Allocation,
    arm_title,
    digest_of,
    keyed_digest,
    read_allocation,
    require_same_line,
    seal_of,
)
from onphase.plan import short_digest
from onphase.recording import replace_text, sync_to_disk
from onphase.study._arms import orders_of, visible_in
from onphase.study._files import now, read_json
from onphase.study._folder import StudyFolder
from onphase.study._person import Person

RANDOMISATION_FILE = "randomisation.json"

_STRATUM = re.compile(r"[a-z][a-z0-9_]{0,31}")
_MOST_PLACES = 10_000
_CODE_LETTERS = 16
_HEAD_BYTES = 2**23  # the head of a run's log is in this much of any of its files


def randomisation_of(study: StudyFolder) -> dict[str, Any]:
    """How the study was randomised, which says nothing of any arm. It is empty if it was not.

    Raises:
        InputError: The record is damaged. The study must not pass for one that is not blinded.
    """
    file = study.path / RANDOMISATION_FILE
    record = read_json(file)
    if file.exists() and not {"file", "strata", "blocks", "seals"} <= record.keys():
        raise InputError(f"{file} is damaged.", "Restore it from a backup.")
    if record and "format_version" not in record:
        # Version 0.2 kept the seals themselves, from which a run's digest can be worked out.
        seals = {place: digest_of(seal) for place, seal in record["seals"].items()}
        record = {"format_version": 2, **record, "seals": seals}
        if study.writes:
            with contextlib.suppress(OSError):  # a study on a read-only disk can still be read
                _write_record(study, record)
    return record


def _write_record(study: StudyFolder, record: dict[str, Any]) -> None:
    replace_text(study.path / RANDOMISATION_FILE, json.dumps(record, indent=2) + "\n")


def is_blinded(study: StudyFolder) -> bool:
    """Whether the study's sessions take their arm from an allocation."""
    return bool(study.settings.allocation) or bool(randomisation_of(study))


def permuted_blocks(
    places: int, orders: Sequence[str], sizes: Sequence[int], source: random.Random
) -> list[str]:
    """An order of arms for at least so many places, in whole blocks of sizes drawn from these."""
    arms: list[str] = []
    while len(arms) < places:
        block = list(orders) * (source.choice(sizes) // len(orders))
        source.shuffle(block)
        arms += block
    return arms


def randomise(
    study: StudyFolder,
    out: Path,
    people: int,
    blocks: Sequence[int] | None,
    strata: Sequence[str],
    seed: int | None,
) -> list[str]:
    """Write the list of arms, and then the study's record of it. `Study.randomise` has more."""
    orders = [arm_title("/".join(order)) for order in orders_of(study.settings)]
    blocks = (2 * len(orders), 3 * len(orders)) if blocks is None else blocks
    if not blocks or any(not 0 < size <= _MOST_PLACES or size % len(orders) for size in blocks):
        raise UsageError(
            f"A block holds each of the {len(orders)} arms or orders of arms equally often, so its "
            f"size is a multiple of {len(orders)}."
        )
    strata = [name.casefold() for name in strata]
    _require_usable(study, out, people, strata)
    visible = visible_in(study)
    source = random.SystemRandom() if seed is None else random.Random(seed)
    lines = [
        (_place(stratum, number), arm, _code(source))
        for stratum in strata or [""]
        for number, arm in enumerate(permuted_blocks(people, orders, blocks, source), 1)
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([("place", "arm", "code"), *lines])
    record = {
        "format_version": 2,
        "file": str(out.resolve()),
        "at": now().isoformat(),
        "blocks": sorted(set(blocks)),
        "strata": strata,
        "design": short_digest(sorted(orders)),
        "seals": {line[0]: digest_of(seal_of(*line)) for line in lines},
    }
    with study.locking_all():
        if is_blinded(study):
            raise UsageError(f"{study.path} already has its allocation, and keeps it.")
        if out.exists():
            raise UsageError(f"{out} already exists.", "Choose another --out.")
        out.parent.mkdir(parents=True, exist_ok=True)
        replace_text(out, text.getvalue())
        _write_record(study, record)
    return visible


def _require_usable(study: StudyFolder, out: Path, people: int, strata: Sequence[str]) -> None:
    if out.resolve().is_relative_to(study.path.resolve()):
        raise UsageError(
            f"{out} is inside the study's folder, where its operators would come across it.",
            "Give --out a place apart from it.",
        )
    if out.suffix.lower() != ".csv":
        raise UsageError(f"The list is written as CSV, so {out} should end in .csv.")
    if not 1 <= people <= _MOST_PLACES:
        raise UsageError(f"A list is for 1 to {_MOST_PLACES} people, not {people}.")
    if len(set(strata)) < len(strata) or not all(map(_STRATUM.fullmatch, strata)):
        raise UsageError("Each stratum needs a name of its own: a letter, then letters or digits.")
    if strata and study.ids():
        raise UsageError("Strata must be made before anybody is enrolled.")
    if any(person.sessions for person in study.people()):
        raise UsageError("A study cannot be randomised once it has had a session.")


def _code(source: random.Random) -> str:
    """A salt, so that a seal does not reveal its arm. Spreadsheets leave letters alone."""
    return "".join(source.choices(string.ascii_lowercase, k=_CODE_LETTERS))


def _place(stratum: str, number: int) -> str:
    return f"{stratum}-{number}" if stratum else str(number)


def checked_stratum(study: StudyFolder, given: str | None) -> str | None:
    """The stratum of a person who is being enrolled.

    Raises:
        UsageError: It is not one of the study's, or the study needs one.
    """
    strata = randomisation_of(study).get("strata", [])
    if given is None and strata:
        raise UsageError("This study has strata, so give --stratum.", suggest("", strata))
    if given is not None and given.casefold() not in strata:
        raise UsageError(f"The study has no stratum '{given}'.", suggest(given, strata))
    return None if given is None else given.casefold()


def place_for(study: StudyFolder, person: Person) -> str | None:
    """A person's line of the list or, if they have none yet, the next of their stratum.

    Raises:
        InputError: All the lines are taken, or the study's arms are no longer the list's.
    """
    record = randomisation_of(study)
    orders = [arm_title("/".join(order)) for order in orders_of(study.settings)]
    designed = record.get("design", short_digest(["SYNC", "UNSYNC"]))
    if record and designed != short_digest(sorted(orders)):
        raise InputError(
            "The study's arms or its design have changed since it was randomised.",
            "Restore them in study.toml.",
        )
    if not record or person.place:
        return person.place
    seals = record["seals"]
    stratum = person.latest("enrol").get("stratum") or ""
    taken = {each.place for each in study.people()}
    own = [_place(stratum, n) for n in range(1, len(seals) + 1) if _place(stratum, n) in seals]
    # A place that was given to somebody whose folder has gone is not given again.
    first = max((at + 1 for at, place in enumerate(own) if place in taken), default=0)
    if first == len(own):
        raise InputError(f"The study's list has no place left for {person.id}.")
    return own[first]


def give_place(study: StudyFolder, person: Person, at: datetime.datetime) -> None:
    """Give a person who is locked, and has no place yet, the next line of their stratum."""
    with study.locking_all():
        person.log("place", at, place=place_for(study, person))


def allocation_file(study: StudyFolder, given: str | Path | None) -> Path:
    """Where the arms are: as given, or else where the study was told that they are.

    Raises:
        InputError: The file is not there.
    """
    kept = randomisation_of(study).get("file") or study.settings.allocation or ""
    file = Path(given) if given else study.path / kept
    if not file.is_file():
        raise InputError(
            f"The study is blinded, and its allocation {file} cannot be found.",
            "Connect the drive that holds it, or name it with --allocation.",
        )
    return file


def look_up_arm(
    study: StudyFolder, person: Person, file: Path, target_deg: float | None, place: str | None
) -> Allocation:
    """A person's line, if it is the one that was made for them and that their runs have used.

    Args:
        study: The study.
        person: Whose line is wanted.
        file: The allocation.
        target_deg: The target of SYNC, for a line that has none of its own.
        place: Their place, if the study has a list.

    Raises:
        InputError: The line is missing, has changed, or does not fit the design.
    """
    settings = study.settings
    line = read_allocation(file, person.id, target_deg, place, settings.arm_names)
    seals = randomisation_of(study).get("seals")
    if seals and digest_of(line.seal) != seals.get(place):
        raise InputError(
            f"{file} is not the list that was made for this study, or the line of {person.id} "
            f"has changed. That is the place {place}.",
            "Restore the list from a backup.",
        )
    if not len(set(line.arms)) == len(line.arms) == settings.periods:
        example = arm_title("/".join(settings.arm_names[: settings.periods]))
        raise InputError(f"In {file}, {person.id} needs an arm that is written like {example}.")
    blindings = {
        blinding["digest"]: (blinding, run.path)
        for run in person.runs
        if run.trains and run.step == "session" and (blinding := run.head.get("blinding"))
    }
    tied = [require_same_line(file, person.id, *each) for each in blindings.values()]
    return replace(line, is_checked=all(each.is_checked for each in tied))


def seal_anew(study: StudyFolder, people: Iterable[Person], table: str | Path | None) -> None:
    """Take out of the runs of version 0.2 the digests that gave away the arm in a lab's own table.

    Each is replaced, in every file of its run, by a keyed one of the same length. A run whose table
    cannot be read, or whose line has changed, is left until the next time.
    """
    runs = (run for person in people for run in person.runs)
    for run in (run for run in runs if run.has_guessable_digest):
        old = run.head["blinding"]
        with contextlib.suppress(OnphaseError, OSError):
            file = allocation_file(study, table)
            require_same_line(file, run.head["person"], old, run.path)
            new = keyed_digest(file, old["digest"])["digest"]
            # The index goes last, since it is what says that the run still needs this.
            files = sorted(run.path.rglob("*.*"), key=lambda each: each.name == "dose.json")
            for each in (each for each in files if each.suffix in (".xdf", ".json", ".html")):
                _overwrite(each, old["digest"], new)


def _overwrite(file: Path, old: str, new: str) -> None:
    with file.open("r+b") as opened:
        start = opened.read(_HEAD_BYTES)
        for found in re.finditer(rb'%s(",\s*"digest_of": "line)?' % old.encode(), start):
            opened.seek(found.start())
            opened.write(found[0].replace(old.encode(), new.encode()).replace(b"line", b"hmac"))
        sync_to_disk(opened)
