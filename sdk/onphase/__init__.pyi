from ._core.errors import OnphaseError
from .launch import prepare, repair, run, start, unblind, unblind_study
from .plan import Plan, PlanChangedError, RunRequest
from .qa import check, compare, verify
from .recording import Run, export, open_recording, open_run

__all__ = [
    "OnphaseError",
    "Plan",
    "PlanChangedError",
    "Run",
    "RunRequest",
    "check",
    "compare",
    "export",
    "open_recording",
    "open_run",
    "prepare",
    "repair",
    "run",
    "start",
    "unblind",
    "unblind_study",
    "verify",
]
