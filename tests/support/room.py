"""A room around the small simulated rig: a coil that only a hand moves, cables, and a panel.

It uses nothing of a run's insides, so it judges any engine alike.
"""

import asyncio
import re

from onphase.devices import DeviceError, Placement
from onphase_sim._hardware.settings import StimulatorSettings
from onphase_sim._world import World
from support.small import armed_at, build_rig

HARDWARE = ("amplifier", "stimulator", "trigger")
MANUAL = {"stimulator.driver": "manual", "stimulator.min_interval_s": 0.015}
THRESHOLD_PCT = 50
_IN_ADVANCE = "Yes, as given in advance."


class Hand:
    """An operator who does what each question says, taking `delay_s`, and then answers.

    What was answered in advance is done too, but only before the first arming: from then on
    whoever gave that answer is not looking.
    """

    def __init__(self, answer=True, delay_s=0.0, present=True):
        self.answer, self.delay_s, self.can_answer = answer, delay_s, present
        self.heard, self.asked, self.agreed, self.told = [], [], [], []
        self.room = None
        self.sees_twitch = lambda: False
        self._set_up = self.failed_to_arm = False

    async def request(self, question, kind):
        self.heard.append(question)
        self.asked.append(question)
        await asyncio.sleep(self.delay_s)
        if "twitch" in question:
            return self.can_answer and self.sees_twitch()
        if self.answer and self.can_answer:
            self._do(question)
        return self.answer and self.can_answer

    def tell(self, message):
        self.heard.append(message)
        self.told.append((self.room.now(), message))
        if message.endswith(_IN_ADVANCE) and not self._set_up:
            self._do(message)
        if message.startswith("Disarm ") and self.room.panel:
            self.room.panel.disarm(self.room.now())

    def _do(self, question):
        room, last = self.room, question.splitlines()[-1]
        self.agreed.append((room.now(), question))
        if found := re.search(r"the (sham )?coil '(.+?)' over (\w+)", last):
            room.world.placement = Placement(found[3], found[2], bool(found[1]))
        if found := re.match(r"Set .* to (\d+) %", last):
            room.panel.intensity_pct = int(found[1])
        if re.match(r"Arm .* at \d+ %", last):
            self._set_up = True
            try:
                room.panel.arm(room.now())
            except DeviceError:  # its coil is too hot, which this operator overlooks
                self.failed_to_arm = True


class Room:
    """`wiring` is `right`, `swapped`, `joined` (the marker line also fires) or `doubled`."""

    def __init__(
        self,
        hand=None,
        *,
        real=HARDWARE,
        hand_set=False,
        wiring="right",
        faults=(),
        settings=None,
        seed=0,
    ):
        self.hand = hand or Hand()
        self.hand.room = self
        settings = {**(MANUAL if hand_set else {}), **(settings or {})}
        self.rig = build_rig(faults, settings=settings, seed=seed, operator=self.hand, real=real)
        self.world = World.of(self.rig.context)
        self.truth = self.world.log
        self.now = self.rig.clock.now
        self.panel = None
        self.unasked = []
        """The true pulses that came by another way than the fire line."""
        if hand_set:
            self.panel = self.world.add_stimulator(StimulatorSettings(arming_s=0, recharge_s=0.01))
            self.panel.intensity_pct = 30
        if real and (hand_set or "stimulator" in real):
            self.rig.stimulator.note_placement = lambda placement: None
        self._wire(wiring)

    @property
    def pulses(self):
        return [pulse for pulse in self.truth.pulses if pulse.trial_type != "dry"]

    @property
    def armed(self):
        return armed_at(self.truth, float("inf"))

    def arm_on_panel(self):
        self.world.stimulator.arm(self.now())

    def test_pulse(self):
        """Somebody presses the button on the coil."""
        self.unasked.append(self.world.discharge(self.now(), 40))

    def _wire(self, wiring):
        world = self.world
        fire, mark = world.fire_edge, world.marker_edge

        def stray(moment):
            idle = len(self.truth.idle_edges)
            before = len(self.truth.pulses)
            if world.stimulator.status(moment).armed and fire(moment):
                self.unasked += self.truth.pulses[before:]
            del self.truth.idle_edges[idle:]  # it came down the marker line, not the fire line

        def doubled(moment):
            if pulse := fire(moment):
                world.amplifier.mark(pulse.time_s + 0.001, world.amplifier.settings.pulse_marker)
            return pulse

        if wiring == "swapped":
            world.fire_edge, world.marker_edge = lambda moment: mark(moment) and None, stray
        elif wiring == "joined":
            world.marker_edge = lambda moment: (mark(moment), stray(moment))
        elif wiring == "doubled":
            world.fire_edge = doubled
