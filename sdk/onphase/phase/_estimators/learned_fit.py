"""Fitting the learned filter: ridge regression whose penalties say what is known beforehand.

- The past half of the reference filter is known exactly, so only the rest is regressed.
- Old samples say less than new ones, so their penalty is larger.
- The other channels enter as the principal components of what they do not share with the target,
  with more freedom for the strong components. How much in all is cross-validated.
- A drift is penalised as if the training data had been full of it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from onphase._core.arrays import Floats
from onphase.phase._estimator import Indices, TrainingData
from onphase.phase._estimators.learned_features import Lags, apply_rows

_FOLDS = 5
_MAX_EXAMPLES = 6000
_MAX_COMPONENTS = 24
_PIECE = 256
# Penalties are in seconds of data at the band's power, and their times in cycles of the band.
_TARGET_PENALTY_S = 0.01
_TARGET_DECAY = 0.5
_CHANNEL_PENALTY_S = 11.0
_CHANNEL_DECAY = 0.85
_CHANNEL_FREEDOMS = (1.0, 0.1, 6.0)
_DRIFT_PER_S = 10.0
_TRENDS = 2
_DRIFT_PENALTY_S = 60.0
# The channels' penalty is chosen by the error at the first four knots, which are eight rows.
_JUDGED = 8


@dataclass(frozen=True)
class Filter:
    """Weights on raw samples. Rows are the real and imaginary parts for each knot in turn."""

    target: Floats
    channels: Floats | None = None


@dataclass(frozen=True)
class Fit:
    """A filter fitted to all the data, and one without each fold."""

    whole: Filter
    without: list[Filter]


@dataclass(frozen=True)
class _Ridge:
    features: Floats
    wanted: Floats
    folds: list[slice]
    seconds_each: float

    def solve(self, penalty: Floats, pull: Floats, grams: list[Floats]) -> list[Floats]:
        """Coefficients from all folds, and then from all but each one."""
        moments = [self.features[f].T @ self.wanted[f] * self.seconds_each for f in self.folds]
        gram = sum(grams) + penalty
        moment = sum(moments) + pull
        pairs = [
            (gram, moment),
            *((gram - g, moment - m) for g, m in zip(grams, moments, strict=True)),
        ]
        # It is symmetric, and its transpose is in the order that LAPACK takes without a copy.
        return [
            linalg.cho_solve(
                linalg.cho_factor(left.T, lower=True, overwrite_a=True, check_finite=False),
                right,
                check_finite=False,
            )
            for left, right in pairs
        ]

    def grams(self) -> list[Floats]:
        return [self.features[f].T @ self.features[f] * self.seconds_each for f in self.folds]

    def held_out_loss(self, solutions: list[Floats]) -> float:
        return sum(
            float(((self.wanted[f, :_JUDGED] - self.features[f] @ w[:, :_JUDGED]) ** 2).sum())
            for f, w in zip(self.folds, solutions[1:], strict=True)
        )


class Regression:
    """The fits for one recording. `steps` are the horizons in samples."""

    def __init__(self, data: TrainingData, long: Lags, short: Lags, steps: Indices) -> None:
        self._data = data
        self._short = short
        self._steps = steps
        self._cycle_s = 2 / sum(data.band_hz)
        self._spacing_s = max(0.2 * self._cycle_s, data.usable.sum() / data.sfreq / _MAX_EXAMPLES)
        self._spacing_s = max(1, round(self._spacing_s * data.sfreq)) / data.sfreq
        ends = data.instants(self._spacing_s)
        self.fold_starts: list[int] = [int(part[0]) for part in np.array_split(ends, _FOLDS)[1:]]
        self._power = float(np.mean(np.abs(data.reference[ends]) ** 2))
        self._known = long.reference_rows(data.band_hz, steps)
        self._rows, ages_s = long.triangles(round(64 * max(1, 0.1 / self._cycle_s) ** 0.5), 2.2)
        # Slow shapes over the whole window, as free as the newest samples, can cancel a drift.
        self._rows = np.vstack([self._rows, long.trends(_TRENDS)])
        ages_s = np.pad(ages_s, (0, _TRENDS))
        decay_s = _TARGET_DECAY * max(self._cycle_s, 0.1)
        drift = self._rows @ long.times_s
        self._drift_weight = _DRIFT_PENALTY_S * _DRIFT_PER_S**2 * self._power
        self._penalty = np.diag(self._power * _TARGET_PENALTY_S * np.exp(ages_s / decay_s))
        self._penalty += self._drift_weight * np.outer(drift, drift)
        self._pull = -self._drift_weight * np.outer(drift, self._known @ long.times_s)

    def alone(self) -> Fit:
        """From the target only."""
        ridge = self._ridge(self._data.instants(self._spacing_s))
        solutions = ridge.solve(self._penalty, self._pull, ridge.grams())
        whole, *without = (Filter(self._known + each.T @ self._rows) for each in solutions)
        return Fit(whole, without)

    def with_channels(self) -> Fit:
        """From the target and all channels."""
        data = self._data
        short = self._short
        ends = data.instants(self._spacing_s, with_channels=True)
        rows, ages_s = short.triangles(14, 1.5)
        shared, axes, strengths = self._components(ends)
        ridge = self._ridge(ends, len(rows) * len(strengths))
        # In pieces, since all the channels' features at once would set the run's peak of memory.
        for first in range(0, len(ends), _PIECE):
            piece = ends[first : first + _PIECE]
            own = apply_rows(rows, data.channels, piece) @ axes
            own -= apply_rows(rows, data.target, piece)[:, :, None] * (shared @ axes)
            ridge.features[first : first + _PIECE, len(self._rows) :] = own.reshape(len(piece), -1)

        by_age = self._power * _CHANNEL_PENALTY_S * np.exp(ages_s / _CHANNEL_DECAY / self._cycle_s)
        prior = np.diag(np.outer(by_age, strengths.mean() / strengths).ravel())
        drift = rows @ short.times_s
        steady = np.kron(self._drift_weight * np.outer(drift, drift), np.eye(len(strengths)))
        pull = np.pad(self._pull, ((0, len(prior)), (0, 0)))
        grams = ridge.grams()
        candidates = [
            ridge.solve(linalg.block_diag(self._penalty, prior / freedom + steady), pull, grams)
            for freedom in _CHANNEL_FREEDOMS
        ]
        losses = np.array([ridge.held_out_loss(each) for each in candidates])
        losses[0] *= 0.995  # the first candidate wins unless another is clearly better

        def expand(solution: Floats) -> Filter:
            target = self._known + solution[: len(self._rows)].T @ self._rows
            parts = solution[len(self._rows) :].T.reshape(len(target), len(rows), -1)
            channels = rows.T @ (parts @ axes.T)
            target[:, -short.size :] -= channels @ shared
            return Filter(target, channels.reshape(len(target), -1))

        whole, *without = map(expand, candidates[int(losses.argmin())])
        return Fit(whole, without)

    def _ridge(self, ends: Indices, more: int = 0) -> _Ridge:
        """The regression on the target's features, with empty columns for `more` features."""
        data = self._data
        both = apply_rows(np.vstack([self._rows, self._known]), data.target, ends)
        features, known = np.hsplit(both, [len(self._rows)])
        ahead = np.minimum(ends[:, None] + self._steps, len(data.reference) - 1)
        edges = [0, *np.searchsorted(ends, self.fold_starts).tolist(), len(ends)]
        return _Ridge(
            features=np.pad(features, ((0, 0), (0, more))),
            wanted=data.reference[ahead].view(np.float64) - known,
            folds=[slice(*pair) for pair in itertools.pairwise(edges)],
            seconds_each=self._spacing_s,
        )

    def _components(self, ends: Indices) -> tuple[Floats, Floats, Floats]:
        """The target's share in each channel; the axes and strengths of the rest, in the band."""
        data = self._data
        wavelets = self._short.wavelets(1 / self._cycle_s)
        target = apply_rows(wavelets, data.target, ends[::3]).ravel()
        channels = apply_rows(wavelets, data.channels, ends[::3]).reshape(len(target), -1)
        shared = target @ channels / (target @ target)
        rest = channels - np.outer(target, shared)
        variances, axes = np.linalg.eigh(2 * rest.T @ rest / len(rest))
        variances = variances[-_MAX_COMPONENTS:]
        axes = axes[:, -_MAX_COMPONENTS:]
        # The floor keeps bridged electrodes from getting huge weights of opposite sign.
        strengths = np.sqrt(np.maximum(variances, 0) / self._power + 1e-3)
        return shared, axes / strengths, strengths
