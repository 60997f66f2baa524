from ._amplifier import Amplifier, AmplifierInfo, Block, BufferedAmplifier, Marker, Samples
from ._clock import Clock, WallClock
from ._clock import first_of as first_of
from ._clock_map import ClockMap, lower_edge
from ._device import AbsentOperator as AbsentOperator
from ._device import Alarm, Device, DeviceContext, Operator, RunNotes, ScriptedOperator, deadline
from ._device import RequestKind as RequestKind
from ._from_core import (
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    InputError,
    NoRhythmError,
    OnphaseError,
    SafetyError,
    Settings,
    StreamEndedError,
    UsageError,
    decode_text,
    find_channel,
    load_plugin,
    microvolts_per,
    random_stream,
)
from ._interlock import note_armed, note_trigger_level, require_disarmed, whole_percent
from ._navigator import (
    CoilReading,
    Lost,
    Navigator,
    NavigatorInfo,
    NavigatorSettings,
    Pose,
    PoseChanges,
    ThreadedNavigator,
)
from ._rig import Rig
from ._rig import is_hardware as is_hardware
from ._rig import reaches_person as reaches_person
from ._rig import simulated_roles as simulated_roles
from ._rig_config import PATH_KEYS as PATH_KEYS
from ._rig_config import ROLES as ROLES
from ._rig_config import RigConfig, load_rig
from ._serial_port import SerialPort
from ._sockets import TcpPort, UdpPort
from ._stimulator import Pair, Placement, Stimulator, StimulatorInfo, StimulatorStatus
from ._thread_trigger import ThreadTimedTrigger, TimedTriggerSettings
from ._threaded_amplifier import StreamSettings, ThreadedAmplifier, gap_is_plausible
from ._trace_file import Line as Line
from ._trace_file import TraceFile as TraceFile
from ._trace_file import read_trace as read_trace
from ._trace_view import Row as Row
from ._trace_view import decode_trace as decode_trace
from ._tracing import as_json as as_json
from ._tracing import traced_methods as traced_methods
from ._tracing import tracing
from ._trigger import SKIPPED as SKIPPED
from ._trigger import TOO_LATE, Edge, Outcome, Report, Train, Trigger, TriggerInfo
from ._trigger_codes import TriggerDecoder
from ._wire import ATTRIBUTE as ATTRIBUTE
from ._wire import Call as Call
from ._wire import OnBytes as OnBytes
from ._wire import OnLoss as OnLoss
from ._wire import Undecoded, Wire, WireFormat, quote_bytes
from ._wire import describe_error as describe_error
from ._worker import Worker, call_in_loop

__all__ = [
    "TOO_LATE",
    "Alarm",
    "Amplifier",
    "AmplifierInfo",
    "Block",
    "BufferedAmplifier",
    "Clock",
    "ClockMap",
    "CoilReading",
    "Device",
    "DeviceContext",
    "DeviceError",
    "DeviceProtocolError",
    "DeviceTimeoutError",
    "DeviceUnavailableError",
    "Edge",
    "InputError",
    "Lost",
    "Marker",
    "Navigator",
    "NavigatorInfo",
    "NavigatorSettings",
    "NoRhythmError",
    "OnphaseError",
    "Operator",
    "Outcome",
    "Pair",
    "Placement",
    "Pose",
    "PoseChanges",
    "Report",
    "Rig",
    "RigConfig",
    "RunNotes",
    "SafetyError",
    "Samples",
    "ScriptedOperator",
    "SerialPort",
    "Settings",
    "Stimulator",
    "StimulatorInfo",
    "StimulatorStatus",
    "StreamEndedError",
    "StreamSettings",
    "TcpPort",
    "ThreadTimedTrigger",
    "ThreadedAmplifier",
    "ThreadedNavigator",
    "TimedTriggerSettings",
    "Train",
    "Trigger",
    "TriggerDecoder",
    "TriggerInfo",
    "UdpPort",
    "Undecoded",
    "UsageError",
    "WallClock",
    "Wire",
    "WireFormat",
    "Worker",
    "call_in_loop",
    "deadline",
    "decode_text",
    "find_channel",
    "gap_is_plausible",
    "load_plugin",
    "load_rig",
    "lower_edge",
    "microvolts_per",
    "note_armed",
    "note_trigger_level",
    "quote_bytes",
    "random_stream",
    "require_disarmed",
    "tracing",
    "whole_percent",
]
from ._rig_config import warnings_about_rig as warnings_about_rig
