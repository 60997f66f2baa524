"""What a run does with a navigator: take its targets, end trains by it, and record its poses.

A navigator either sends its own target, or the operator has the coil's present pose taken as one.
Once a pulse has been sent at a target, that belongs to the pulse's site and holds at no other.

A navigator's own target may be on the scalp or on the cortex. Only the operator can tell a deep
target from a lifted coil, so fire is held while they are asked.
"""

import asyncio
import dataclasses
import math
from collections import deque
from typing import NoReturn

import numpy as np

from onphase._core.errors import DeviceError
from onphase.control.api._records import Progress
from onphase.control.engine._engine import RunStoppedError
from onphase.control.shell._journal import Journal
from onphase.control.shell._requests import OperatorRequests
from onphase.control.shell._stream import Stream
from onphase.devices import CoilReading, Navigator, Pose, first_of
from onphase.recording import Recorder, entries
from onphase.safety import OFF_DEPTH, CoilOnTarget, Stimulus, Supervisor

_WATCH_S = 0.02
_RECORD_EVERY_S = 0.1
_TAKE_TARGET_S = 5.0
_KEPT_READINGS = 1000
_ASK_DEPTH_AFTER_S = 2.0
_DEEPEST_MM = 50.0


class Navigation:
    """One run's use of the rig's navigator."""

    def __init__(
        self,
        navigator: Navigator,
        stream: Stream,
        recorder: Recorder,
        journal: Journal,
        requests: OperatorRequests,
    ) -> None:
        self.interlock = CoilOnTarget(navigator.settings)
        self._navigator = navigator
        self._clock = navigator.clock
        self._stream = stream
        self._recorder = recorder
        self._journal = journal
        self._requests = requests
        self._readings: deque[CoilReading] = deque(maxlen=_KEPT_READINGS)
        self._recorded_at = -math.inf
        self._recorded_objection: str | None = None
        self._aimed_at: tuple[str, str] | None = None
        self._fired_at: dict[bytes, tuple[str, Pose]] = {}
        self._reached: set[bytes] = set()

    async def watch(self, supervisor: Supervisor) -> None:
        """Follow the readings for good, and end any train to which the interlock objects."""
        self._navigator.listeners.append(self._observe)
        try:
            await first_of(self._guard(supervisor), self._ask_about_depths())
        finally:
            self._navigator.listeners.remove(self._observe)

    async def aim(self, stimulus: Stimulus) -> None:
        """For a new site or coil, rule out the other sites' targets, or have a new one taken."""
        site = stimulus.placement.site
        place = (site, stimulus.placement.coil)
        if self._aimed_at and (self._aimed_at == place or stimulus.kind == "dry"):
            return
        others = [each for each in self._fired_at.values() if each[0].casefold() != site.casefold()]
        if self._navigator.info.sends_target:
            self._navigator.refuse_targets([target for _, target in others])
        else:
            await self._take_target(site, others)
        self._aimed_at = place

    def offset_at(self, moment: float) -> float | None:
        """Note a pulse at a host time. Gives the last reading's offset in mm, if it was fresh."""
        reading = next((each for each in reversed(self._readings) if each.at <= moment), None)
        if reading is None or moment - reading.at > self._navigator.settings.silence_s:
            return None
        if reading.target is not None and self._aimed_at:
            self._fired_at.setdefault(reading.target.tobytes(), (self._aimed_at[0], reading.target))
        return _rounded(reading.offset_mm)

    def add_to(self, progress: Progress) -> Progress:
        """The same record, with where the coil is now."""
        now = self._clock.now()
        reading = self._navigator.reading
        is_fresh = now - reading.at <= self._navigator.settings.silence_s
        return dataclasses.replace(
            progress,
            coil_offset_mm=_rounded(reading.offset_mm) if is_fresh else None,
            coil_angle_deg=_rounded(_larger_angle_deg(reading)) if is_fresh else None,
            coil_objection=self.interlock.objection(now),
        )

    async def _guard(self, supervisor: Supervisor) -> NoReturn:
        while True:
            await self._clock.sleep(_WATCH_S)
            reason = self.interlock.objection(self._clock.now())
            if reason:
                await supervisor.end_train(reason)
            self._navigator.raise_if_failed()

    async def _take_target(self, site: str, others: list[tuple[str, Pose]]) -> None:
        navigator = self._navigator
        question = f"Hold the coil on its target for {site}. Take its present pose as the target?"
        # It is an action, since no answer given in advance can tell where the coil is.
        if not await self._requests.ask(question, "action"):
            raise RunStoppedError(f"No target was taken for {site}.")
        give_up_at = self._clock.now() + _TAKE_TARGET_S
        while (old_site := self._site_under_coil(others)) or not navigator.take_target():
            if self._clock.now() <= give_up_at:
                await self._clock.sleep(_WATCH_S)
            elif old_site:
                raise RunStoppedError(
                    f"No target was taken for {site}: the coil is still over {old_site}."
                )
            else:
                raise DeviceError(
                    f"{navigator.info.name} gives no pose to take as the target: "
                    f"{self.interlock.objection(self._clock.now())}.",
                    "Check that the camera sees the coil and the head, and their names in the rig.",
                )
        self._log_target(site)

    def _site_under_coil(self, sites: list[tuple[str, Pose]]) -> str | None:
        pose = self._navigator.reading.pose
        for site, target in sites:
            if pose is not None and not self.interlock.fault_in(
                self._navigator.compare(pose, target, 0.0)
            ):
                return site
        return None

    async def _ask_about_depths(self) -> None:
        if (
            not self._navigator.info.sends_target
            or self._navigator.settings.target_depth_mm is not None
        ):
            await asyncio.Event().wait()
        while True:
            await self._clock.sleep(_RECORD_EVERY_S)
            first = self._navigator.reading
            if self._hovers_like(first):
                await first_of(self._ask_about_depth(first), self._until_moved_from(first))

    async def _ask_about_depth(self, first: CoilReading) -> None:
        """Ask once. The caller withdraws the question when the coil moves."""
        await self._clock.sleep(_ASK_DEPTH_AFTER_S)
        question = (
            f"The target lies {first.depth_mm:.0f} mm below the coil. Is the coil on the head, and "
            "the target on the cortex?"
        )
        if await self._requests.ask(question, "action") and self._hovers_like(first):
            reading = self._navigator.reading
            assert reading.target is not None
            self._navigator.take_depth(reading)
            self._reached.add(reading.target.tobytes())
            self._log_target(
                self._aimed_at and self._aimed_at[0], depth_mm=_rounded(reading.depth_mm)
            )
        await asyncio.Event().wait()

    async def _until_moved_from(self, first: CoilReading) -> None:
        while self._hovers_like(first):
            await self._clock.sleep(_RECORD_EVERY_S)

    def _hovers_like(self, first: CoilReading) -> bool:
        """Whether the coil is still that high, right above a target that it has never reached."""
        now = self._navigator.reading
        if (
            first.target is None
            or now.target is None
            or not np.array_equal(first.target, now.target)
        ):
            return False
        assert first.depth_mm is not None and now.depth_mm is not None
        return (
            now.target.tobytes() not in self._reached
            and self.interlock.fault_in(now) == OFF_DEPTH
            and 0 < now.depth_mm <= _DEEPEST_MM
            and not self.interlock.fault_in(
                dataclasses.replace(now, depth_mm=now.depth_mm - first.depth_mm)
            )
        )

    def _log_target(self, site: str | None, **more: float | None) -> None:
        pose = _rows(self._navigator.reading)
        details = {"onset": self._journal.now_s, "site": site, "pose": pose, **more}
        self._journal.log(entries.Other("target", details))

    def _observe(self, reading: CoilReading) -> None:
        self.interlock.observe(reading)
        self._readings.append(reading)
        objection = self.interlock.objection(self._clock.now())
        if objection is None and reading.target is not None:
            self._reached.add(reading.target.tobytes())
        is_due = reading.at - self._recorded_at >= _RECORD_EVERY_S
        if self._stream.newest and (is_due or objection != self._recorded_objection):
            self._recorded_at = reading.at
            self._recorded_objection = objection
            self._recorder.log_pose(
                onset=self._stream.onset_of(reading.at),
                offset_mm=_rounded(reading.offset_mm),
                angle_deg=_rounded(reading.angle_deg),
                twist_deg=_rounded(reading.twist_deg),
                depth_mm=_rounded(reading.depth_mm),
                objection=objection,
                pose=_rows(reading),
            )


def _larger_angle_deg(reading: CoilReading) -> float | None:
    if reading.angle_deg is None or reading.twist_deg is None:
        return None
    return max(reading.angle_deg, abs(reading.twist_deg))


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 3)


def _rows(reading: CoilReading) -> list[list[float]] | None:
    return None if reading.pose is None else reading.pose[:3].round(5).tolist()
