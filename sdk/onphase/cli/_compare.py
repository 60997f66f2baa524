"""`onphase compare`."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import JsonFlag, print_json
from onphase.cli._findings import JunitOption, print_rows, print_verdict

_MOST_SETTINGS = 20


def command(
    a: Annotated[
        Path,
        typer.Argument(help="The baseline: a run, a folder of runs, a sweep, or stored scores."),
    ],
    b: Annotated[Path, typer.Argument(help="What is to be signed off, likewise.")],
    margin: Annotated[
        float, typer.Option(metavar="DEG", help="By how much B's error may be larger than A's.")
    ],
    rate_margin: Annotated[
        float, typer.Option(metavar="PERCENT", help="By how much B's trigger rate may be lower.")
    ] = 10.0,
    as_recorded: Annotated[
        bool, typer.Option("--as-recorded", help="Compare only the phase of the recorded signal.")
    ] = False,
    pool: Annotated[
        bool, typer.Option("--pool", help="Let a side mix estimators, targets or rigs.")
    ] = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Store B's scores, with no EEG, as a later baseline."),
    ] = None,
    html: Annotated[
        Path | None, typer.Option(help="Also write a report with paired plots.")
    ] = None,
    junit: JunitOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Pair runs by person or recording, and say whether B is no worse than A.

    The exit status is 0 for pass, and 1 for fail or inconclusive.
    """
    from onphase.qa import compare
    from onphase.report import finding_rows, setting_rows, write_junit

    result = compare(
        a, b, margin, rate_margin_pct=rate_margin, as_recorded=as_recorded, pool=pool, save=save
    )
    if junit:
        write_junit(junit, "onphase compare", result.findings)
    if html:
        from onphase.report import write_comparison_report

        write_comparison_report(result, html)
    if as_json:
        print_json(result.describe())
    else:
        print_rows(finding_rows(result.findings))
        if changed := setting_rows(result.details["settings"]):
            more = [{"Setting": f"and {len(changed) - _MOST_SETTINGS} more", "A": "", "B": ""}]
            is_long = len(changed) > _MOST_SETTINGS
            print_rows(changed[:_MOST_SETTINGS] + more if is_long else changed)
        print_verdict(result.verdict, result.headline)
    raise typer.Exit(result.verdict != "pass")
