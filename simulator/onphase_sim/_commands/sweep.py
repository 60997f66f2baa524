"""`onphase sweep`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from onphase.cli import JsonFlag, JunitOption, console, print_json, progress_bar
from onphase_sim._commands.options import ClusterOption, WorkersOption


def command(
    study: Annotated[
        str, typer.Argument(help="A TOML file, or an example: estimators, jitter or latency.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results.  [default: sweeps/STUDY]")
    ] = None,
    cluster: ClusterOption = None,
    workers: WorkersOption = None,
    junit: JunitOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate runs over a grid or a random sample of settings.

    Run it again to resume. The exit status is 1 if a run failed or was aborted, if the study's spec
    is met nowhere, or if a setting is not shown to be within its margin.
    """
    from onphase.cli import print_rows, print_verdict
    from onphase.devices import DeviceError
    from onphase.report import finding_rows, write_junit
    from onphase_sim._sweep.run import sweep

    try:
        with progress_bar("Sweeping") as progress:
            done = sweep(study, out=out, cluster=cluster, workers=workers, progress=progress)
    except KeyboardInterrupt:
        raise DeviceError("The sweep was stopped.", "The same command resumes it.") from None
    broken = [row for row in done.rows if row["status"] in ("failed", "aborted")]
    if junit:
        write_junit(junit, "onphase sweep", done.findings)
    if as_json:
        print_json({**dataclasses.asdict(done), "failed": len(broken)})
    else:
        print_rows(done.levels)
        print_rows(finding_rows(done.findings))
        for line in done.answers:
            console().print(line, soft_wrap=True)
        print_verdict(done.verdict, f"{done.headline} See {done.path}/report.html")
    raise typer.Exit(done.verdict != "pass")
