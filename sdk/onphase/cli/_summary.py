"""The short account of a run that ends `run`, `repair` and `unblind`."""

from typing import TYPE_CHECKING

from onphase.cli._common import console, print_json

if TYPE_CHECKING:
    from onphase.recording import Run

_STYLES = {"completed": "green", "inconclusive": "yellow", "aborted": "red"}


def print_summary(run: "Run", as_json: bool) -> None:
    """The summary as a table, or as JSON."""
    from onphase.views import outcome_of, summary_rows

    summary = run.summary
    if summary["reason"]:
        why = f"{summary['status'].capitalize()}: {summary['reason']}"
        console(stderr=True).print(why, style="red", soft_wrap=True)
    if as_json:
        print_json({**summary, "path": str(run.path)})
        return
    config = summary["config"]
    tone, _ = outcome_of(summary)
    console().print(
        f"{config['protocol']['name']} on {config['rig']['name']}: "
        f"{summary['status'].replace('_', ' ')} after {summary['duration_s']:.0f} s",
        style=f"bold {_STYLES[tone]}",
    )
    print_pairs(summary_rows(run))


def print_pairs(pairs: list[tuple[str, str]]) -> None:
    """Names and values, in two columns."""
    from rich.table import Table

    table = Table(show_header=False, box=None, padding=(0, 2, 0, 0))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for pair in pairs:
        table.add_row(*pair)
    console().print(table)
