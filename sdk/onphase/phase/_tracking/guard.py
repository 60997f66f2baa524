"""The artifact guard: whether the newest EEG is fit to fire on.

A full inspection costs several times as much as a forecast. So the tracker has it made on the
block before the one that may fire, with the bounds within which the next samples are sound. The
block that fires then only holds its own samples against those, and looks for a blink's onset.
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase.phase._artifacts.eyes import HOLD_S, Eyes
from onphase.phase._artifacts.norms import PAST_S, Norms, bounded_rows
from onphase.phase._artifacts.onset import BlinkOnset
from onphase.phase._artifacts.screening import Montage
from onphase.phase._tracking.history import History

# Nobody blinks for this long without a pause. Such a channel is faulty, and is ignored.
_LONGEST_BLINKING_S = 5.0
# After a blink, a person who did not blink at rest counts for this long as one who does.
_EXPECT_BLINKS_S = 30.0


class Hold(enum.StrEnum):
    """Why a tracker holds fire."""

    NOT_DUE = "not due"
    """The target phase does not come within the time that was asked about."""
    WEAK_RHYTHM = "weak rhythm"
    """The forecast's expected error is over the gate's threshold."""
    BLINK = "blink"
    """A blink or another slow wave, such as the decay after a train."""
    SATURATION = "saturation"
    """A channel of the target is clipped, or has samples that are not numbers."""
    BAD_CHANNEL = "bad channel"
    """A channel of the target has popped, gone silent or become noisy."""
    WARMING_UP = "warming up"
    """The estimator's window has not filled since the start, a gap or a pulse."""


class Inspection(NamedTuple):
    """What one look at the newest second found."""

    fault: Hold | None
    """What is wrong with the target, if anything."""
    unsound: NDArray[np.bool_]
    """For each channel, whether it is over its limits."""
    moved: list[int]
    """The channels at the eyes that were deflected."""


class Guard:
    """Judges the newest end of a history that is at least `window` samples long."""

    def __init__(self, history: History, montage: Montage, norms: Norms, eyes: Eyes) -> None:
        self.window = round(PAST_S * norms.sfreq)
        self.failures_in_a_row = np.zeros(len(montage.channels), int)
        """How many inspections in a row each channel has failed while the target was sound."""
        self._history = history
        self._watched = montage.watched
        self._norms = norms
        self._eyes = eyes
        self._eye_window = min(self.window, eyes.reach + round(HOLD_S * norms.sfreq))
        self._bounds: tuple[Floats, Floats] | None = None
        self._unsound = np.zeros(len(montage.channels), bool)
        self._deflected_since_s: dict[int, float] = {}
        self._faulty_eyes: set[int] = set()
        self._inspected_total = 0
        self._expects_blinks = eyes.blinks
        self._expects_blinks_until_s = -math.inf

    def look(self) -> Inspection:
        """Inspect the newest second, and change nothing."""
        history = self._history
        channels = history.channels(self.window)
        findings = self._norms.inspect(history.signals(self.window))
        slow = findings.slow[self._watched].max()
        other = findings.other[self._watched].max()
        moved = self._eyes.moved(channels[-self._eye_window :], surely=not self._expects_blinks)
        fault = None
        if other == math.inf:
            fault = Hold.SATURATION
        elif max(slow, other) > 1:
            fault = Hold.BLINK if slow >= other else Hold.BAD_CHANNEL
        elif not self._faulty_eyes.issuperset(moved):
            fault = Hold.BLINK
        return Inspection(fault, findings.worst[:-1] > 1, moved)

    def inspect(self, now_s: float) -> Inspection:
        """Inspect the newest second, and keep count of the channels that stay bad."""
        found = self.look()
        if found.moved and not self._eyes.blinks:
            newest = self._history.channels(self._eye_window)
            if self._eyes.moved(newest, surely=True):
                self._expects_blinks_until_s = now_s + _EXPECT_BLINKS_S
        self._expects_blinks = self._eyes.blinks or now_s < self._expects_blinks_until_s
        since_s = {at: self._deflected_since_s.get(at, now_s) for at in found.moved}
        self._deflected_since_s = since_s
        self._faulty_eyes = {
            at
            for at in since_s
            if now_s - since_s[at] > _LONGEST_BLINKING_S and at not in self._watched
        }
        if not found.fault:
            self.failures_in_a_row = (self.failures_in_a_row + 1) * found.unsound
        self._unsound = found.unsound
        self._bounds = None
        self._inspected_total = self._history.total
        return found

    def set_bounds(self) -> None:
        """Prepare `is_still_sound`, straight after an inspection that found no fault."""
        centres, halves = self._norms.bounds(self._history.signals(self.window))
        # A channel that is unsound already is not in use, so it may go on jumping.
        halves[..., np.flatnonzero(self._unsound)] = np.inf
        self._bounds = centres, halves

    def sees_onset(self, onset: BlinkOnset) -> bool:
        """Whether a blink may be beginning at the newest sample."""
        test = onset.test_for(self._unsound)
        if test is None or self._faulty_eyes:
            return False
        window = self._history.channels(self.window)
        return onset.is_rising(test, window, surely=not self._expects_blinks)

    def is_still_sound(self) -> bool:
        """Whether the samples since the last inspection are within its bounds, with no blink."""
        if self._bounds is None:
            return False
        history = self._history
        cycle = self._norms.cycle
        count = history.total - self._inspected_total
        centres, halves = self._bounds
        values = bounded_rows(cycle, count).dot(history.signals(cycle + count))
        is_within = abs(values.reshape(3, count, len(self._unsound) + 1) - centres) <= halves
        if np.count_nonzero(is_within) < is_within.size:
            return False
        moving = self._eyes.moving(
            history.channels(self._eyes.reach + 1), surely=not self._expects_blinks
        )
        return self._faulty_eyes.issuperset(moving)
