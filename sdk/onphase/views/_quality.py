"""What the signal check shows: the bad channels, their places, and the target's spectrum."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.phase import find_rhythm
from onphase.recording import standard_places
from onphase.views._recent import rounded

_MOST_NAMED = 5
_HEAD_CENTRE_M = (0.0, -0.017, 0.0)


def faults_in_words(states: Mapping[str, str], target: Collection[str]) -> str:
    """The bad channels by their fault, the rarest fault first, so that hum hides no loose one."""
    names: dict[str, list[str]] = {}
    for name in sorted(states, key=lambda name: name not in target):
        names.setdefault(states[name], []).append(name)
    names.pop("good", None)
    parts = [
        f"{', '.join(own)} {fault}" if len(own) <= _MOST_NAMED else f"{len(own)} channels {fault}"
        for fault, own in sorted(names.items(), key=lambda each: len(each[1]))
    ]
    return "; ".join(parts) or f"All {len(states)} channels are good"


def spectrum_of(target: Floats, rate_hz: float, band_hz: tuple[float, float]) -> dict[str, Any]:
    """The spectrum of four seconds or more, and the rhythm's peak if one stands over the noise."""
    frequencies, power = signal.welch(target, rate_hz, nperseg=round(2 * rate_hz), detrend="linear")
    shown = (frequencies >= 1) & (frequencies <= 40)
    try:
        rhythm = find_rhythm(target, rate_hz, band_hz)
    except InputError:
        rhythm = None
    return {
        "hz": rounded(frequencies[shown]),
        "db": rounded(10 * np.log10(power[shown] + 1e-12)),
        "band_hz": band_hz,
        "peak": [rhythm.frequency_hz, rhythm.height_db] if rhythm and rhythm.present else None,
    }


def places_on_map(channels: Sequence[str]) -> dict[str, list[float]]:
    """Where electrodes are as seen from above: x to the right ear, y to the nose, at most 1."""
    places = {}
    for name, position in standard_places(channels).items():
        x, y, z = np.asarray(position) - _HEAD_CENTRE_M
        from_top = min(1.0, np.arctan2(np.hypot(x, y), z) / np.radians(122))
        around = np.arctan2(y, x)
        places[name] = rounded(from_top * np.array([np.cos(around), np.sin(around)]))
    return places
