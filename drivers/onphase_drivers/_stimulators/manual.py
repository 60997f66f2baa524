"""A stimulator that is set by hand on its panel, and fired through its trigger input."""

from collections.abc import Sequence

from pydantic import Field

from onphase.devices import (
    Alarm,
    DeviceContext,
    SafetyError,
    Settings,
    Stimulator,
    StimulatorInfo,
    StimulatorStatus,
    Wire,
    note_armed,
    whole_percent,
)


class ManualSettings(Settings):
    """The `[stimulator]` table of `driver = "manual"`. The limits come from the unit's manual."""

    name: str = "the stimulator"
    min_interval_s: float = Field(gt=0)
    """Its recharge time at the highest intensity allowed here."""
    min_pause_s: float = Field(default=0.0, ge=0)
    """The pause that it needs after a train."""
    max_intensity_pct: float = Field(default=100.0, gt=0, le=100)


class ManualStimulator(Stimulator):
    """Any stimulator with a trigger input, set by hand on its panel."""

    settings_model = ManualSettings
    settings: ManualSettings
    virtual_time = True

    def __init__(self, settings: ManualSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self.info = StimulatorInfo(
            settings.name, remote_disarm=False, max_intensity_pct=settings.max_intensity_pct
        )
        self._percent: int | None = None
        self._may_be_armed = False

    async def _open(self) -> None:
        # The operator is its only line, and a replay can answer in their place.
        with Wire.of(self).connecting("the operator"):
            pass
        await self._confirm(
            f"Is {self.info.name} disarmed? Opening the trigger's port could fire it.",
            "is disarmed",
        )

    async def _close(self) -> None:
        await self.disarm()

    async def set_intensity(self, percent: float) -> None:
        whole = whole_percent(percent, self.info.max_intensity_pct)
        self._percent = None
        await self._confirm(f"Set {self.info.name} to {whole} %. Is it set?", f"is at {whole} %")
        self._percent = whole

    async def arm(self) -> None:
        if self._percent is None:
            raise SafetyError(f"No intensity has been set on {self.info.name}.")
        await self._confirm(
            f"Does {self.info.name} fire exactly one pulse for each edge on its trigger input "
            "(no train, burst or pair), with no trigger-in delay?",
            "fires one pulse for each edge",
        )
        # From here on a hand may arm it, whatever the answer.
        self._may_be_armed = True
        note_armed(self, True)
        await self._confirm(f"Arm {self.info.name} at {self._percent} %. Is it ready?", "is ready")

    async def disarm(self) -> None:
        # This is also the way out of an emergency, so it must not wait for an answer.
        if self._may_be_armed:
            self._may_be_armed = False
            order = f"Disarm {self.info.name} on its panel now."
            self.context.operator.tell(Alarm(order, lasts="until armed"))
            note_armed(self, False)

    async def status(self) -> StimulatorStatus:
        return StimulatorStatus(armed=None)

    def min_interval_s(self, intensity_pct: float) -> float:
        return self.settings.min_interval_s

    def min_pause_s(self, offsets_s: Sequence[float], intensity_pct: float) -> float:
        pause_s = self.settings.min_pause_s if len(offsets_s) > 1 else 0.0
        return max(pause_s, self.settings.min_interval_s)

    async def _confirm(self, question: str, claim: str) -> None:
        if not await self.context.ask(question, "action"):
            raise SafetyError(
                f"The operator did not confirm that {self.info.name} {claim}.",
                "A stimulator that is set by hand needs a person's answers. --yes gives them only "
                "up to the first arming.",
            )
