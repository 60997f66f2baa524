"""A Gaussian model with a logit link and random effects, by penalised quasi-likelihood.

The link is made linear at the current fit, the weighted linear mixed model is solved, and that is
repeated. The search is over the Cholesky factor of the random effects' covariance, in units of the
residuals', for which everything else has a closed form.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special, stats

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._result import Rows

_MOST_ROUNDS = 200
_SETTLED = 1e-6
_ROUNDS_OF_SEARCH = 12  # after these the variances stand, so that a flat optimum cannot wander


@dataclass(frozen=True)
class MixedFit:
    """Coefficients on the logit scale, with errors and degrees of freedom as R's nlme has them."""

    terms: tuple[str, ...]
    estimates: Floats
    covariance: Floats
    dfs: NDArray[np.int64]
    sd_person: float
    sd_slope: float | None
    sd_residual: float
    fixed: Floats
    """Each session's prediction for the typical person."""
    fitted: Floats
    """The same with the person's own effects."""

    def table(self) -> Rows:
        """A row for each term, with its 95 % interval and its test."""
        errors = np.sqrt(np.diag(self.covariance))
        margins = stats.t.ppf(0.975, self.dfs) * errors
        columns = {
            "estimate": self.estimates,
            "se": errors,
            "low": self.estimates - margins,
            "high": self.estimates + margins,
            "t": self.estimates / errors,
            "df": self.dfs,
            "p": 2 * stats.t.sf(np.abs(self.estimates / errors), self.dfs),
        }
        return [
            {"term": term} | {name: column[at].item() for name, column in columns.items()}
            for at, term in enumerate(self.terms)
        ]

    def predict(self, columns: Mapping[str, Floats]) -> Floats:
        """For the typical person, three rows: the prediction and its 95 % interval."""
        design = np.column_stack([columns[term] for term in self.terms])
        errors = np.sqrt(np.einsum("ni,ij,nj->n", design, self.covariance, design))
        margins = np.outer([0, -1, 1], stats.t.ppf(0.975, self.dfs.min()) * errors)
        return np.asarray(special.expit(design @ self.estimates + margins))


def fit_logit_link(
    response: ArrayLike,
    columns: Mapping[str, Floats],
    people: Sequence[Any],
    slope_terms: Sequence[str] = (),
) -> MixedFit:
    """Fit an intercept for each person by maximum likelihood, as R's `glmmPQL` does.

    With `slope_terms`, each person also has a slope in the first of them, and the likelihood is the
    restricted one. Those terms are then tested against the number of people, not of sessions.
    """
    y = np.asarray(response, float)
    design = np.column_stack(list(columns.values()))
    who = np.unique(np.asarray(people), return_inverse=True)[1]
    member = (who == np.arange(who.max() + 1)[:, None]).astype(float)
    means = member @ design / member.sum(axis=1, keepdims=True)
    within = np.abs(design - means[who]).max(axis=0) > 1e-9
    dfs = np.where(within, len(y) - len(member) - within.sum(), len(member) - (~within).sum())
    dfs[np.isin(list(columns), slope_terms)] = len(member) - len(slope_terms)
    if dfs.min() < 1 or np.linalg.matrix_rank(design) < len(columns):
        raise InputError(
            f"{len(y)} sessions of {len(member)} people cannot tell apart the terms "
            f"{', '.join(columns)}."
        )
    slopes = [stats.zscore(columns[name]) for name in slope_terms[:1]]
    random = np.column_stack([np.ones(len(y)), *slopes])
    factor = np.array([2.0, 0.0, 1.0] if slopes else [2.0])
    linear = special.logit(np.clip((y + y.mean()) / 2, 0.01, 0.99))
    for done in range(_MOST_ROUNDS):
        fitted = special.expit(linear)
        gain = np.maximum(fitted * (1 - fitted), 1e-6)
        model = _Linear(linear + (y - fitted) / gain, design, random, gain**2, member)
        if done < _ROUNDS_OF_SEARCH:
            factor = optimize.minimize(model.deviance, factor, jac="3-point", tol=1e-4).x
        estimates, information, squares, effects, _ = model.solve(factor)
        change = design @ estimates + (random * effects[who]).sum(axis=1) - linear
        linear += change
        if np.abs(change * gain).max() < _SETTLED:
            unbiased = squares / (len(y) - len(columns))
            sd = math.sqrt(unbiased if slopes else squares / len(y))
            spreads = sd * np.linalg.norm(model.lower(factor), axis=1)
            return MixedFit(
                tuple(columns),
                estimates,
                unbiased * np.linalg.inv(information),
                dfs,
                sd_person=float(spreads[0]),
                sd_slope=float(spreads[1] / columns[slope_terms[0]].std()) if slopes else None,
                sd_residual=sd,
                fixed=special.expit(design @ estimates),
                fitted=special.expit(linear),
            )
    raise InputError("The mixed model did not converge.")


class _Linear:
    """A weighted linear mixed model, reduced to its sums of products."""

    def __init__(
        self, response: Floats, design: Floats, random: Floats, weights: Floats, member: Floats
    ) -> None:
        both = np.column_stack([design, response])
        self._size = random.shape[1]
        self._is_restricted = self._size > 1
        self._df = len(response) - (design.shape[1] if self._is_restricted else 0)
        self._products = both.T @ (both * weights[:, None])
        own = (member * weights)[:, None, :] * random.T
        self._random = own @ random
        self._mixed = own @ both

    def lower(self, factor: Floats) -> Floats:
        """The Cholesky factor as a matrix."""
        lower = np.zeros((self._size, self._size))
        lower[np.tri(self._size, dtype=bool)] = factor
        return lower

    def solve(self, factor: Floats) -> tuple[Floats, Floats, float, Floats, Floats]:
        """Coefficients, their information, the sum of squares, people's effects and precisions."""
        lower = self.lower(factor)
        precisions = np.eye(self._size) + lower.T @ self._random @ lower
        mixed = lower.T @ self._mixed
        solved = np.linalg.solve(precisions, mixed)
        products = self._products - np.einsum("pri,prj->ij", mixed, solved)
        estimates = np.linalg.solve(products[:-1, :-1], products[:-1, -1]).astype(float)
        squares = max(float(products[-1, -1] - products[-1, :-1] @ estimates), 1e-12)
        effects = (solved[:, :, -1] - solved[:, :, :-1] @ estimates) @ lower.T
        return estimates, products[:-1, :-1], squares, effects, precisions

    def deviance(self, factor: Floats) -> float:
        _, information, squares, _, precisions = self.solve(factor)
        deviance = self._df * math.log(squares) + np.linalg.slogdet(precisions)[1].sum()
        return float(deviance + (np.linalg.slogdet(information)[1] if self._is_restricted else 0))
