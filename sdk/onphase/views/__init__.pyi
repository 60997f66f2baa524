from ._account import about_run as about_run
from ._account import outcome_of as outcome_of
from ._account import summary_rows as summary_rows
from ._quality import places_on_map as places_on_map
from ._results import Result as Result
from ._results import results_of as results_of
from ._run_view import RunView as RunView
from ._terminal import TerminalView as TerminalView

__all__: list[str] = []
