"""The stimulator by which a plan is checked before the rig is open."""

from collections.abc import Sequence
from typing import cast

from onphase.devices import Stimulator, StimulatorInfo


class _AnyStimulator:
    """Stands in for a stimulator that is not open yet, and has no limits of its own."""

    info = StimulatorInfo("any stimulator")

    def min_interval_s(self, intensity_pct: float) -> float:
        return 0.0

    def min_pause_s(self, offsets_s: Sequence[float], intensity_pct: float) -> float:
        return 0.0

    def pair_refusal(self, pair: object) -> None:
        return None


ANY_STIMULATOR = cast(Stimulator, _AnyStimulator())
