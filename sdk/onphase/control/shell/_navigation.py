"""What a run does with a navigator: take its targets, end trains by it, and record its poses."""

import dataclasses
import math
from collections import deque
from typing import NoReturn

from onphase._core.errors import DeviceError
from onphase.control.api._records import Progress
from onphase.control.engine._engine import RunStoppedError
from onphase.control.shell._journal import Journal
from onphase.control.shell._requests import OperatorRequests
from onphase.control.shell._stream import Stream
from onphase.devices import CoilReading, Navigator
from onphase.recording import Recorder
from onphase.safety import CoilOnTarget, Stimulus, Supervisor

_WATCH_S = 0.02
_RECORD_EVERY_S = 0.1
_TAKE_TARGET_S = 5.0
_KEPT_READINGS = 1000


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

    async def watch(self, supervisor: Supervisor) -> NoReturn:
        """Follow the readings, and end any train to which the interlock objects."""
        self._navigator.listeners.append(self._observe)
        try:
            while True:
                await self._clock.sleep(_WATCH_S)
                reason = self.interlock.objection(self._clock.now())
                if reason:
                    await supervisor.end_train(reason)
                self._navigator.raise_if_failed()
        finally:
            self._navigator.listeners.remove(self._observe)

    async def aim(self, stimulus: Stimulus) -> None:
        """Have a target taken for a new site or coil, unless the navigator sends its own."""
        navigator = self._navigator
        site = stimulus.placement.site
        coil = stimulus.placement.coil
        keeps_target = self._aimed_at and (self._aimed_at == (site, coil) or stimulus.kind == "dry")
        if navigator.info.sends_target or keeps_target:
            return
        question = f"Hold the coil on its target for {site}. Take its present pose as the target?"
        # Once the run is under way the coil has to be moved, and no earlier yes can tell when.
        if not await self._requests.ask(
            question, "action" if self._requests.under_way else "consent"
        ):
            raise RunStoppedError(f"No target was taken for {site}.")
        give_up_at = self._clock.now() + _TAKE_TARGET_S
        while not navigator.take_target():
            if self._clock.now() > give_up_at:
                raise DeviceError(
                    f"{navigator.info.name} gives no pose to take as the target: "
                    f"{self.interlock.objection(self._clock.now())}.",
                    "Check that the camera sees the coil and the head, and their names in the rig.",
                )
            await self._clock.sleep(_WATCH_S)
        self._aimed_at = (site, coil)
        self._journal.log(
            "target", onset=self._journal.now_s, site=site, pose=_rows(navigator.reading)
        )

    def offset_at(self, moment: float) -> float | None:
        """The coil's offset in mm by the last reading before a host time, if that was fresh."""
        reading = next((each for each in reversed(self._readings) if each.at <= moment), None)
        if reading is None or moment - reading.at > self._navigator.settings.silence_s:
            return None
        return _rounded(reading.offset_mm)

    def add_to(self, progress: Progress) -> Progress:
        """The same record, with where the coil is now."""
        now = self._clock.now()
        reading = self._navigator.reading
        is_fresh = now - reading.at <= self._navigator.settings.silence_s
        return dataclasses.replace(
            progress,
            coil_offset_mm=_rounded(reading.offset_mm) if is_fresh else None,
            coil_angle_deg=_rounded(reading.angle_deg) if is_fresh else None,
            coil_objection=self.interlock.objection(now),
        )

    def _observe(self, reading: CoilReading) -> None:
        self.interlock.observe(reading)
        self._readings.append(reading)
        objection = self.interlock.objection(self._clock.now())
        is_due = reading.at - self._recorded_at >= _RECORD_EVERY_S
        if self._stream.newest and (is_due or objection != self._recorded_objection):
            self._recorded_at = reading.at
            self._recorded_objection = objection
            self._recorder.log_pose(
                onset=self._stream.onset_of(reading.at),
                offset_mm=_rounded(reading.offset_mm),
                angle_deg=_rounded(reading.angle_deg),
                objection=objection,
                pose=_rows(reading),
            )


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 3)


def _rows(reading: CoilReading) -> list[list[float]] | None:
    return None if reading.pose is None else reading.pose[:3].round(5).tolist()
