"""The motor response of each muscle to each pulse of a recording."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis._mep.pulses import TOGETHER_S, Given
from onphase.experiment import BASELINE_S, Mep, MepSettings, read_sweep
from onphase.recording import Recording

SHORT = "short"
LEAST_BEFORE_S = 0.035
AFTER_WINDOW_S = 0.04
_LONGEST_GROUP_S = 0.3


@dataclass(frozen=True)
class Sweep:
    """One muscle around one pulse."""

    pulse: Given
    muscle: str
    position: int
    """The pulse's place in its pair or burst, from 1."""
    of: int
    mep: Mep
    times_s: Floats
    """Of the cleaned sweep's samples, from this pulse."""
    window_s: tuple[float, float]


def read_sweeps(
    recording: Recording,
    pulses: Sequence[Given],
    muscles: Sequence[int],
    settings: MepSettings,
    ranges_uv: Mapping[str, float | None],
) -> Iterator[Sweep]:
    """Each muscle's response to each pulse. One that a later pulse overlaps is `overlapped`."""
    sfreq = recording.sfreq
    until_s = settings.window_s[1]
    # Epochs that were cut and joined have a short baseline, which is used as far as it goes.
    seams_s = np.array([each.onset_s for each in recording.unusable if not each.duration_s])
    stretches = [each for each in recording.unusable if each.duration_s]
    previous_s = -math.inf
    for group in _groups(pulses, seams_s, until_s + AFTER_WINDOW_S + LEAST_BEFORE_S):
        first_s = group[0].onset_s
        length_s = min(group[-1].onset_s - first_s, _LONGEST_GROUP_S)
        begins_s = seams_s[seams_s <= first_s].max(initial=0.0)
        if previous_s >= begins_s:
            begins_s = previous_s + until_s + AFTER_WINDOW_S
        previous_s = group[-1].onset_s
        ends_s = seams_s[seams_s > first_s].min(initial=recording.duration_s)
        start = round(max(first_s + BASELINE_S[0], min(begins_s, first_s)) * sfreq)
        wanted = round((first_s + length_s + until_s + AFTER_WINDOW_S) * sfreq) + 1
        samples = recording.read(start, min(wanted, round(ends_s * sfreq))).astype(float)
        times_s = (start + np.arange(len(samples))) / sfreq - first_s
        for each in stretches:
            since_s = times_s + first_s - each.onset_s
            samples[(since_s >= 0) & (since_s < each.duration_s)] = np.nan
        for position, pulse in enumerate(group, 1):
            last_s = pulse.onset_s - first_s
            following_s = group[position].onset_s if position < len(group) else math.inf
            is_clear = following_s - pulse.onset_s > until_s and last_s <= length_s
            spare_s = min(first_s - begins_s - LEAST_BEFORE_S, ends_s - pulse.onset_s - until_s)
            for at in muscles:
                mep = Mep(spoilt=SHORT if is_clear else "overlapped")
                name = recording.channels[at]
                if is_clear and spare_s > -0.5 / sfreq:
                    mep = read_sweep(samples[:, at], times_s, settings, last_s, ranges_uv.get(name))
                yield Sweep(
                    pulse, name, position, len(group), mep, times_s - last_s, settings.window_s
                )


def _groups(pulses: Sequence[Given], seams_s: Floats, room_s: float) -> Iterator[list[Given]]:
    """Pairs and bursts, which share a baseline. In a long train, a pulse with room has its own."""

    def parted(some: Sequence[Given], apart_s: float) -> list[list[Given]]:
        onsets_s = np.array([each.onset_s for each in some])
        frames = np.searchsorted(seams_s, onsets_s, "right")
        cuts = np.flatnonzero((np.diff(onsets_s) > apart_s) | (np.diff(frames) > 0)) + 1
        return [list(some[a:b]) for a, b in itertools.pairwise([0, *cuts.tolist(), len(some)])]

    for group in parted(pulses, TOGETHER_S):
        is_train = group[-1].onset_s - group[0].onset_s > _LONGEST_GROUP_S
        yield from parted(group, room_s) if is_train else [group]
