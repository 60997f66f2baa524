"""One motor-evoked potential from one sweep of EMG. Runs and analyses both measure with this."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from onphase._core.arrays import Floats
from onphase._core.settings import Settings

BASELINE_S = (-0.105, -0.005)
"""The stretch before the first pulse in which hum and tension are measured."""

LEAST_RATE_HZ = 1000.0

QUIETEST_UV = 1.5
"""No baseline is smaller from peak to peak. The quietest of 302 real ones has 2.9 µV."""

TENSE = "tense"
SLACK = "slack"
LOOSE = "loose"
LOST = "lost"
SATURATED = "saturated"

_LEAST_BASELINE_S = 0.03
_MAINS_HZ = (50.0, 60.0)
_HARMONICS = (1, 2, 3, 5)
_FULL_FIT_S = 0.08
_HUM_SHARE = 0.5
_HUM_LEFT = 0.01  # the share of the hum by which its fit may be off, after the pulse
_LOOSE_HUM_UV = 1000.0
_REST = (0.0, 50.0)
_ACTIVE = (60.0, 400.0)
_FLANK_SHARE = 0.08
_FLANK_SD = 6.0
_ONSET_SHARE = 0.02
_ONSET_SD = 3.0
_LEVEL_S = 0.001
_NEAR_RANGE = 0.995
_FLAT_TOP_SAMPLES = 3
_FLAT_TOP_STEPS = 10.0
_TAIL_LEAD_S = 0.005
_TAIL_CONSTANTS_S = np.geomspace(0.002, 0.5, 150)
_EDGE_SHARE = 0.7
_WIDE_SHARE = 0.25
_NARROWEST_S = 0.002  # a real response lasts 2.7 ms or more


class MepSettings(Settings):
    """How a sweep is read."""

    window_s: tuple[float, float] = (0.015, 0.06)
    """Where the response is sought, after the last pulse."""
    active: bool = False
    """Whether the person holds a slight contraction, in place of resting."""
    response_uv: float | None = Field(default=None, ge=5)
    """The least that counts as a response: by default 50 at rest and 200 when active."""
    tension_uv: tuple[float, float] | None = None
    """The least and the most activity before the pulse, from peak to peak and without hum."""

    @property
    def least_uv(self) -> float:
        """The least that counts as a response."""
        return self.response_uv or (200.0 if self.active else 50.0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 < self.window_s[0] < self.window_s[1] <= 0.5:
            raise ValueError("window_s must rise from over 0 to at most 0.5: it is in seconds")
        if self.tension_uv and not 0 <= self.tension_uv[0] < self.tension_uv[1]:
            raise ValueError("tension_uv must rise from 0 or more")
        return self


@dataclass(frozen=True)
class Mep:
    """What a sweep shows. What could not be measured is NaN."""

    amplitude_uv: float = math.nan
    """The response's size from peak to peak."""
    latency_s: float = math.nan
    """The time from the last pulse to the onset. Only a response has one."""
    tension_uv: float = math.nan
    hum_uv: float = math.nan
    """The amplitude of the hum that was taken out."""
    response: bool = False
    spoilt: str | None = None
    """`tense`, `slack`, `loose`, `saturated` or `lost`, if the sweep is not to be used."""
    cleaned: Floats | None = None
    """The sweep without its offset and hum."""
    clipped: bool = False
    """Whether the response reached the amplifier's range, so that its true size is larger."""
    tail_uv: float = 0.0
    """The size, at the window's start, of a decaying artifact that was taken out."""


def _regressors(times_s: Floats, mains_hz: float, full: bool) -> Floats:
    """An offset and the mains' harmonics. A long baseline can also fit the mains' exact rate."""
    turns = 2 * np.pi * mains_hz * times_s
    waves = [wave(n * turns) for n in _HARMONICS for wave in (np.cos, np.sin)]
    detuning = [times_s * wave for wave in waves[:2]] if full else []
    return np.column_stack([np.ones(len(times_s)), *waves, *detuning])


@functools.lru_cache(maxsize=16)
def _fitter(count: int, sfreq: float, mains_hz: float) -> tuple[Floats, Floats]:
    design = _regressors(np.arange(count) / sfreq, mains_hz, count / sfreq >= _FULL_FIT_S)
    return design, np.asarray(np.linalg.pinv(design), float)


def _without_hum(signal: Floats, count: int, sfreq: float) -> tuple[Floats, float]:
    """Fit the first `count` samples, so that no response can bend the fit, and clean them all."""
    baseline = signal[:count]
    fits = []
    for mains_hz in _MAINS_HZ:
        design, solver = _fitter(count, sfreq, mains_hz)
        weights = solver @ baseline
        fits.append((float(np.var(baseline - design @ weights)), mains_hz, design, weights))
    left, mains_hz, design, weights = min(fits, key=lambda fit: fit[0])
    hum_uv = math.hypot(weights[1], weights[2])
    # Unless hum makes up most of the baseline, the fit is of noise, and subtracting it adds more.
    if min(hum_uv**2 / 2, baseline.var() - left) <= _HUM_SHARE * baseline.var():
        return signal - np.median(baseline), 0.0
    if len(signal) > count:
        design = _regressors(np.arange(len(signal)) / sfreq, mains_hz, count / sfreq >= _FULL_FIT_S)
    return signal - design @ weights, hum_uv


def _judge(raw: Floats, cleaned: Floats, hum_uv: float, settings: MepSettings) -> str | None:
    low_uv, high_uv = settings.tension_uv or (_ACTIVE if settings.active else _REST)
    if not np.ptp(raw) or hum_uv > _LOOSE_HUM_UV:
        return LOOSE
    if np.ptp(cleaned) > high_uv:
        return TENSE
    return SLACK if np.ptp(cleaned) < low_uv else None


def judge_baseline(baseline: Floats, sfreq: float, settings: MepSettings) -> str | None:
    """Why a pulse after this stretch of EMG would be spoilt, or None."""
    if not np.isfinite(baseline).all():
        return LOST
    return _judge(baseline, *_without_hum(baseline, len(baseline), sfreq), settings)


def read_sweep(
    signal: Floats,
    times_s: Floats,
    settings: MepSettings,
    last_s: float = 0.0,
    range_uv: float | None = None,
) -> Mep:
    """Measure one sweep.

    Args:
        signal: Unfiltered EMG in microvolts, with NaN where samples were lost.
        times_s: The time of each sample after the first pulse. It needs 35 ms before that.
        settings: The window and the limits.
        last_s: When the last pulse of a pair or a burst came, from which the window counts.
        range_uv: The magnitude at which the channel clips. Without it, a flat top shows clipping.
    """
    sfreq = round((len(times_s) - 1) / float(times_s[-1] - times_s[0]), 3)
    from_s, to_s = (last_s + edge for edge in settings.window_s)
    first, count, start, stop = np.searchsorted(times_s, [*BASELINE_S, from_s, to_s]).tolist()
    is_whole = count - first >= _LEAST_BASELINE_S * sfreq and times_s[-1] >= to_s - 1.5 / sfreq
    if not is_whole or stop - start < 2 or not np.isfinite(signal[first:stop]).all():
        return Mep(spoilt=LOST)
    cleaned = np.full(len(signal), np.nan)
    cleaned[first:], hum_uv = _without_hum(signal[first:], count - first, sfreq)
    baseline = cleaned[first:count]
    window = cleaned[start:stop]
    tension_uv = float(np.ptp(baseline))
    lead = int(np.searchsorted(times_s, max(from_s - _TAIL_LEAD_S, (last_s + from_s) / 2)))
    least_tail_uv = max(tension_uv, settings.least_uv / 2)
    start_uv = window[0]
    amplitude_uv = _remove_tail(cleaned[lead:], start - lead, stop - lead, sfreq, least_tail_uv)
    tail_uv = float(abs(start_uv - window[0]))
    response = amplitude_uv >= settings.least_uv and amplitude_uv > tension_uv
    latency_s = math.nan
    if response:
        noise_uv = 1.4826 * float(np.median(np.abs(baseline - np.median(baseline))))
        noise_uv = math.hypot(noise_uv, _HUM_LEFT * hum_uv)
        latency_s = float(times_s[start + _onset(window, noise_uv, sfreq)]) - last_s
    spoilt = _judge(signal[first:count], baseline, hum_uv, settings)
    at_limit = _at_limit(signal[start:stop], signal[first:count], range_uv)
    # An amplifier that the artifact has driven to its limit hides a response, or makes one up.
    if at_limit[0] or (at_limit.any() and not response):
        spoilt = spoilt or SATURATED
    clipped = bool(at_limit.any()) and spoilt != SATURATED
    return Mep(
        amplitude_uv, latency_s, tension_uv, hum_uv, response, spoilt, cleaned, clipped, tail_uv
    )


def _remove_tail(sweep: Floats, start: int, stop: int, sfreq: float, least_uv: float) -> float:
    """Subtract, in place, an artifact that still decays at `start`. Return the window's size."""
    window = sweep[start:stop]
    level_uv = float(np.median(window[: math.ceil(_LEVEL_S * sfreq)]))
    upright = np.sign(level_uv) * sweep
    if abs(level_uv) < least_uv or not start or np.median(upright[:start]) <= abs(level_uv):
        return float(np.ptp(window))
    # A tail that no one exponential fits still only falls, and a response also rises.
    rise_uv = np.max(upright[start:stop] - np.minimum.accumulate(upright[start:stop]))
    tails = np.exp(-np.arange(len(sweep)) / sfreq / _TAIL_CONSTANTS_S[:, None])
    tails *= np.median(sweep[:start] / tails[:, :start], axis=1, keepdims=True)
    sweep -= tails[np.argmin(np.nansum(np.abs(sweep - tails), axis=1))]
    return float(np.ptp(window) if rise_uv > least_uv else min(np.ptp(window), rise_uv))


def misplaced(mep: Mep, times_s: Floats, settings: MepSettings) -> tuple[bool, bool]:
    """Whether a sweep's window holds an artifact, and whether it misses what it should hold.

    The second is so if an artifact of a response's size still decays at its start, if the largest
    deflection is at an edge, or if the only response comes after the window.

    Args:
        mep: What `read_sweep` gave.
        times_s: The time of each sample after the last pulse.
        settings: The window and the limits.
    """
    if mep.cleaned is None or mep.spoilt:
        return False, False
    if mep.tail_uv >= settings.least_uv:
        return False, True
    start, stop = np.searchsorted(times_s, settings.window_s).tolist()
    away = np.abs(mep.cleaned[start:stop])
    step_s = float(times_s[1] - times_s[0])
    if not mep.response:
        after_uv = np.abs(mep.cleaned[stop:]).max(initial=0.0)
        return False, bool(after_uv > max(settings.least_uv, 2 * mep.tension_uv))
    edge = math.ceil(_LEVEL_S / step_s)
    is_at_edge = max(away[:edge].mean(), away[-edge:].mean()) > _EDGE_SHARE * away.max()
    width_s = step_s * np.count_nonzero(away > _WIDE_SHARE * away.max())
    return bool(width_s <= _NARROWEST_S), bool(is_at_edge)


def _at_limit(window: Floats, baseline: Floats, range_uv: float | None) -> NDArray[np.bool_]:
    """Which raw samples of the window are at the channel's range, or on a flat top.

    A smooth peak may repeat a value too, but meets or leaves it by the converter's smallest steps.
    """
    found = np.abs(window) >= _NEAR_RANGE * (range_uv or math.inf)
    steps_uv = np.abs(np.diff(np.concatenate([baseline, window])))
    least_step_uv = steps_uv[steps_uv > 0].min(initial=math.inf)
    for extreme_uv in (window.min(), window.max()):
        if baseline.min() <= extreme_uv <= baseline.max():
            continue
        is_extreme = window == extreme_uv
        edges = np.flatnonzero(np.diff(is_extreme, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            sides = (window[max(0, start - 2) : start], window[stop : stop + 2])
            drops_uv = [np.abs(side - extreme_uv).max() for side in sides if len(side)]
            is_abrupt = all(each > _FLAT_TOP_STEPS * least_step_uv for each in drops_uv)
            if stop - start >= _FLAT_TOP_SAMPLES and is_abrupt:
                found |= is_extreme
    return found


def _onset(window: Floats, noise_uv: float, sfreq: float) -> int:
    """Go back from the response's first flank to where it left the level before it."""
    away = np.abs(window - np.median(window[: math.ceil(_LEVEL_S * sfreq)]))
    flank_uv = min(max(_FLANK_SHARE * away.max(), _FLANK_SD * noise_uv), away.max())
    flank = int(np.argmax(away >= flank_uv))
    quiet = np.flatnonzero(away[:flank] <= max(_ONSET_SD * noise_uv, _ONSET_SHARE * away.max()))
    return int(quiet[-1]) + 1 if len(quiet) else 0
