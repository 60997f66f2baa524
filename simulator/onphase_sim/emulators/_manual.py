"""A stimulator without a serial line, whose panel somebody has set and armed."""

from typing import Any

from pydantic import Field

from onphase_sim._simulation import Timetable
from onphase_sim.emulators._emulator import Wiring
from onphase_sim.emulators._stimulator import StimulatorEmulator, Unit, UnitSettings


class PanelSettings(UnitSettings):
    intensity_pct: float = Field(default=60.0, ge=0, le=100)
    armed: bool = True
    recharge_s: float = Field(default=0.015, gt=0)


class PanelUnit(Unit):
    """It fires on each edge that finds it charged."""

    def __init__(self, settings: PanelSettings, faults: Timetable) -> None:
        super().__init__(settings, faults)
        self._settings = settings
        self.armed = settings.armed and not self.overheated

    def trigger(self, at: float) -> None:
        if not self._refusal(at):
            self._ready_at = at + self._settings.recharge_s
            self.due.append((at + self._settings.trigger_delay_s, self._settings.intensity_pct))


class ManualEmulator(StimulatorEmulator[PanelUnit]):
    """A stimulator that is set by hand, and stays armed."""

    settings_model = PanelSettings
    fault_kinds = ("overheat", "disarm", "misfire")

    def __init__(self, settings: PanelSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, PanelUnit(settings, wiring.faults))

    def rig_table(self) -> dict[str, Any]:
        recharge_s = self.settings.recharge_s
        return {"driver": "manual", "name": "the emulated stimulator", "min_interval_s": recharge_s}
