"""`onphase verify`."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import JsonFlag, print_json
from onphase.cli._findings import JunitOption, print_rows, print_verdict
from onphase.cli._target import (
    BandOption,
    ChannelsOption,
    ReferenceOption,
    WeightsOption,
    targeting_table,
)


def command(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN|FILE...",
            help="Runs, folders of them, or a study. Or another system's triggers: in EEG files, "
            "or in a virtual lab's truth file.",
        ),
    ],
    max_error: Annotated[
        float | None, typer.Option(metavar="DEG", help="The limit on the mean absolute error.")
    ] = None,
    max_bias: Annotated[
        float | None, typer.Option(metavar="DEG", help="The limit on the bias, either way.")
    ] = None,
    min_rate: Annotated[
        float | None, typer.Option(metavar="PER_MIN", help="The least trigger rate.")
    ] = None,
    spec: Annotated[Path | None, typer.Option(help="A TOML file of limits.")] = None,
    pulses: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL[=DEG]|TABLE",
            help="A file's marker for triggers, perhaps with a phase of its own; or a table of "
            "onsets. May be repeated.",
        ),
    ] = None,
    target_phase: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="What they aimed at: 0 is the peak, and 180 the trough."),
    ] = None,
    channels: ChannelsOption = None,
    weights: WeightsOption = None,
    reference: ReferenceOption = None,
    band: BandOption = None,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="real|dry", help="Whether pulses followed.  [default: where artifacts show]"
        ),
    ] = None,
    train_gap: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Score only triggers after a pause this long."),
    ] = None,
    rig: Annotated[
        Path | None,
        typer.Option(metavar="CHECKED", help="For a file: the rig.toml of onphase check --analog."),
    ] = None,
    as_recorded: Annotated[
        bool,
        typer.Option("--as-recorded", help="Judge only the phase of the recorded signal."),
    ] = False,
    signal_generator: Annotated[
        bool,
        typer.Option("--signal-generator", help="The signal is a generator's, so may be a tone."),
    ] = False,
    pool: Annotated[
        bool, typer.Option("--pool", help="Pool runs whose estimator, target or rig differ.")
    ] = False,
    surrogate: Annotated[bool, typer.Option(help="Also run the loop on rhythmless EEG.")] = True,
    html: Annotated[
        Path | None, typer.Option(help="Also write a report with this verdict.")
    ] = None,
    junit: JunitOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Score runs, or any system's triggers in an EEG file, and say whether they meet a spec.

    The exit status is 0 for pass, and 1 for fail or inconclusive.
    """
    from onphase._core.toml import load_settings
    from onphase.qa import Spec, verify
    from onphase.report import budget_rows, condition_rows, finding_rows, write_junit

    flags = {"max_error_deg": max_error, "max_bias_deg": max_bias, "min_rate_per_min": min_rate}
    limits = load_settings(Spec, spec, "the spec").limits()
    limits |= {key: value for key, value in flags.items() if value is not None}
    triggers = {
        "pulses": pulses or None,
        "target_phase_deg": target_phase,
        "targeting": targeting_table(channels, weights, reference, band) or None,
        "kind": kind and kind.lower(),
        "train_gap_s": train_gap,
        "rig": rig,
    }
    result = verify(
        runs,
        limits,
        surrogate=surrogate,
        triggers={key: value for key, value in triggers.items() if value is not None} or None,
        as_recorded=as_recorded,
        signal_generator=signal_generator,
        pool=pool,
    )
    if junit:
        suite = "onphase verify --as-recorded" if as_recorded else "onphase verify"
        write_junit(junit, suite, result.findings)
    if html:
        from onphase.report import write_run_report

        write_run_report(result, html)
    if as_json:
        print_json(result.describe())
    else:
        print_rows(finding_rows(result.findings, result.details.get("truth")))
        if "conditions" in result.details:
            print_rows(condition_rows(result.details["conditions"]))
        if "budget" in result.details:
            print_rows(budget_rows(result.details["budget"]))
        print_verdict(result.verdict, result.headline)
    raise typer.Exit(result.verdict != "pass")
