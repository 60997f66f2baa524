"""`onphase run`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import DateOption, JsonFlag, SetOption, print_result
from onphase.cli._diagnosis import TraceOption, TraceSamplesFlag, VerboseFlag


def command(
    protocol: Annotated[
        str | None,
        typer.Argument(
            help="A built-in name or a TOML file.  [default: demo, or what is next in --study]"
        ),
    ] = None,
    rig: Annotated[
        str | None, typer.Option(help="A built-in name or a TOML file.  [default: sim]")
    ] = None,
    replay: Annotated[
        Path | None, typer.Option(help="An EEG file to use as the amplifier.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run folder.  [default: a new one in runs/]")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Fixes everything random.")] = None,
    assignments: SetOption = None,
    target_phase: Annotated[
        float | None, typer.Option(metavar="DEG", help="0 is the peak, 180 the trough.")
    ] = None,
    estimator: Annotated[str | None, typer.Option(help="See `onphase list`.")] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="A,B", help="The channels whose mean is the target.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="NAME|none", help="The channel to subtract.")
    ] = None,
    calibration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The length of the first rest.")
    ] = None,
    trains: Annotated[int | None, typer.Option(help="Trains in each block.")] = None,
    motor_threshold: Annotated[
        str | None,
        typer.Option(
            metavar="PCT|FOLDER",
            help="In percent of the stimulator's output, or the folder of a threshold run.",
        ),
    ] = None,
    max_output: Annotated[
        float | None,
        typer.Option(metavar="PCT", help="A threshold hunt's ceiling, in percent of the output."),
    ] = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Run a simulation on the wall clock.")
    ] = False,
    arm: Annotated[
        bool, typer.Option("--arm", help="Let hardware fire. Without it, every trigger is dry.")
    ] = False,
    yes: Annotated[
        bool,
        typer.Option(
            "--yes", help="Give consent in advance. It answers for no action by hand in mid-run."
        ),
    ] = False,
    allocation: Annotated[
        Path | None, typer.Option(help="Run blinded, with the arm that this table gives --person.")
    ] = None,
    person: Annotated[
        str | None, typer.Option(help="A code for the person, kept with the run.")
    ] = None,
    somebody_else: Annotated[
        bool,
        typer.Option(
            "--somebody-else", help="Today's earlier runs under this code were another person's."
        ),
    ] = False,
    preview: Annotated[
        bool, typer.Option("--preview", help="Print the plan, and do nothing else.")
    ] = False,
    plan: Annotated[
        str | None,
        typer.Option(metavar="DIGEST", help="Run only if the plan is still the one previewed."),
    ] = None,
    study: Annotated[
        Path | None, typer.Option(help="Run what comes next for --person in this study.")
    ] = None,
    date: DateOption = None,
    console: Annotated[
        bool, typer.Option("--console", help="Show the run in a browser too. Implies --realtime.")
    ] = False,
    trace: TraceOption = None,
    trace_samples: TraceSamplesFlag = False,
    verbose: VerboseFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a protocol on a rig, or on recorded EEG."""
    from onphase import RunRequest, prepare
    from onphase._core.settings import parse_assignments
    from onphase.cli._console import beside_run
    from onphase.cli._study import print_next
    from onphase.cli._summary import print_summary
    from onphase.cli._terminal import TerminalOperator, is_interactive
    from onphase.cli._watch import follow
    from onphase.launch import launch

    flags = {
        "blocks.target_phase_deg": target_phase,
        "blocks.trains": trains,
        "blocks.max_output_pct": max_output,
        "targeting.estimator": estimator,
        "targeting.channels": channels,
        "targeting.reference": reference,
        "calibration.duration_s": calibration,
    }
    settings = {key: value for key, value in flags.items() if value is not None}
    request = RunRequest(
        protocol,
        rig=rig,
        replay=replay,
        settings=parse_assignments(assignments or [], settings),
        person=person,
        somebody_else=somebody_else,
        motor_threshold=_number_or_folder(motor_threshold),
        study=study,
        date=date,
        allocation=allocation,
        arm=arm,
        confirmed=yes,
        plan_digest=plan,
        out=out,
        seed=seed,
        realtime=realtime or console,
        trace=trace,
        trace_samples=trace_samples,
    )
    if preview:
        shown = prepare(request)
        print_result(shown.describe(), f"{shown}\nThe plan's digest is {shown.digest}.", as_json)
        return
    operator = TerminalOperator()
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(beside_run()) if console else None
        page_only = console and not is_interactive()
        # Ctrl-C ends the run, and leaves its summary to print.
        handle = launch(request, None if page_only else operator, passes_signals_on=False)
        if server:
            server.show(handle, only_operator=page_only)
        finished = follow(handle, operator)
        print_summary(finished, as_json)
        if study and not as_json:
            print_next(study, finished.summary["person"], date)
    if finished.summary["status"] in ("aborted", "incomplete"):
        raise typer.Exit(3)
    if finished.summary.get("motor_threshold", {}).get("reason") and not finished.summary["dry"]:
        raise typer.Exit(1)


def _number_or_folder(given: str | None) -> float | Path | None:
    if given is None:
        return None
    try:
        return float(given)
    except ValueError:
        if not Path(given).exists():
            raise typer.BadParameter(
                f"'{given}' is neither a number nor a folder.", param_hint="--motor-threshold"
            ) from None
        return Path(given)
