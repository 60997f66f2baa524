"""The stretches in which scans held fire, for the log.

A rule can change its reason at every step. So the steps are taken a tenth of a second at a time,
and each tenth goes to its commonest reason. "Not due" is no reason: a weak rhythm holds fire only
at the one step in each cycle that would have fired, and its stretch spans the steps between.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace

from onphase.phase import Hold
from onphase.recording import entries

_BIN_S = 0.1
_LATELY_S = 1.0
_LONGEST_GAP_S = 0.5
_LONGEST_S = 10.0  # A longer stretch is logged in pieces, so that a crash loses little of it.


def commonest_reason(counts: Counter[str]) -> str | None:
    """The commonest reason for holding fire, other than the moment not having come."""
    return next((why for why, _ in counts.most_common() if why != Hold.NOT_DUE), None)


class HoldLog:
    """Joins the steps of scans into stretches, and gives each to `log`."""

    def __init__(self, log: Callable[[entries.Entry], None]) -> None:
        self._log = log
        self._steps: Counter[str] = Counter()
        self._from_s = 0.0
        self._last_s = 0.0
        self._stretch: entries.Hold | None = None
        self._bins: deque[str] = deque(maxlen=round(_LATELY_S / _BIN_S))
        self._has_ended = False

    @property
    def lately(self) -> str | None:
        """The commonest reason in the latest second of the current or last scan, if it had one."""
        return commonest_reason(Counter(map(str, self._bins)))

    def add(self, now_s: float, reason: str) -> None:
        """Take a step that did not fire, at this time from the first sample."""
        if self._has_ended:
            self._has_ended = False
            self._bins.clear()
        if not self._steps:
            self._from_s = now_s
        elif now_s - self._from_s >= _BIN_S:
            self._close_bin(now_s)
        self._steps[reason] += 1
        self._last_s = now_s

    def end_scan(self) -> None:
        """Log what is still open."""
        if self._steps:
            self._close_bin(self._last_s)
        self._close_stretch()
        self._has_ended = True

    def _close_bin(self, now_s: float) -> None:
        reason = commonest_reason(self._steps)
        self._bins.append(reason or Hold.NOT_DUE)
        if (last := self._stretch) and (
            reason not in (last.reason, None)
            or self._from_s - last.onset - last.duration > _LONGEST_GAP_S
            or last.duration > _LONGEST_S
        ):
            self._close_stretch()
        if reason and now_s > self._from_s:
            begun = self._stretch or entries.Hold(self._from_s, 0.0, str(reason))
            self._stretch = replace(begun, duration=now_s - begun.onset)
        self._steps.clear()
        self._from_s = now_s

    def _close_stretch(self) -> None:
        if self._stretch:
            self._log(self._stretch)
        self._stretch = None
