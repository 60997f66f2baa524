"""Brain Products' TurboLink, without I/O or clock. One datagram is one sample of every channel."""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TOKEN = 0x50
AUX_INPUTS = 8
MODULE_CHANNELS = 32
"""A packet has every channel of each EEG module, whether or not it is in use."""
MAX_EEG_CHANNELS = 160
COUNTER_WRAP = 2**32
SAMPLES_AT = 12
"""Where the values begin, after the token, the counter and the trigger bits."""

# The one public client reads little-endian, and its own test sender writes big-endian.
_FORMATS = {
    struct.pack(f"{order}I", TOKEN): (struct.Struct(f"{order}III"), np.dtype(f"{order}f4"))
    for order in "<>"
}


class Sample(NamedTuple):
    counter: int
    trigger_bits: int
    values: NDArray[np.float32]
    """The eight AUX inputs, and then the EEG."""


def packet_bytes(eeg_channels: int) -> int:
    """The length of a packet with that many EEG channels."""
    return SAMPLES_AT + 4 * (AUX_INPUTS + eeg_channels)


def channels_in(datagram: bytes) -> int:
    """How many EEG channels a packet has.

    Raises:
        ValueError: If its length is not that of one sample of whole modules.
    """
    for count in range(MODULE_CHANNELS, MAX_EEG_CHANNELS + 1, MODULE_CHANNELS):
        if len(datagram) == packet_bytes(count):
            return count
    raise ValueError(f"{len(datagram)} bytes are not one sample of a multiple of 32 channels")


def encode(sample: Sample, *, big_endian: bool = False) -> bytes:
    """A sample's packet."""
    order = ">" if big_endian else "<"
    head = struct.pack(f"{order}III", TOKEN, sample.counter, sample.trigger_bits)
    return head + sample.values.astype(f"{order}f4").tobytes()


def decode(datagram: bytes, eeg_channels: int) -> Sample:
    """The sample in a packet of either byte order.

    Raises:
        ValueError: If it is not one sample of that many EEG channels.
    """
    if datagram[:4] not in _FORMATS:
        raise ValueError("it does not begin with TurboLink's token")
    if len(datagram) != packet_bytes(eeg_channels):
        held, rest = divmod(len(datagram) - packet_bytes(0), 4)
        fits = f", which would be one sample of {held}" if held > 0 and not rest else ""
        raise ValueError(
            f"one sample of {eeg_channels} channels is {packet_bytes(eeg_channels)} bytes, and "
            f"it has {len(datagram)}{fits}"
        )
    head, dtype = _FORMATS[datagram[:4]]
    _, counter, trigger_bits = head.unpack_from(datagram)
    return Sample(counter, trigger_bits, np.frombuffer(datagram, dtype, offset=SAMPLES_AT))


def counter_step(before: int, after: int) -> int:
    """How far the counter has moved, forwards or back, allowing for its wrap."""
    return (after - before + COUNTER_WRAP // 2) % COUNTER_WRAP - COUNTER_WRAP // 2


def bit_labels(bits: int) -> list[str]:
    """The marker label of each bit that is set."""
    return [f"bit {bit}" for bit in range(bits.bit_length()) if bits >> bit & 1]
