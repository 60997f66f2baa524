"""What the signal check shows: each channel's quality and place, and the target's spectrum."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.phase import find_rhythm
from onphase.recording import standard_places
from onphase.views._recent import rounded

_FLAT_UV = 0.3
_RAIL_UV = 1000.0
_CLIPPED_SHARE = 0.1
_HUM_UV = 20.0
_NOISY_UV = 10.0
_NOISY_TIMES_MEDIAN = 3.0
_ALWAYS_NOISY_UV = 40.0
_WANDERING_UV = 150.0
_MOST_NAMED = 5
_HEAD_CENTRE_M = (0.0, -0.017, 0.0)


def judge_channels(rows: Floats, rate_hz: float) -> list[str]:
    """`good`, `flat`, `clipped`, `hum` or `noisy` for each channel of a second or more of EEG."""
    missing = np.isnan(rows).any(axis=0)
    rows = np.nan_to_num(rows)
    high = rows.max(axis=0)
    low = rows.min(axis=0)
    at_an_end = ((rows == high) | (rows == low)).mean(axis=0)
    clipped = (at_an_end > _CLIPPED_SHARE) & (np.maximum(high, -low) > _RAIL_UV)
    frequencies, power = signal.periodogram(rows, rate_hz, "hann", detrend="linear", axis=0)

    def rms_uv(band: Any) -> Floats:
        return np.asarray(np.sqrt(power[band].sum(axis=0) * frequencies[1]))

    mains = (np.abs(frequencies - 50) <= 2) | (np.abs(frequencies - 60) <= 2)
    whole_uv = rms_uv(frequencies > 0)
    fast_uv = rms_uv((frequencies >= 20) & (frequencies <= 95) & ~mains)
    most_uv = np.clip(_NOISY_TIMES_MEDIAN * np.median(fast_uv), _NOISY_UV, _ALWAYS_NOISY_UV)
    faults = {
        "clipped": clipped | missing,
        "flat": whole_uv < _FLAT_UV,
        "hum": rms_uv(mains) > np.maximum(_HUM_UV, fast_uv),
        "noisy": (fast_uv > most_uv) | (whole_uv > _WANDERING_UV),
    }
    return list(np.select(list(faults.values()), list(faults), "good").tolist())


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
