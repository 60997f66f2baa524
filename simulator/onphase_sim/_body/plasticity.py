"""What pulses leave behind, by hypothesis: for the rest of a run, and for the next session."""

import cmath
import math
from collections.abc import Sequence

from onphase._core.seeds import random_stream
from onphase_sim._body.person import Person

_ONE_BURST_S = 0.3
_WEAKEST = 0.5  # of the motor threshold


class AfterEffectLevel:
    """The after-effect on motor responses that a run's pulses have built up."""

    def __init__(self, person: Person) -> None:
        self._settings = settings = person.after_effect
        own = 0.0 if person.id is None else random_stream(person.id, "after-effect").normal()
        self._size = settings.size + settings.spread * own
        self._level = 0.0
        self._last_s = -math.inf
        self._phase_deg: float | None = None

    def log_gain(self, time_s: float) -> float:
        """What it adds to the logarithm of a response at this time."""
        return self._size * self._left(time_s)

    def add(self, time_s: float, share: float, phase_deg: float | None) -> None:
        """Take a pulse of this share of the threshold. A burst has the phase of its first pulse."""
        settings = self._settings
        since_s = time_s - self._last_s
        self._level = self._left(time_s)
        self._last_s = time_s
        if since_s > _ONE_BURST_S:
            self._phase_deg = phase_deg
        if since_s <= settings.within_s and share >= _WEAKEST:
            away = 90.0 if self._phase_deg is None else self._phase_deg - settings.phase_deg
            weight = 1 - settings.phase_depth * (1 - math.cos(math.radians(away))) / 2
            self._level = min(1.0, self._level + weight / settings.pulses)

    def _left(self, time_s: float) -> float:
        return self._level * math.exp((self._last_s - time_s) / self._settings.fade_s)


def after_session(person: Person, start_phases_deg: Sequence[float]) -> Person:
    """Give a person as a session leaves them for the next.

    Args:
        person: The person before it. With a `plasticity.rate` of 0, nothing new is learnt.
        start_phases_deg: The oscillator's phase at the first pulse of each train.
    """
    plasticity = person.plasticity
    trace = cmath.rect(plasticity.retention * plasticity.level, math.radians(plasticity.phase_deg))
    count = len(start_phases_deg)
    if count > 1:
        total = sum(cmath.rect(1, math.radians(phase)) for phase in start_phases_deg)
        # The mean cosine between pairs, which for random phases is 0 however few they are.
        consistency = max(0.0, (abs(total) ** 2 - count) / (count * (count - 1)))
        trace += plasticity.rate * consistency * (cmath.rect(1, cmath.phase(total)) - trace)
    state = {"level": min(1.0, abs(trace)), "phase_deg": math.degrees(cmath.phase(trace)) % 360}
    return person.model_copy(update={"plasticity": plasticity.model_copy(update=state)})
