from ._analysis.folder import describe as describe
from ._analysis.folder import shown as shown
from ._analysis.folder import write_analysis
from ._analysis.folder import write_report as write_report
from ._analysis.folder import write_results as write_results
from ._bench import bench_text as bench_text
from ._bench import write_bench as write_bench
from ._check_report import write_check_report
from ._comparison import write_comparison_report
from ._findings import budget_rows as budget_rows
from ._findings import condition_rows as condition_rows
from ._findings import finding_rows as finding_rows
from ._findings import setting_rows as setting_rows
from ._findings import write_junit as write_junit
from ._page import BLUE as BLUE
from ._page import GREY as GREY
from ._page import Picture as Picture
from ._page import Section as Section
from ._page import new_figure as new_figure
from ._page import plain as plain
from ._page import settings_table as settings_table
from ._page import write_page as write_page
from ._run_report import write_run_report
from ._study_overview import write_study_overview as write_study_overview

__all__ = ["write_analysis", "write_check_report", "write_comparison_report", "write_run_report"]
