"""Noticing that a target was given in another convention than ours, where 0° is the peak."""

from collections.abc import Iterator

import numpy as np

from onphase.phase import wrap
from onphase.qa._scoring.scores import Score

_LARGE_DEG = 55.0
# Another convention is worth naming if it takes the error below this share of itself.
_SMALLER = 0.7


def convention_caveats(score: Score) -> Iterator[str]:
    """A sentence, if the error is large and would be much smaller under another convention."""
    given = np.array([event.target_phase_deg or 0.0 for event in score.events])
    meant = {
        "0° were the trough, or the signal were inverted": given + 180,
        "0° were the rising zero crossing, as for a sine": given - 90,
        "0° were the falling zero crossing": given + 90,
        "phase ran the other way": -given,
    }
    signed = (given + 180) % 360 - 180
    if np.abs(signed).max() <= 6.3 and signed.any():
        meant = {"the target were in radians": np.degrees(signed)}

    def error_deg(targets_deg: np.ndarray) -> float:
        shifts = np.radians(given - targets_deg)[:, None]
        return float(np.degrees(np.abs(wrap(score.possible_errors + shifts))).mean())

    own_deg = error_deg(given)
    best = min(meant, key=lambda name: round(error_deg(meant[name]), 6))
    if own_deg > _LARGE_DEG and error_deg(meant[best]) < min(_SMALLER * own_deg, _LARGE_DEG):
        ours = ", ".join(f"{each:.0f}" for each in dict.fromkeys(np.round(meant[best]) % 360))
        yield (
            f"The error would be {error_deg(meant[best]):.1f}° if {best}. If that is the system's "
            f"convention, its target is {ours} in ours, where 0° is the peak. A delay can look the "
            "same."
        )
