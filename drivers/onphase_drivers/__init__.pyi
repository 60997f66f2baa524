from ._labjack import LabJackU3Trigger
from ._lsl import LslAmplifier
from ._magstim import MagstimStimulator
from ._magventure import MagVentureStimulator
from ._manual import ManualStimulator
from ._neurone import NeurOneAmplifier
from ._rda import RdaAmplifier
from ._replay import ReplayAmplifier
from ._serial_ttl import SerialTtlTrigger

__all__ = [
    "LabJackU3Trigger",
    "LslAmplifier",
    "MagVentureStimulator",
    "MagstimStimulator",
    "ManualStimulator",
    "NeurOneAmplifier",
    "RdaAmplifier",
    "ReplayAmplifier",
    "SerialTtlTrigger",
]
