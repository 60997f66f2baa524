"""The command line, and what a command in another package needs."""

from onphase.cli._common import JsonFlag, console, print_json
from onphase.cli._common import SeedOption as SeedOption
from onphase.cli._common import SetOption as SetOption
from onphase.cli._common import progress_bar as progress_bar
from onphase.cli._findings import JunitOption as JunitOption
from onphase.cli._findings import print_rows as print_rows
from onphase.cli._findings import print_verdict as print_verdict
from onphase.cli._findings import print_what_fits as print_what_fits
from onphase.cli._main import main

__all__ = ["JsonFlag", "console", "main", "print_json"]
