"""`onphase bench`: the phase estimators side by side on recordings."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import JsonFlag, SeedOption, console, print_json, progress_bar
from onphase.cli._target import (
    BandOption,
    ChannelsOption,
    ReferenceOption,
    WeightsOption,
    numbers,
    targeting_table,
)


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Resting EEG, or folders of it.")
    ],
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An estimator or file.py:Class, perhaps with options: ar:tune=false:edge_s=0.05. "
            "May be repeated. All by default.",
        ),
    ] = None,
    channels: ChannelsOption = None,
    weights: WeightsOption = None,
    reference: ReferenceOption = None,
    band: BandOption = None,
    horizons_ms: Annotated[
        str, typer.Option(metavar="MS,...", help="How far ahead to forecast.")
    ] = "0,10,24,50,100",
    instants: Annotated[
        int, typer.Option(min=20, max=1_000_000, help="Forecasts for each file.")
    ] = 2000,
    noise_floor: Annotated[
        bool, typer.Option(help="Hide what a zero-phase filter has leaked of the future.")
    ] = True,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder.  [default: benches/TIME-estimators]"),
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonFlag = False,
) -> None:
    """Compare the phase estimators on recordings."""
    from onphase._core.settings import parse_assignments, parse_settings
    from onphase.phase import Targeting
    from onphase.qa import benchmark_estimators
    from onphase.recording import create_folder, require_unused
    from onphase.report import bench_text, write_bench

    table = targeting_table(channels, weights, reference, band)
    shared = parse_settings(Targeting, table, "The command line")
    chosen = {}
    for label in (each.strip() for given in estimator or [] for each in _names(given)):
        file, mark, rest = label.rpartition(".py:")
        name, *options = rest.split(":")
        changes = {"estimator": file + mark + name, "options": parse_assignments(options)}
        short = rest if mark else label.lower()
        chosen[label if short in chosen else short] = shared.model_copy(update=changes)
    if out:
        require_unused(out)
    with progress_bar("Benchmarking") as progress:
        result = benchmark_estimators(
            files,
            chosen or None,
            targeting=shared,
            horizons_s=sorted({ms / 1000 for ms in numbers(horizons_ms, "--horizons-ms")}),
            instants=instants,
            noise_floor=noise_floor,
            seed=seed,
            progress=progress,
        )
    # The tables come first, so that a full disk does not lose minutes of work.
    if not as_json:
        console().print(bench_text(result))
    folder = create_folder(out, "estimators", Path("benches"))
    write_bench(result, folder)
    if as_json:
        print_json(result.describe() | {"path": str(folder)})
    else:
        console().print(f"The plot, and the results as JSON, are in {folder}", soft_wrap=True)


def _names(given: str) -> list[str]:
    return [given] if ":" in given else given.split(",")
