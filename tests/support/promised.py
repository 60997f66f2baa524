"""What scripts read from a command or a folder, compared with the lists in tests/compat/outputs.

With ONPHASE_PROMISE set, what is new is added to a list. No line there may ever go. This is also a
pytest plug-in: with ONPHASE_NO_SKIPS set, a run of the whole suite fails if no test used a list.
"""

import json
import os
import re
from pathlib import Path

import pytest

LISTS = Path(__file__).parents[1] / "compat/outputs"
# These hold settings, or keys that come from the data.
_OPAQUE = {"config", "settings", "rig", "value", "holds", "outcomes", "flagged", "unscored"}
_OPAQUE |= {"digests", "weights", "options", "simulation", "person", "refused", "comparisons"}
_BY_NAME = {"accuracy_by_condition", "conditions", "estimators", "people"}
_FIELD = re.compile(r"[a-z][a-z0-9_]*")


_used = set()


def listed():
    return {file.stem.replace("_", " ") for file in LISTS.iterdir()}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    report.promises = sorted(_used)  # A report is how a worker of xdist tells the main process.
    return report


def pytest_runtest_logreport(report):
    _used.update(getattr(report, "promises", ()))  # That of a crashed worker has none.


def pytest_sessionfinish(session):
    config = session.config
    is_worker = hasattr(config, "workerinput")
    chosen = config.option.file_or_dir or config.option.markexpr or config.option.keyword
    is_whole = os.environ.get("ONPHASE_NO_SKIPS") and not (chosen or config.option.collectonly)
    if is_whole and not is_worker and session.exitstatus == 0 and (unused := listed() - _used):
        print(f"\nNo test checks these lists of tests/compat/outputs: {sorted(unused)}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def keeps_promise(name, *outputs):
    """Each output is what `--json` printed, an analysis, or a folder of JSON files and tables."""
    _used.add(name)
    present = {line for output in outputs for line in _lines(output)}
    file = LISTS / f"{name.replace(' ', '_')}.txt"
    promised = set(file.read_text("utf-8").splitlines()) if file.exists() else set()
    assert promised - present == set(), "These were released, and must stay."
    if os.environ.get("ONPHASE_PROMISE"):
        file.write_text("".join(f"{line}\n" for line in sorted(present)), "utf-8")
    else:
        assert present - promised == set(), "New, and promised for good: set ONPHASE_PROMISE=1."


def _lines(output):
    from onphase.analysis import Analysis
    from onphase.report import describe

    if isinstance(output, Analysis):
        yield from _keys("--json ", describe(output))
        for table, rows in output.tables.items():
            yield from _keys(f"{table}.tsv ", rows)
    elif isinstance(output, Path):
        for file in output.glob("*.json"):
            yield from _keys(f"{file.name} ", json.loads(file.read_text("utf-8")))
        for file in output.glob("*.tsv"):
            columns = file.read_text("utf-8").partition("\n")[0].split("\t")
            yield from _keys(f"{file.name} ", dict.fromkeys(columns))
    else:
        yield from _keys("--json ", output)


def _keys(prefix, value, by_name=False):
    if isinstance(value, list | tuple):
        for item in value:
            yield from _keys(prefix, item)
    elif isinstance(value, dict):
        for key, item in value.items():
            shown = key if not by_name and _FIELD.fullmatch(str(key)) else "*"
            yield prefix + shown
            if key not in _OPAQUE:
                yield from _keys(f"{prefix}{shown}.", item, key in _BY_NAME)
