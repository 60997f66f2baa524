"""`onphase repair`."""

from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import JsonFlag, print_result


def command(
    run: Annotated[Path, typer.Argument(help="A run folder, or a study for all its runs.")],
    as_json: JsonFlag = False,
) -> None:
    """Restore a run folder after a crash or a full disk.

    What it replaces is kept, unchanged, in the subfolder `original`.
    """
    from onphase import repair
    from onphase.cli._summary import print_summary
    from onphase.launch import repair_study
    from onphase.study import is_study

    if not is_study(run):
        print_summary(repair(run), as_json)
        return
    repaired = [str(folder) for folder in repair_study(run)]
    text = "\n".join(f"Repaired {folder}" for folder in repaired) or "No run was cut off."
    print_result({"repaired": repaired}, text, as_json)
