"""`onphase trial`."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli import JsonFlag, SetOption, console, print_json, progress_bar
from onphase_sim._commands.options import ClusterOption, WorkersOption


def command(
    study: Annotated[
        Path | None, typer.Argument(help="A study's folder.  [default: Faller 2022's design]")
    ] = None,
    people: Annotated[int, typer.Option(min=2, help="How many each trial has, in all.")] = 15,
    repeats: Annotated[int, typer.Option(min=1, help="How many trials to simulate.")] = 1,
    analysis: Annotated[
        str | None, typer.Option(help="mep or course.  [default: mep, if the sessions have MEPs]")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("trial"),
    seed: Annotated[int, typer.Option(min=0, help="Fixes all that is random.")] = 0,
    assignments: SetOption = None,
    cluster: ClusterOption = None,
    workers: WorkersOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Rehearse a study many times on simulated people, and give its power.

    The default design has 450 sessions, of several processor seconds each. Run it again to resume.
    """
    from onphase._core.settings import parse_assignments
    from onphase.cli import print_what_fits
    from onphase.devices import DeviceError
    from onphase.report import describe, shown
    from onphase_sim._trial.run import trial

    try:
        with progress_bar("Treating people") as progress:
            done = trial(
                study,
                parse_assignments(assignments or []),
                people=people,
                repeats=repeats,
                analysis=analysis,
                seed=seed,
                out=out,
                cluster=cluster,
                workers=workers,
                progress=progress,
            )
    except KeyboardInterrupt:
        raise DeviceError("The trial was stopped.", "The same command resumes it.") from None
    if as_json:
        print_json({**describe(done), "path": str(out)})
        return
    first = "power" if done.settings["repeats"] > 1 else "effects"
    if rows := shown(done.tables[first]):
        print_what_fits(rows, f"{first}.tsv")
    for line in (*done.notes, done.headline, f"See {out / 'report.html'}"):
        console().print(line, soft_wrap=True)
