"""Running a virtual trial, from a study to a folder of results."""

import itertools
import statistics
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from scipy import stats

from onphase._core.settings import Table, flatten_table, parse_settings, set_dotted, suggest
from onphase.analysis import Analysis, Progress, Rows, grouped
from onphase.devices import InputError, UsageError
from onphase.report import write_report, write_results
from onphase.study import StudyFolder, is_blinded
from onphase_sim._sweep.engine import run_cases
from onphase_sim._trial.methods import METHODS
from onphase_sim._trial.page import CAVEAT, trial_sections
from onphase_sim._trial.person import treat_person
from onphase_sim._trial.template import has_muscles, pack_study

_FALLER = Path(__file__).with_name("faller")
_SIGNIFICANCE = 0.05


def trial(
    study: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    people: int = 15,
    repeats: int = 1,
    analysis: str | None = None,
    seed: int = 0,
    out: str | Path = "trial",
    cluster: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Rehearse a study many times on simulated people, and give its power.

    Given the same `out` again, it simulates only the people who are not yet done. Local processes
    import the calling script, which therefore needs `if __name__ == "__main__":`.

    Args:
        study: A study's folder, which is only read. By default the design of Faller 2022.
        settings: Keys of `study.toml`, dotted keys of the protocol or the rig, and after
            `analysis.` those of the analysis.
        people: How many each trial has, in all arms together.
        repeats: How many trials to simulate.
        analysis: `mep` or `course`. By default `mep`, if the sessions measure motor responses.
        seed: Fixes all that is random.
        out: The trial's folder.
        cluster: The address of a Dask scheduler. By default the work is done on this computer.
        workers: How many local processes to use. By default, one for each core.
        progress: Is called with the number of people done and of all people.

    Raises:
        OnphaseError: A setting is wrong, the folder holds something else, or a person's runs
            failed.
    """
    folder = StudyFolder(study or _FALLER, writes=False)
    name = (analysis or ("mep" if has_muscles(folder) else "course")).lower()
    if name not in METHODS:
        raise UsageError(f"A trial cannot be judged by '{name}'.", suggest(name, METHODS))
    given = flatten_table(settings or {})
    own: Table = {}
    for key in [key for key in given if key.lower().startswith("analysis.")]:
        set_dotted(own, key.partition(".")[2], given.pop(key))
    parse_settings(METHODS[name].settings, own, f"analyze {name}")
    has_arms = folder.settings.needs_allocation or is_blinded(folder) or name == "course"
    if people < (4 if has_arms and folder.settings.design == "parallel" else 2) or repeats < 1:
        raise UsageError("A trial needs two people or more in each arm, and one repeat or more.")
    shared = {
        "version": metadata.version("onphase"),
        "files": pack_study(folder, given, has_arms),
        "seed": seed,
        "analysis": name,
        "settings": own,
    }
    numbers = itertools.product(range(1, repeats + 1), range(1, people + 1))
    cases = [{"repeat": repeat, "number": number} for repeat, number in numbers]
    results = run_cases(
        treat_person, shared, cases, Path(out), cluster=cluster, workers=workers, progress=progress
    )
    tables: dict[str, Rows] = {"rows": [], "missed": []}
    for case, done in zip(cases, results, strict=True):
        if done.error:
            raise InputError(
                f"Person {case['number']} of repeat {case['repeat']} failed: {done.error}",
                "Those who finished are kept, and the same command tries the rest again.",
            )
        for table, rows in tables.items():
            rows += [{"repeat": case["repeat"], **row} for row in done.values[table]]
    chosen = {"people": people, "repeats": repeats, "analysis": name, "seed": seed}
    result = _summarise(tables["rows"], tables["missed"], own, chosen | {"settings": given})
    if screened_out := sum(done.values["screened_out"] for done in results):
        result.notes.append(f"{screened_out} people were refused at the start, and replaced.")
    # What an earlier trial left in the folder must not pass for this one's.
    for stale in (*Path(out).glob("*.tsv"), *Path(out).glob("figures/*")):
        stale.unlink()
    write_results(result, Path(out))
    write_report(result, trial_sections(result, METHODS[name].estimate), Path(out))
    return result


def _summarise(rows: Rows, missed: Rows, settings: Table, chosen: Table) -> Analysis:
    method = METHODS[chosen["analysis"]]
    effects = [
        {"repeat": repeat, **effect, "found": int(effect["p_tested"] <= _SIGNIFICANCE)}
        for (repeat,), own in grouped(rows, "repeat").items()
        for effect in method.of_group(own, settings)
    ]
    if not effects:
        raise InputError(
            f"`analyze {chosen['analysis']}` has nothing to test in this study.",
            "It needs arms, or blocks or conditions that it can compare.",
        )
    power = [_power(own, chosen["repeats"]) for own in grouped(effects, "test").values()]
    headline = (
        "Of {trials} simulated trials of {people} people, {found} found {test}: {rate:.0%} (95 % "
        "interval {low:.0%} to {high:.0%})."
    ).format(**power[0], people=chosen["people"])
    notes = [CAVEAT, *([f"{len(missed)} sessions were missed: see missed.tsv."] if missed else [])]
    tables = {"power": power, "effects": effects, method.table: rows, "missed": missed}
    sessions = len(grouped(rows, "repeat", "person", "day"))
    summary = {"power": power, "sessions": sessions, "missed": len(missed), "effects": effects}
    return Analysis("trial", headline, tables, chosen, notes, summary)


def _power(effects: Rows, repeats: int) -> dict[str, Any]:
    """A trial in which the test could not be made counts as one that found nothing."""
    found = sum(effect["found"] for effect in effects)
    low, high = stats.binomtest(found, repeats).proportion_ci()
    return {
        **{key: effects[0][key] for key in ("test", "region") if key in effects[0]},
        "trials": repeats,
        "found": found,
        "rate": found / repeats,
        "low": float(low),
        "high": float(high),
        "mean_estimate": statistics.fmean(effect["estimate"] for effect in effects),
    }
