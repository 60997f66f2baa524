"""The shared names that drivers need, which `onphase.devices` exports as its own.

Drivers may not import `_core`, and a package's stub can name only that package's own modules.
"""

from onphase._core.channels import find_channel
from onphase._core.errors import (
    DeviceError,
    DeviceProtocolError,
    DeviceTimeoutError,
    DeviceUnavailableError,
    InputError,
    NoRhythmError,
    OnphaseError,
    SafetyError,
    StreamEndedError,
    UsageError,
)
from onphase._core.plugins import load_plugin
from onphase._core.seeds import random_stream
from onphase._core.settings import Settings
from onphase._core.text import decode_text
from onphase._core.units import microvolts_per

__all__ = [
    "DeviceError",
    "DeviceProtocolError",
    "DeviceTimeoutError",
    "DeviceUnavailableError",
    "InputError",
    "NoRhythmError",
    "OnphaseError",
    "SafetyError",
    "Settings",
    "StreamEndedError",
    "UsageError",
    "decode_text",
    "find_channel",
    "load_plugin",
    "microvolts_per",
    "random_stream",
]
