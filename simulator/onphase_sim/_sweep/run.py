"""Running a study, from its file to its folder of results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase._core.platform import shell_word
from onphase._core.settings import toml_value
from onphase.qa import SCORES_FILE, Finding, RunScore, Verdict, overall, write_scores
from onphase.recording import write_table
from onphase_sim._sweep.cases import beside, make_cases, run_case, settings_at
from onphase_sim._sweep.engine import run_cases
from onphase_sim._sweep.gate import findings_of, paired
from onphase_sim._sweep.page import write_sweep_page
from onphase_sim._sweep.study import Point, Study, load_study
from onphase_sim._sweep.summary import MEASURED, curves, level_rows

_COLUMNS = ("status", "trains", "iaf_hz", "n", *MEASURED, "reason", "warnings")


@dataclass(frozen=True)
class Sweep:
    """A finished sweep."""

    path: Path
    """The folder of its results."""
    rows: list[dict[str, Any]]
    """One row for each run, as in `results.tsv`."""
    levels: list[dict[str, str]]
    """One row for each value of a setting, as text."""
    answers: list[str]
    """For each varied setting, where the study's spec is met."""
    headline: str
    """One sentence on how its runs ended."""
    comparisons: list[dict[str, Any]]
    """Each value of a setting in the grid against its first value, on the same people."""
    findings: list[Finding]
    """What its verdict rests on."""
    verdict: Verdict
    """A pass if every run finished, and the study's spec and margin, if it has them, are met."""


def sweep(
    study: str | Path,
    *,
    out: str | Path | None = None,
    cluster: str | None = None,
    workers: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Sweep:
    """Run a simulation for each combination of some settings, and write a table and a report.

    Local processes import the calling script, which therefore needs `if __name__ == "__main__":`.

    Args:
        study: A TOML file that says what to vary, or the name of an example.
        out: The folder, by default one in `sweeps`. Given the same one again, only what is not yet
            done is run.
        cluster: The address of a Dask scheduler, to use in place of local processes.
        workers: How many local processes to use. By default, one for each core.
        progress: Is told the runs done, and their number.

    Raises:
        UsageError: A setting is wrong, or the rig has hardware.
        DeviceUnavailableError: The scheduler does not answer.
    """
    loaded, file = load_study(study)
    points = loaded.points(file.parent)
    shared, cases = make_cases(loaded, file.parent, points)
    folder = Path("sweeps", file.stem) if out is None else Path(out)
    results = run_cases(
        run_case, shared, cases, folder, cluster=cluster, workers=workers, progress=progress
    )
    rows = []
    scores = []
    for point, result in zip(points, results, strict=True):
        values = {"status": "failed", "reason": result.error} if result.error else {**result.values}
        scores.append(_score(point, values.pop("score", None), values["reason"]))
        person = point.person.as_posix() if isinstance(point.person, Path) else point.person
        row = {**point.varied, "person": person, "seed": point.seed, **dict.fromkeys(_COLUMNS)}
        rows.append(row | values | {"command": _command(loaded, file.parent, point)})
    write_table(folder / "results.tsv", rows)
    write_scores(scores, folder / SCORES_FILE)
    found = curves(loaded, rows)
    answers = [curve.tolerance() for curve in found if loaded.spec.limits()]
    statuses = Counter(str(row["status"]).replace("_", " ") for row in rows)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    headline = f"{len(rows)} simulated runs: {counts}."
    pairs = paired(loaded, found, dict(zip(map(id, rows), scores, strict=True)))
    findings = findings_of(loaded, rows, found, pairs)
    comparisons = [{"a": a, "b": b, **each.describe()} for a, b, each in pairs]
    levels = level_rows(found, loaded)
    done = Sweep(folder, rows, levels, answers, headline, comparisons, findings, overall(findings))
    write_sweep_page(folder / "report.html", file.stem, headline, loaded, rows, found, findings)
    return done


def _score(point: Point, found: Any, reason: str | None) -> RunScore:
    """A run's score under the name by which `compare` knows its person."""
    source = f"seed {point.seed}" if point.person is None else f"person {point.person}"
    if isinstance(point.person, Path):
        source = point.person.as_posix()
    name = ", ".join([source.rpartition("/")[2], *map(str, point.varied.values())])
    return RunScore.model_validate(
        (found or {"warnings": [reason]}) | {"name": name, "source": source}
    )


def _command(study: Study, folder: Path, point: Point) -> str:
    """The command that repeats one run."""
    words = [str(beside(study.protocol, folder)), "--rig", str(beside(study.rig_name, folder))]
    for key, value in settings_at(study, folder, point).items():
        if isinstance(value, str) and Path(file := value.rpartition(":")[0] or value).suffix:
            value = str(folder / value) if (folder / file).exists() else value
        words += ["--set", f"{key}={value if isinstance(value, str) else toml_value(value)}"]
    return " ".join(["onphase run", *map(shell_word, words), "--seed", str(point.seed)])
