from ._controls import Controls
from ._from_below import Limits, Protocol, ProtocolBlock, load_limits, load_protocol, protocol_names
from ._setup import Setup as Setup
from ._visit import Visit as Visit
from .api._commands import AddNote, Answer, Mark, Pause, Resume, SetIntensity, Stop
from .api._commands import Command as Command
from .api._commands import checked_command as checked_command
from .api._feed import Records as Records
from .api._handle import RunHandle
from .api._handle import wait_watching as wait_watching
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
    Request,
    Scheduled,
    Started,
    Told,
)
from .api._records import Record as Record
from .engine._questions import describe_plan as describe_plan
from .shell._execute import Links as Links
from .shell._execute import execute as execute
from .shell._preflight import check_before_calibration as check_before_calibration
from .shell._requests import OperatorRequests as OperatorRequests

__all__ = [
    "AddNote",
    "Answer",
    "Answered",
    "Calibrated",
    "Commanded",
    "Controls",
    "Eeg",
    "Ended",
    "Limits",
    "Mark",
    "Measured",
    "Note",
    "Pause",
    "Progress",
    "Protocol",
    "ProtocolBlock",
    "Pulse",
    "Request",
    "Resume",
    "RunHandle",
    "Scheduled",
    "SetIntensity",
    "Started",
    "Stop",
    "Told",
    "load_limits",
    "load_protocol",
    "protocol_names",
]
