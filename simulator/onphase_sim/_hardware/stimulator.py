"""A stimulator's state: arming, recharge, the temperature of its coil, and its planned faults.

The simulated stimulator and the virtual lab's emulated ones are all built on `StimulatorState`.
Each adds only how it is commanded, and which pulses an edge brings.
"""

import math
from collections import deque

from onphase._core.seeds import random_stream
from onphase.devices import DeviceError, Pair, StimulatorStatus
from onphase_sim._hardware.delay import delays
from onphase_sim._hardware.settings import StimulatorSettings
from onphase_sim._simulation import Timetable
from onphase_sim._truth import TruthLog

_COOL_DOWN_C = 3.0
_OVERHEATED_BY_C = 2.0


class StimulatorState:
    """Every method is told the time. A time before the last one counts as the last."""

    def __init__(self, settings: StimulatorSettings, faults: Timetable) -> None:
        self.settings = settings
        self.armed = False
        self.overheated = False
        self.coil_c = settings.room_c
        self._faults = faults
        self._ready_at = -math.inf
        self._now = faults.origin
        due = [(at, "overheat") for at, _, _ in faults.spans("overheat")]
        self._faults_due = deque(
            sorted(due + [(at, "disarm") for at, _, _ in faults.spans("disarm")])
        )

    def advance(self, now: float) -> None:
        """Let time pass: the coil cools, and faults on the timetable strike."""
        while self._faults_due and self._faults_due[0][0] <= now:
            at, kind = self._faults_due.popleft()
            self._cool_until(at)
            if kind == "overheat":
                self._heat_to(self.settings.cut_out_c + _OVERHEATED_BY_C)
            else:
                self._disarm("by itself")
        self._cool_until(now)

    def _refusal(self, now: float) -> str | None:
        """Why an edge at this time brings no pulse, if so."""
        self.advance(now)
        if not self.armed:
            return "disarmed"
        if now < self._ready_at - 1e-9:
            return "not charged"
        return "misfire" if self._faults.has("misfire", now) else None

    def _charge(self, until: float) -> None:
        self.armed = True
        self._ready_at = max(self._ready_at, until)

    def _disarm(self, cause: str = "command") -> None:
        self.armed = False

    def _heat_by(self, *outputs_pct: float) -> None:
        energy = sum((output / 100) ** 2 for output in outputs_pct)
        self._heat_to(self.coil_c + self.settings.heating_c * energy)

    def _heat_to(self, temperature_c: float) -> None:
        self.coil_c = temperature_c
        if temperature_c >= self.settings.cut_out_c:
            self.overheated = True
            self._disarm("overheated")

    def _cool_until(self, moment: float) -> None:
        settings = self.settings
        kept = math.exp(-max(0.0, moment - self._now) / settings.cooling_s)
        self.coil_c = settings.room_c + kept * (self.coil_c - settings.room_c)
        self._now = max(self._now, moment)
        if self.coil_c < settings.cut_out_c - _COOL_DOWN_C:
            self.overheated = False


class StimulatorModel(StimulatorState):
    """The stimulator of a simulated rig, which is commanded directly and logs the truth."""

    def __init__(
        self, settings: StimulatorSettings, faults: Timetable, log: TruthLog, seed: int
    ) -> None:
        super().__init__(settings, faults)
        self.intensity_pct = 0.0
        self.pair: Pair | None = None
        self._log = log
        self._delays = delays(settings.delay_s, random_stream(seed, "stimulator delay"))
        self._misses = random_stream(seed, "stimulator misses")
        self._count = 0

    def recharge_s(self, intensity_pct: float) -> float:
        """The shortest time between two pulses."""
        charging = self.settings.recharge_s * (intensity_pct / 100) ** 2
        return max(self.settings.min_interval_s, charging)

    def arm(self, now: float) -> float:
        """Begin to charge. Returns when it will be ready."""
        self.advance(now)
        if self.overheated:
            raise DeviceError(
                f"The simulated coil is at {self.coil_c:.1f} °C, too hot to arm.", "Let it cool."
            )
        if not self.armed:
            self._charge(now + self.settings.arming_s)
            self._log.note_arming(now, True)
        return self._ready_at

    def disarm(self, now: float) -> None:
        """Dump the charge."""
        self.advance(now)
        self._disarm()

    def status(self, now: float) -> StimulatorStatus:
        """What it would answer now."""
        self.advance(now)
        return StimulatorStatus(
            self.armed,
            self.intensity_pct,
            self.coil_c,
            self.overheated,
            self._count,
            pair=self.pair,
        )

    def trigger(self, now: float) -> float | str:
        """An edge at the trigger input. Returns the time of the pulse, or why there is none."""
        if refusal := self._refusal(now):
            return refusal
        if self._misses.random() < self.settings.miss_chance:
            return "misfire"
        outputs = [self.intensity_pct, *([self.pair.first_pct] if self.pair else [])]
        self._count += len(outputs)
        self._ready_at = now + self.recharge_s(max(outputs))
        self._heat_by(*outputs)
        return now + next(self._delays)

    def _disarm(self, cause: str = "command") -> None:
        if self.armed:
            self._log.note_arming(self._now, False, cause)
        super()._disarm(cause)
