"""How well the sparse classifier does on people whom it has not seen, and whether by chance.

The cross-validation is nested. A round splits the people into folds, and each fold is scored by a
model that was trained without it. Its C is the one with the least loss on the round's other folds,
each left out along with it. The p value repeats all of this on shuffled labels.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import rankdata

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._classify.svm_path import svm_margins
from onphase.analysis._result import Progress
from onphase.analysis._surrogates import share_at_least

_Mask = NDArray[np.bool_]

COSTS = np.logspace(-1, 2, 30)
_BATCH_VALUES = 160_000  # small enough for the solver's state to stay in the processor's cache
_LEAST_PEOPLE = 4
_ZERO = 1e-9


@dataclass(frozen=True)
class Classification:
    """A linear classifier trained on all recordings, and how it fared in validation."""

    weights: Floats
    """A recording's score is `features @ weights + intercept`; above zero is the positive class."""
    intercept: float
    """Added to each score."""
    cost: float
    """The SVM's C that was chosen. A smaller one gives fewer weights."""
    accuracy: float
    """The mean of sensitivity and specificity, on recordings that were left out."""
    sensitivity: float
    """The share of positive recordings that were classed as positive."""
    specificity: float
    """The share of negative recordings that were classed as negative."""
    auc: float
    """The area under the ROC curve."""
    scores: Floats
    """Each recording's mean score when it was left out."""
    accuracy_by_cost: Floats
    """The accuracy at each of the 30 values of C. Its maximum is biased upwards."""
    null: Floats
    """The accuracy under each permutation of the labels."""
    p: float
    """The share of permutations, the true labels included, that reach this accuracy."""
    p_by_cost: Floats
    """The same for each of `accuracy_by_cost`, without a correction for the 30 values."""


def validate_classifier(
    features: ArrayLike,
    labels: ArrayLike,
    people: Sequence[str] | None = None,
    *,
    permutations: int = 1000,
    rounds: int = 3,
    paper: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> Classification:
    """Train an L1 squared-hinge SVM, and validate it on people whom it has not seen.

    Args:
        features: Shaped (recordings, features).
        labels: For each recording, whether it is of the positive class.
        people: Whose each recording is. By default each is another person's.
        permutations: How often the labels are shuffled, for the p value.
        rounds: Each round leaves everyone out, two at a time, and pairs them differently.
        paper: Whether to follow Zandvakili 2020: C is chosen on the test folds, people are ignored,
            and AUC, sensitivity and specificity come from the training data.
        seed: Fixes the permutations.
        progress: Is called with the permutations done and their number.

    Raises:
        InputError: The shapes differ, a feature is missing, or a class has under four people.
    """
    x = np.asarray(features, np.float64)
    y = np.asarray(labels, bool)
    names = np.arange(len(y)) if people is None or paper else np.asarray(people)
    _check(x, y, names)
    members = names == np.unique(names)[:, None]
    design = _Design(x, members, len(y) if paper else rounds, paper)
    outcome = design.validate(y)
    weights, intercept = _fit(x, y, outcome.cost_index, paper)

    random = np.random.default_rng(seed)
    null = np.empty(permutations)
    reached = np.ones(len(COSTS))
    for at in range(permutations):
        shuffled = design.validate(_permute(y, members, random))
        null[at] = shuffled.by_cost[outcome.cost_index] if paper else shuffled.accuracy
        reached += shuffled.by_cost >= outcome.by_cost - _ZERO
        if progress:
            progress(at + 1, permutations)

    fitted = x @ weights + intercept
    hits = _hits(np.where(y, fitted, -fitted)) if paper else outcome.hits
    ranks = rankdata(fitted if paper else outcome.scores)
    return Classification(
        weights=weights,
        intercept=intercept,
        cost=float(COSTS[outcome.cost_index]),
        accuracy=outcome.accuracy,
        sensitivity=float(hits[y].mean()),
        specificity=float(hits[~y].mean()),
        auc=float((ranks[y].mean() - (y.sum() + 1) / 2) / (~y).sum()),
        scores=outcome.scores,
        accuracy_by_cost=outcome.by_cost,
        null=null,
        p=float(share_at_least(np.append(null, outcome.accuracy), np.array(outcome.accuracy))),
        p_by_cost=reached / (permutations + 1),
    )


def _check(x: Floats, y: _Mask, names: NDArray[np.generic]) -> None:
    if x.ndim != 2 or not x.size or not len(x) == len(y) == len(names):
        raise InputError(
            f"Features of shape {x.shape} do not go with {len(y)} labels and {len(names)} people.",
            "Give one row of features, one label and one person for each recording.",
        )
    if not np.isfinite(x).all():
        raise InputError(f"Row {np.argmin(np.isfinite(x).all(axis=1))} has a missing feature.")
    fewest = min(len(np.unique(names[y])), len(np.unique(names[~y])))
    if fewest < _LEAST_PEOPLE:
        raise InputError(
            f"One class has only {fewest} people; validation needs {_LEAST_PEOPLE} in each."
        )


@dataclass(frozen=True)
class _Outcome:
    accuracy: float
    hits: Floats
    scores: Floats
    by_cost: Floats
    cost_index: int


@dataclass(frozen=True)
class _Design:
    features: Floats
    members: _Mask
    """(people, recordings)."""
    rounds: int
    paper: bool

    def validate(self, y: _Mask) -> _Outcome:
        rounds = _rounds(y, self.members, self.rounds)
        folds = np.concatenate(rounds)
        margins = self._margins(y, folds)
        share = folds / folds.sum(axis=0)  # so that each recording counts once
        balance = np.where(y, 0.5 / y.sum(), 0.5 / (~y).sum())
        by_cost = np.einsum("fcr,fr->c", _hits(margins), share * balance)
        if self.paper:
            best = int(np.argmax(by_cost.round(9)))
            chosen = np.full(len(folds), best)
        else:
            best = int(np.argmin(np.einsum("fcr,fr->c", _loss(margins), share * balance)))
            chosen = np.concatenate([self._inner_choice(y, each) for each in rounds])
        reached = margins[np.arange(len(folds)), chosen]
        hits = (_hits(reached) * share).sum(axis=0)
        scores = np.where(y, 1, -1) * (reached * share).sum(axis=0)
        return _Outcome(round(float(hits @ balance), 12), hits, scores, by_cost, best)

    def _inner_choice(self, y: _Mask, folds: _Mask) -> NDArray[np.intp]:
        """For each fold, the best C when each of the others is left out along with it."""
        first, second = np.triu_indices(len(folds), 1)
        loss = _loss(self._margins(y, folds[first] | folds[second]))
        totals = np.zeros((len(folds), len(COSTS)))
        # One fit without two folds serves as an inner fold of both.
        for outer, inner in ((first, second), (second, first)):
            np.add.at(totals, outer, np.einsum("fcr,fr->fc", loss, folds[inner] & ~folds[outer]))
        return np.asarray(totals.argmin(axis=1))

    def _margins(self, y: _Mask, left_out: _Mask) -> Floats:
        signs = np.where(y, 1.0, -1.0)[:, None]
        parts = []
        for training in np.array_split(
            ~left_out, min(len(left_out), 1 + len(left_out) * self.features.size // _BATCH_VALUES)
        ):
            if self.paper:
                rows = np.tile(self.features, (len(training), 1, 1))
            else:
                rows = _standardised(self.features, *_moments(self.features, training))
            parts.append(svm_margins(signs * rows, training, COSTS))
        return np.concatenate(parts)


def _loss(margins: Floats) -> Floats:
    return np.maximum(1 - margins, 0) ** 2


def _hits(margins: Floats) -> Floats:
    """Score 1 for a correct class, 0 for a wrong one, and 0.5 for a model without weights."""
    return np.asarray(0.5 + 0.5 * (margins > _ZERO) - 0.5 * (margins < -_ZERO))


def _moments(x: Floats, training: _Mask) -> tuple[Floats, Floats]:
    """Each training set's mean and SD, as (sets, 1, features)."""
    share = (training / training.sum(axis=1, keepdims=True))[:, None, :]
    mean = share @ x
    sd = np.sqrt(share @ (x - mean) ** 2)
    return mean, np.where(sd > _ZERO * np.abs(mean), sd, np.inf)


def _standardised(x: Floats, mean: Floats, sd: Floats) -> Floats:
    """With a last feature of ones, whose weight is the intercept, as in LIBLINEAR."""
    return np.concatenate([(x - mean) / sd, np.ones((len(mean), len(x), 1))], axis=2)


def _fit(x: Floats, y: _Mask, cost_index: int, paper: bool) -> tuple[Floats, float]:
    """The weights and intercept from all recordings, in the features' own units."""
    mean, sd = _moments(x, np.ones((1, len(y)), bool))
    rows = np.where(y, 1, -1)[:, None] * (x if paper else _standardised(x, mean, sd)[0])
    # The margin of a unit vector that takes no part in training is that feature's weight.
    probed = np.vstack([rows, np.eye(rows.shape[1])])
    training = np.arange(len(probed)) < len(y)
    found = svm_margins(probed[None], training[None], COSTS[[cost_index]])[0, 0, len(y) :]
    found[np.abs(found) < _ZERO] = 0
    if paper:
        return found, 0.0
    weights = found[:-1] / sd[0, 0]
    return weights, float(found[-1] - weights @ mean[0, 0])


def _kinds(y: _Mask, members: _Mask) -> tuple[_Mask, _Mask, _Mask]:
    """The people with both labels, with the positive one alone, and with the negative one."""
    positive = (members & y).any(axis=1)
    negative = (members & ~y).any(axis=1)
    return members[positive & negative], members[~negative], members[~positive]


def _rounds(y: _Mask, members: _Mask, count: int) -> list[_Mask]:
    """Each round's (folds, recordings). A fold is one person of each class, or one who is both."""
    both, *single = _kinds(y, members)
    few, many = sorted(single, key=len)
    if not len(few):
        return [np.vstack([both, many])]
    partners = (np.arange(len(many)) + shift for shift in range(len(few)))
    return [
        np.vstack([both, many | few[partner % len(few)]])
        for partner in itertools.islice(partners, count)
    ]


def _permute(y: _Mask, members: _Mask, random: np.random.Generator) -> _Mask:
    """Swap labels within those who have both, and shuffle them between the others."""
    both, positive, negative = _kinds(y, members)
    swapped = both[random.random(len(both)) < 0.5].any(axis=0)
    now_positive = random.permutation(np.vstack([positive, negative]))[: len(positive)]
    return np.asarray(np.where(both.any(axis=0), y ^ swapped, now_positive.any(axis=0)))
