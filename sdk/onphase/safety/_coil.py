"""The interlock that keeps a coil from firing anywhere but on its target."""

import math

from onphase.devices import CoilReading, Lost, NavigatorSettings

OFF_TARGET = "the coil is off target"
TILTED = "the coil is tilted from its target"
TWISTED = "the coil is twisted from its target"
OFF_DEPTH = "the coil is not at its target's depth"
SETTLING = "the coil has not settled on its target"
COIL_OBJECTIONS = (OFF_TARGET, TILTED, TWISTED, OFF_DEPTH, SETTLING, *Lost)
"""Every reason for which a navigator holds fire."""

_RETURN_SHARE = 0.8


class CoilOnTarget:
    """Objects from the first reading that is off target or lost, and when readings stop.

    It goes on objecting until the coil has been within 80 % of each limit for `settle_s`, so that
    a coil at the edge of its target does not start and stop trains at every frame.
    """

    advice = "Check that the navigator sees the coil and the head, and has a target."

    def __init__(self, limits: NavigatorSettings) -> None:
        self._limits = limits
        self._newest_at = -math.inf
        self._reason: str | None = Lost.SILENT
        self._back_since = math.inf

    def observe(self, reading: CoilReading) -> None:
        """Take the navigator's next reading."""
        if reading.at - self._newest_at > self._limits.silence_s:
            self._object(Lost.SILENT)
        self._newest_at = reading.at
        if reason := self.fault_in(reading):
            self._object(reason)
        elif self._reason and self.fault_in(reading, _RETURN_SHARE):
            self._object(SETTLING)
        elif self._reason:
            self._back_since = min(self._back_since, reading.at)
            has_settled = reading.at - self._back_since >= self._limits.settle_s
            self._reason = None if has_settled else SETTLING

    def objection(self, now: float) -> str | None:
        """Why no pulse may come at this host time, or None."""
        if now - self._newest_at > self._limits.silence_s:
            self._object(Lost.SILENT)
        return self._reason

    def fault_in(self, reading: CoilReading, share: float = 1.0) -> str | None:
        """What one reading has beyond that share of the limits, if anything. Depth comes last."""
        if reading.lost:
            return reading.lost
        limits = self._limits
        for error, limit, reason in (
            (reading.offset_mm, limits.max_offset_mm, OFF_TARGET),
            (reading.angle_deg, limits.max_angle_deg, TILTED),
            (reading.twist_deg, limits.max_twist_deg or limits.max_angle_deg, TWISTED),
            (reading.depth_mm, limits.max_depth_mm or limits.max_offset_mm, OFF_DEPTH),
        ):
            # A value that is missing, or is not a number, is within no limit.
            if error is None or not abs(error) <= share * limit:
                return reason
        return None

    def _object(self, reason: str) -> None:
        self._reason = reason
        self._back_since = math.inf
