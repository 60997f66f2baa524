"""Known samples and markers for an amplifier's driver, and what is wrong with what came out."""

import numpy as np

from onphase._core.arrays import Floats
from onphase.devices import Amplifier, Block, Marker, Samples
from onphase.qa._contract_checks import ContractError

PERIOD = 250
"""The samples after which the known stream repeats."""
_MARKERS = {50: "pulse", 175: "dry"}
_TOLERANCE_UV = 0.6
_PATIENCE = 20


def known_samples(first_index: int, count: int, channels: int) -> Samples:
    """Whole microvolts from -100 to 100, shaped (samples, channels), and unlike in each channel.

    Args:
        first_index: The number of the first sample.
        count: How many samples.
        channels: How many channels.
    """
    period = np.random.default_rng(0).integers(-100, 101, (channels, PERIOD)).T
    return period[(first_index + np.arange(count)) % PERIOD].astype(np.float32)


def known_markers(first_index: int, count: int) -> tuple[Marker, ...]:
    """The markers among those samples, labelled `pulse` and `dry`.

    Args:
        first_index: The number of the first sample.
        count: How many samples.
    """
    indices = range(first_index, first_index + count)
    return tuple(Marker(at, _MARKERS[at % PERIOD]) for at in indices if at % PERIOD in _MARKERS)


async def delivers_the_known_stream(
    amplifier: Amplifier, channels: tuple[str, ...], labels: dict[str, str]
) -> None:
    """Each channel has its own samples, in microvolts and upright, and each marker its sample."""
    if amplifier.info.channels != channels:
        raise ContractError(f"It was sent the channels {channels}, not {amplifier.info.channels}.")
    blocks: list[Block] = []
    for _ in range(_PATIENCE):  # a busy host may lose samples, which is no fault of the driver
        blocks = [await amplifier.read()]
        while blocks[-1].next_index - blocks[0].first_index < 4 * PERIOD:
            blocks.append(await amplifier.read())
        if not any(block.lost_before for block in blocks[1:]):
            break
    samples = np.concatenate([block.samples for block in blocks]).astype(float)
    shift = _require_samples(samples, channels) - blocks[0].first_index
    start = blocks[0].first_index + PERIOD // 2
    # A marker may come in a later block than its sample.
    expected = {
        (round(each.index) - shift, labels[each.label])
        for each in known_markers(start + shift, 2 * PERIOD)
        if each.label in labels
    }
    found = [(each.index, each.label) for block in blocks for each in block.markers]
    for index, label in sorted(expected):
        near = [at - index for at, own in found if own == label and abs(at - index) < PERIOD / 2]
        if len(near) != 1:
            raise ContractError(f"The marker '{label}' was sent once, and came {len(near)} times.")
        if abs(near[0]) > 0.5:
            raise ContractError(f"The marker '{label}' is {near[0]:+g} samples from its place.")


def _require_samples(samples: Floats, channels: tuple[str, ...]) -> int:
    """Give the first sample's place in the period, if all are as they were sent."""
    known = known_samples(0, PERIOD, len(channels)).astype(float)
    seen = np.nan_to_num(samples[:PERIOD])
    seen = seen - seen.mean(axis=0)
    likeness = np.abs([np.roll(known, -shift, axis=0).T @ seen for shift in range(PERIOD)])
    shift = int(likeness.max(axis=1).sum(axis=1).argmax())
    sent = known_samples(shift, len(samples), len(channels)).astype(float)
    faults = []
    for column, name in enumerate(channels):
        if np.allclose(samples[:, column], sent[:, column], rtol=0, atol=_TOLERANCE_UV):
            continue
        source = int(likeness[shift, :, column].argmax())
        gain, offset = np.polyfit(sent[:, source], np.nan_to_num(samples[:, column]), 1)
        rest = samples[:, column] - gain * sent[:, source] - offset
        what = "samples that were not sent"
        if gain and np.abs(rest).max() <= abs(gain) * _TOLERANCE_UV:
            what = f"the samples of {channels[source]}, times {gain:.3g}"
            what += f", plus {offset:.3g} µV" if abs(offset) > _TOLERANCE_UV else ""
        faults.append(f"{name} has {what}.")
    if faults:
        raise ContractError(" ".join(faults))
    return shift
