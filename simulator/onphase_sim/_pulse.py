"""A pulse, and what was true of the brain when it came."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from onphase.devices import UsageError
from onphase_sim._body.montage import coil_position

_SITE_HINT = "Name an electrode such as F3, or a target such as 'left DLPFC' or 'left M1'."


@dataclass(frozen=True, slots=True)
class Pulse:
    """One discharge. At an intensity of 0 it is a dry trigger, which changes nothing.

    Raises:
        UsageError: Its time or its intensity is impossible, or its site is unknown.
    """

    time_s: float
    """When it reaches the scalp, in seconds from the first sample."""
    intensity_pct: float = 60.0
    """Its intensity in percent of the stimulator's output."""
    site: str = "F3"
    """Where the coil is: an electrode's name, or a target such as "left DLPFC"."""
    sham: bool = False
    """Whether it is a sham coil's, which only clicks."""
    motor_threshold_pct: float = 60.0
    """The threshold against which it acts, unless the person has one of their own."""
    efficacy: float = 1.0
    """The share of its field that reaches the site, which is less if the coil has slipped."""

    def __post_init__(self) -> None:
        if not (math.isfinite(self.time_s) and self.time_s >= 0):
            raise UsageError(f"A pulse cannot come at {self.time_s} s.", "Time starts at 0.")
        if not (0 <= self.intensity_pct <= 200 and self.motor_threshold_pct > 0):
            raise UsageError(
                f"A pulse cannot have an intensity of {self.intensity_pct} % and a motor "
                f"threshold of {self.motor_threshold_pct} %."
            )
        if coil_position(self.site) is None:
            raise UsageError(f"The simulator knows no site '{self.site}'.", _SITE_HINT)


@dataclass(slots=True)
class Hit:
    """The state of the brain at a pulse, and its response.

    It is filled in once the EEG has been computed that far.
    """

    oscillator_phase_deg: float | None = None
    """The phase of the oscillator nearest to the coil, on which the response depends."""
    oscillator_size: float | None = None
    """That oscillator's amplitude, in its own units."""
    mep_uv: float | None = None
    """The first muscle's response from peak to peak, without noise."""
    evoked_size: float | None = None
    """The factor by which the person's evoked peaks were multiplied."""
    analytic: NDArray[np.complex64] | None = field(default=None, repr=False)
    """Each channel's reference analytic signal, had neither this pulse nor a later one come.
    Only for a pulse that follows a pause."""
    slope: NDArray[np.complex64] | None = field(default=None, repr=False)
    """The change of `analytic` in a second, at its present rate."""

    def reference_phase_deg(self, weights: NDArray[np.float64]) -> float | None:
        """The reference phase of a weighted sum of the channels, or None if `analytic` is.

        Args:
            weights: One weight for each EEG channel, in their order.
        """
        if self.analytic is None:
            return None
        return math.degrees(np.angle(self.analytic @ weights)) % 360
