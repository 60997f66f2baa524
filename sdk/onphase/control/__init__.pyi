from .api._commands import AddNote, Answer, Command, Mark, Pause, Resume, SetIntensity, Stop
from .api._commands import checked_command as checked_command
from .api._feed import Records
from .api._handle import RunHandle
from .api._records import (
    Answered,
    Calibrated,
    Commanded,
    Eeg,
    Ended,
    Measured,
    Note,
    Progress,
    Pulse,
    Record,
    Request,
    Scheduled,
    Started,
    Told,
)
from .shell._execute import Links as Links
from .shell._execute import execute as execute
from .shell._requests import OperatorRequests as OperatorRequests

__all__ = [
    "AddNote",
    "Answer",
    "Answered",
    "Calibrated",
    "Command",
    "Commanded",
    "Eeg",
    "Ended",
    "Mark",
    "Measured",
    "Note",
    "Pause",
    "Progress",
    "Pulse",
    "Record",
    "Records",
    "Request",
    "Resume",
    "RunHandle",
    "Scheduled",
    "SetIntensity",
    "Started",
    "Stop",
    "Told",
]
