"""A program that follows the last release's manual still works, or the changelog has its step.

`manual.zip` is that manual. CONTRIBUTING.md says how it is made at a release.
"""

import importlib
import pkgutil
import re
import zipfile
from dataclasses import fields
from pathlib import Path

import pytest

from onphase import RunRequest
from onphase.devices import Settings
from support.manual import ROOT, blocks, check_commands, check_toml, run_examples

MANUAL = zipfile.Path(Path(__file__).with_name("manual.zip"))
PAGES = [name for name in MANUAL.root.namelist() if name.endswith(".md")]
STEPS = " ".join(re.findall(r"`(.+?)`", (ROOT / "CHANGELOG.md").read_text("utf-8")))
RUNNABLE = [
    "README.md",
    "docs/experiments.md",
    *(page for page in PAGES if "walkthroughs" in page),
]
# The changelog has the step: a sweep whose spec is met nowhere exits with 1.
NEW_STATUSES = {"onphase sweep jitter.toml": 1}


def without_a_step(names):
    """Those of which the changelog names neither the thing itself nor what it belonged to."""
    mentioned = set(re.findall(r"[\w-]+", STEPS))
    return sorted(name for name in names if not mentioned & set(name))


def names_in(page):
    """Each name of a reference page, with its members, its arguments and its flags."""
    found, heading = set(), ()
    for line in page.read_text("utf-8").splitlines() if page.exists() else ():
        if title := re.fullmatch(r"#{2,} `?([\w. -]+)`?", line):
            found.add(heading := tuple(title[1].split(".")))
        elif listed := re.match(r"(?:- |\| )`(.+?)`", line):
            words = re.findall(r"(?<![\w-])(?:--[\w-]+|[a-z_]\w*)", listed[1])
            found |= {(*heading, word) for word in words}
    return found


@pytest.mark.parametrize("page", [each for each in PAGES if "api/" in each or "commands" in each])
def test_the_names_and_flags_of_the_reference_are_still_there(page):
    released = names_in(MANUAL / page)
    assert released
    gone = released - names_in(ROOT / page)
    # These two take the fields of a request as keywords.
    gone -= {(name, field.name) for name in ("run", "start") for field in fields(RunRequest)}
    # A step for a name covers its members, but only if the name itself has gone.
    tops = {name[:1] if name[:1] in gone else name[-1:] for name in gone}
    assert without_a_step(tops) == []


def settings_keys():
    for package in ("onphase", "onphase_drivers", "onphase_sim", "onphase_bridge"):
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    models = [Settings]
    for model in models:
        models += model.__subclasses__()
    return {key for model in models for key in model.model_fields}


@pytest.mark.slow
def test_the_keys_in_its_tables_are_still_known():
    shown = set()
    for page in (page for page in PAGES if not page.endswith(("formats.md", "motor.md"))):
        for table in re.findall(
            r"^\| Key.*\n(?:\|.*\n)+", (MANUAL / page).read_text("utf-8"), re.M
        ):
            cells = " ".join(row.split("|")[1] for row in table.splitlines()[2:])
            shown |= set(re.findall(r"`(?:[\w.]*\.)?([a-z_]\w*)`", cells))
    assert len(shown) > 200
    assert without_a_step((key,) for key in shown - settings_keys()) == []


@pytest.mark.parametrize("page", [each for each in PAGES if blocks(MANUAL / each, "sh", "toml")])
def test_its_commands_and_files_are_still_understood(page, tmp_path):
    check_commands(MANUAL / page)
    check_toml(MANUAL / page, tmp_path)


def has_changed(page):
    """Examples that today's manual has just as they were are run as a part of it."""
    languages = ("sh", "python", "toml", "csv")
    today = iter(blocks(ROOT / page, *languages) if (ROOT / page).exists() else ())
    return not all(block in today for block in blocks(MANUAL / page, *languages))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(has_changed, RUNNABLE)))
def test_its_examples_still_run(page, cli):
    run_examples(MANUAL / page, cli, NEW_STATUSES)
