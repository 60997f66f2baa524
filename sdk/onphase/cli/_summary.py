"""The short account of a run that ends `run`, `repair` and `unblind`."""

from typing import TYPE_CHECKING

from onphase.cli._common import console, print_json

if TYPE_CHECKING:
    from onphase.recording import Run

_STYLES = {"completed": "green", "input_ended": "green", "aborted": "red"}


def print_summary(run: "Run", as_json: bool) -> None:
    """The summary as a table, or as JSON."""
    summary = run.summary
    if summary["reason"]:
        console(stderr=True).print(f"Aborted: {summary['reason']}", style="red", soft_wrap=True)
    if as_json:
        print_json({**summary, "path": str(run.path)})
        return
    config = summary["config"]
    console().print(
        f"{config['protocol']['name']} on {config['rig']['name']}: "
        f"{summary['status'].replace('_', ' ')} after {summary['duration_s']:.0f} s",
        style=f"bold {_STYLES[summary['status']]}",
    )
    print_pairs(_rows(run))


def print_pairs(pairs: list[tuple[str, str]]) -> None:
    """Names and values, in two columns."""
    from rich.table import Table

    table = Table(show_header=False, box=None, padding=(0, 2, 0, 0))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for pair in pairs:
        table.add_row(*pair)
    console().print(table)


def _rows(run: "Run") -> list[tuple[str, str]]:
    from onphase.devices import Outcome

    summary, accuracy = run.summary, run.summary["accuracy"]
    undelivered = [
        f"{count} {outcome}"
        for outcome, count in summary["outcomes"].items()
        if not Outcome(outcome).delivered
    ]
    pulses = f"{summary['pulses']}{', all dry' * bool(summary['dry'] and summary['pulses'])}"
    rows = [
        ("Trains", str(summary["trains"])),
        ("Pulses", f"{pulses} (besides {', '.join(undelivered)})" if undelivered else pulses),
    ]
    if summary["iaf_hz"]:
        rows.append(("Rhythm", f"{summary['iaf_hz']:.2f} Hz"))
    if summary["triggers_per_min"] is not None:
        rows.append(("Trigger rate", f"{summary['triggers_per_min']:.1f} a minute"))
    if accuracy:
        basis = f"n = {accuracy['n']}, from the {accuracy['source']}"
        rows += [
            ("Mean absolute error", f"{accuracy['mean_abs_error_deg']:.1f}° ({basis})"),
            ("Bias", f"{accuracy['bias_deg']:+.1f}°"),
            ("Circular SD", f"{accuracy['circular_sd_deg']:.1f}°"),
        ]
    else:
        rows.append(("Accuracy", summary["accuracy_note"] or "Not scored."))
    if summary["lost_samples"]:
        rows.append(("Lost samples", str(summary["lost_samples"])))
    rows += [("Note", note) for note in summary["notes"][:5]]
    return [*rows, ("Folder", str(run.path))]
