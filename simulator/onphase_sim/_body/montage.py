"""Electrodes of the 10-20, 10-10 and 10-5 systems, on a sphere: x right, y front, z up."""

import functools
import math
import re

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.channels import channel_key

# Each row's distance from the nasion, in tenths of the way to the inion.
_ROWS = {
    "n": 0, "fp": 1, "afp": 1.5, "af": 2, "aff": 2.5, "f": 3, "ffc": 3.5, "fft": 3.5, "fc": 4,
    "ft": 4, "fcc": 4.5, "ftt": 4.5, "c": 5, "t": 5, "ccp": 5.5, "ttp": 5.5, "cp": 6, "tp": 6,
    "cpp": 6.5, "tpp": 6.5, "p": 7, "ppo": 7.5, "po": 8, "poo": 8.5, "o": 9, "oi": 9.5, "i": 10,
}  # fmt: skip
# Electrodes off the grid: degrees down from the vertex, and round from the nose.
_OFF_GRID = {
    "fp": (90, 18), "o": (90, 162), "oi": (101.25, 162), "i": (112.5, 162), "a": (125, 92),
    "m": (122, 112),
}  # fmt: skip
_COIL_SITES = {
    "dlpfc": "F3", "leftdlpfc": "F3", "ldlpfc": "F3", "rightdlpfc": "F4", "rdlpfc": "F4",
    "m1": "C3", "leftm1": "C3", "rightm1": "C4", "dmpfc": "Fz", "sma": "FCz", "vertex": "Cz",
}  # fmt: skip

_CAP_19 = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_CAP_32 = f"{_CAP_19} FT9 FC5 FC1 FC2 FC6 FT10 TP9 CP5 CP1 CP2 CP6 TP10 Oz"
_CAP_64 = f"""{_CAP_32} AF7 AF3 AFz AF4 AF8 F5 F1 F2 F6 FT7 FC3 FC4 FT8 C5 C1 C2 C6 TP7 CP3 CPz CP4
    TP8 P5 P1 P2 P6 PO7 PO3 POz PO4 PO8 Iz"""
_CAP_128 = f"""{_CAP_64} Fpz F9 F10 P9 P10 PO9 PO10 I1 I2 AFp1 AFp2 AFF5h AFF1h AFF2h AFF6h FFT9h
    FFT7h FFC5h FFC3h FFC1h FFC2h FFC4h FFC6h FFT8h FFT10h FTT9h FTT7h FCC5h FCC3h FCC1h FCC2h
    FCC4h FCC6h FTT8h FTT10h TTP7h CCP5h CCP3h CCP1h CCP2h CCP4h CCP6h TTP8h TPP9h TPP7h CPP5h
    CPP3h CPP1h CPP2h CPP4h CPP6h TPP8h TPP10h PPO9h PPO5h PPO1h PPO2h PPO6h PPO10h POO9h POO1 POO2
    POO10h OIz"""
CAPS = {len(names): names for names in map(str.split, (_CAP_19, _CAP_32, _CAP_64, _CAP_128))}


def direction(down_deg: float, round_deg: float) -> Floats:
    """The point that far down from the vertex, and that far to the right of the nose."""
    down = math.radians(down_deg)
    around = math.radians(round_deg)
    return np.array(
        [math.sin(down) * math.sin(around), math.sin(down) * math.cos(around), math.cos(down)]
    )


def position(name: str) -> Floats | None:
    """Where the named electrode is, or None if the name is not of these systems."""
    parts = re.fullmatch(r"([a-z]+?)(z|10|[1-9])(h?)", channel_key(name))
    if parts is None:
        return None
    letters, number, half = parts.groups()
    side = 1 if number != "z" and int(number) % 2 == 0 else -1
    if letters in _OFF_GRID and number in ("1", "2"):
        down, around = _OFF_GRID[letters]
        if half and around > 90:
            return direction(down, side * (around + (180 - around) / 2))
        return direction(down, side * around)
    if letters not in _ROWS:
        return None
    row = _ROWS[letters]
    midline = direction(22.5 * (5 - row), 0)
    if number == "z":
        return midline
    column = math.ceil(int(number) / 2) - (0.5 if half else 0.0)
    if column >= 4:
        return direction(22.5 * column, side * 18 * row)
    return _along_arc(midline, direction(90, side * 18 * row), column / 4)


def known_position(name: str) -> Floats:
    """Where an electrode is. The error suits a settings validator."""
    found = position(name)
    if found is None:
        raise ValueError(f"'{name}' is not an electrode of the 10-20, 10-10 or 10-5 system")
    return found


@functools.lru_cache(maxsize=64)
def coil_position(site: str) -> Floats | None:
    """Where a coil is, from an electrode's name or a common target such as "left DLPFC"."""
    return position(_COIL_SITES.get(re.sub(r"[\W_]", "", site.lower()), site))


def _along_arc(midline: Floats, edge: Floats, fraction: float) -> Floats:
    """A point on the circle through a row's middle and its two ends."""
    upward = np.array([0.0, *(midline - edge)[1:]])
    upward /= np.linalg.norm(upward)
    radius = float(midline @ upward)
    centre = midline - radius * upward
    angle = fraction * math.atan2(edge[0], (edge - centre) @ upward)
    point: Floats = centre + radius * math.cos(angle) * upward
    point[0] = radius * math.sin(angle)
    return point
