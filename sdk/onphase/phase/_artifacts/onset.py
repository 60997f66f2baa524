"""Holding fire at the very start of a blink, before it stands out at any one electrode.

A blink begins as a positive slope at the forehead, which an estimator forecasts as a strong peak.
The electrodes at the eyes share most of their EEG with the others, but little of their blinks. So
each channel's *rise* is taken: its newest 8 ms less its mean over the 100 ms before. The rise at
the eyes is regressed on those of the other channels at rest, and what they leave unexplained is the
sign of a blink.

That sign is weak, so the limit is low, and holds some good waves too. It is set on the person's
strongest waves, so that few of them are lost at any target phase and on any cap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.channels import kind_by_name
from onphase.phase._artifacts.eyes import HOLD_S, Eyes, spread
from onphase.phase._artifacts.norms import PAST_S
from onphase.phase._artifacts.screening import Eeg, Montage
from onphase.phase._estimator import Indices, TrainingData

_NEWEST_S = (0.0, 0.008)
_BEFORE_S = (0.008, 0.108)
_LONG_BEFORE_S = (0.5, PAST_S)
_RIDGE = 0.01
_STRONG_SHARE = 0.25
_HELD_SHARE = 0.15
# For a person who has not been seen to blink, the limit is this many times as high.
_SURE = 2.0
_MIN_LIMIT_UV = 2.0
_MIN_MOMENTS = 200
# An EOG channel is used if it went the same way in this share of the deflections at rest.
_SAME_WAY = 0.8


@dataclass(frozen=True)
class _Test:
    """Weights on the rises of some channels, and the weighted sum above which fire is held."""

    columns: Indices
    weights: Floats
    limit_uv: float


@dataclass(frozen=True)
class BlinkOnset:
    """Tells from the newest second whether a blink may be beginning."""

    kernel: Floats
    """Gives each channel's rise, oldest sample first. It is blind to an offset and a drift."""
    tests: tuple[_Test, ...]
    """With the other channels, and for while one of them is unsound, without."""

    @classmethod
    def fit(
        cls, eeg: Eeg, data: TrainingData, montage: Montage, eyes: Eyes, sound: Indices
    ) -> "BlinkOnset":
        """Fit to a recording, whose `sound` channels may explain the EEG at the eyes."""
        kernel = _kernel(data.sfreq)
        deflected = eyes.deflected(eeg, surely=not eyes.blinks)
        near = round(HOLD_S * data.sfreq)
        calm = data.channels_usable & ~spread(deflected, near // 2, near)
        gains = _gains(eeg, kernel, montage, eyes)
        columns = np.array([*gains, *(at for at in sound if at not in eyes.limits_uv)], np.intp)
        moments = np.flatnonzero(calm)[:: max(1, round(0.01 * data.sfreq))]
        if not gains or len(moments) < _MIN_MOMENTS:
            return cls(kernel, ())
        rises = np.column_stack([_rises(eeg[:, at], kernel)[moments] for at in columns])
        known = np.isfinite(rises).all(axis=1)
        if known.sum() < _MIN_MOMENTS:
            return cls(kernel, ())
        own, others = np.hsplit(rises[known], [len(gains)])
        reference = data.reference[moments[known]]
        weights = np.array(list(gains.values())) / len(gains)
        at_eyes = own @ weights
        gram = others.T @ others
        shares = np.linalg.solve(
            gram + np.diag(_RIDGE * gram.diagonal() + 1e-9), others.T @ at_eyes
        )
        joint = _Test(
            columns, np.r_[weights, -shares], _limit_uv(at_eyes - others @ shares, reference)
        )
        alone = _Test(columns[: len(gains)], weights, _limit_uv(at_eyes, reference))
        return cls(kernel, (joint, alone))

    def test_for(self, unsound: NDArray[np.bool_]) -> _Test | None:
        """The best test that needs none of the unsound channels."""
        return next((test for test in self.tests if not unsound[test.columns].any()), None)

    def is_rising(self, test: _Test, window: Floats, *, surely: bool) -> bool:
        """Judge the newest sample of a window of all channels that is as long as the kernel."""
        rise_uv = self.kernel.dot(window).take(test.columns).dot(test.weights)
        return bool(rise_uv > test.limit_uv * (_SURE if surely else 1.0))


def _kernel(sfreq: float) -> Floats:
    ages = np.arange(round(PAST_S * sfreq))[::-1]

    def mean(span_s: tuple[float, float]) -> Floats:
        first = round(span_s[0] * sfreq)
        inside = (ages >= first) & (ages < max(first + 1, round(span_s[1] * sfreq)))
        return np.asarray(inside / inside.sum())

    rise = mean(_NEWEST_S) - mean(_BEFORE_S)
    drift = mean(_BEFORE_S) - mean(_LONG_BEFORE_S)
    return np.asarray(rise - drift * rise.dot(ages) / drift.dot(ages))


def _rises(samples: NDArray[np.floating], kernel: Floats) -> Floats:
    """A channel's rise at each sample. It is NaN wherever the kernel reaches a gap or the start."""
    missing = np.isnan(samples)
    filled = np.where(missing, 0.0, samples.astype(float))
    rises = signal.oaconvolve(filled, kernel[::-1])[: len(samples)]
    missing[0] = True
    rises[spread(missing, 0, len(kernel) - 1)] = np.nan
    return np.asarray(rises)


def _gains(eeg: Eeg, kernel: Floats, montage: Montage, eyes: Eyes) -> dict[int, float]:
    """The way in which a blink moves each channel at the eyes, where that is known.

    On the scalp it is upwards. For an EOG channel, only the blinks at rest can tell.
    """
    deflected = eyes.deflected(eeg, surely=True)
    during = spread(deflected, 0, len(kernel) // 2)
    starts = np.flatnonzero(during[1:] & ~during[:-1]) + 1
    gains = {}
    for column in eyes.limits_uv:
        if kind_by_name(montage.channels[column]) != "eog":
            gains[column] = 1.0
        elif eyes.blinks and len(starts):
            rises = _rises(eeg[:, column], kernel)[starts]
            for sign in (1.0, -1.0):
                if np.mean(sign * rises > eyes.limits_uv[column] / 2) >= _SAME_WAY:
                    gains[column] = sign
    return gains


def _limit_uv(rises_uv: Floats, reference: NDArray[np.complex128]) -> float:
    """The rise that few strong waves exceed, in the quarter of the cycle where most do."""
    strong = np.abs(reference) >= np.quantile(np.abs(reference), 1 - _STRONG_SHARE)
    quarters = np.round(np.angle(reference) / (np.pi / 2)) % 4
    groups = (rises_uv[strong & (quarters == each)] for each in np.unique(quarters[strong]))
    return max(_MIN_LIMIT_UV, *(float(np.quantile(each, 1 - _HELD_SHARE)) for each in groups))
