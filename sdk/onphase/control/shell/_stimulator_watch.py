"""Watching the stimulator for faults, for a change of its arming, and for missing pulses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from onphase.control.engine import _messages as m
from onphase.control.shell._arming import Arming
from onphase.control.shell._ledger import Ledger
from onphase.control.shell._requests import OperatorRequests
from onphase.devices import Rig, reaches_person
from onphase.safety import Supervisor

_INSPECT_EVERY_S = 0.5


@dataclass(frozen=True)
class StimulatorWatch:
    """Inspects the stimulator twice a second, and whenever the shell asks."""

    rig: Rig
    supervisor: Supervisor
    arming: Arming
    ledger: Ledger
    requests: OperatorRequests
    tell: Callable[[m.Input], None]
    """Gives the engine an event."""

    async def run(self) -> NoReturn:
        """Inspect until cancelled. A fault is raised, and ends the run."""
        hardware = reaches_person(self.rig)
        while True:
            await self.rig.clock.sleep(_INSPECT_EVERY_S)
            if self.supervisor.armed:
                # It is inspected before the missing pulses are told, since a stimulator that has
                # disarmed itself explains them.
                missed = self.ledger.take_missed()
                await self.inspect()
                if missed:
                    self.tell(m.PulsesMissed())
                continue
            self.report_missed()
            if hardware and self.arming.is_idle:
                await self._inspect_disarmed()

    async def inspect(self) -> None:
        """Inspect an armed stimulator now, and tell the engine if it has disarmed itself."""
        if await self.supervisor.inspect():
            self.tell(m.LostArming())

    def report_missed(self) -> None:
        """Tell the engine if pulses have gone missing since it was last told."""
        if self.ledger.take_missed():
            self.tell(m.PulsesMissed())

    async def _inspect_disarmed(self) -> None:
        armed_on_panel = await self.supervisor.inspect_disarmed()
        if armed_on_panel and self.arming.is_idle and not self.arming.may_be_armed:
            self.requests.tell("The stimulator was armed on its panel, and is being disarmed.")
            self.arming.want(None)
