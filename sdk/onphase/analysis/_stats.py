"""Statistics over a cohort. Tests are two-sided, and give NaN where the data allow none."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from onphase._core.arrays import Floats
from onphase.analysis._result import Rows

_MOST_FOR_EXACT_SPEARMAN = 9
_MOST_FOR_EXACT_RANKS = 50


def _complete_pairs(first: ArrayLike, second: ArrayLike) -> tuple[Floats, Floats]:
    x = np.asarray(first, float)
    y = np.asarray(second, float)
    both = np.isfinite(x) & np.isfinite(y)
    return x[both], y[both]


def _varies(values: Floats) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis, and its standard error."""
    mean = values.mean(axis=0)
    return mean, stats.sem(values) if len(values) > 1 else np.full_like(mean, np.nan)


def paired_t(before: ArrayLike, after: ArrayLike) -> dict[str, float]:
    """`n`, both means, the mean `change` with its 95 % interval, `t` and `p`."""
    x, y = _complete_pairs(before, after)
    means = [float(each.mean()) if len(each) else math.nan for each in (x, y, y - x)]
    found = {"n": len(x), **dict(zip(("before", "after", "change"), means, strict=True))}
    if not _varies(y - x):
        return found | dict.fromkeys(("change_low", "change_high", "t", "p"), math.nan)
    test = stats.ttest_rel(y, x)
    low, high = map(float, test.confidence_interval())
    t = float(test.statistic)
    p = float(test.pvalue)
    return found | {"change_low": low, "change_high": high, "t": t, "p": p}


def signed_rank_p(changes: ArrayLike) -> float:
    """Wilcoxon's test that changes are centred on zero. Zeros are dropped."""
    values = np.asarray(changes, float)
    values = values[np.isfinite(values) & (values != 0)]
    return float(stats.wilcoxon(values).pvalue) if len(values) > 1 else math.nan


def rank_sum_p(first: Sequence[float], second: Sequence[float]) -> float:
    """Wilcoxon's test that two groups are alike: exact for up to 50 values without ties."""
    pooled = np.array([*first, *second], float)
    if not (len(first) and len(second) and _varies(pooled)):
        return math.nan
    exact = len(np.unique(pooled)) == len(pooled) <= _MOST_FOR_EXACT_RANKS
    return float(stats.mannwhitneyu(first, second, method="exact" if exact else "auto").pvalue)


def pearson(first: ArrayLike, second: ArrayLike) -> dict[str, float]:
    """`n`, `r` and `p`, over the pairs that are complete."""
    x, y = _complete_pairs(first, second)
    if len(x) < 3 or not (_varies(x) and _varies(y)):
        return {"n": len(x), "r": math.nan, "p": math.nan}
    test = stats.pearsonr(x, y)
    return {"n": len(x), "r": float(test.statistic), "p": float(test.pvalue)}


def spearman(first: ArrayLike, second: ArrayLike) -> dict[str, float]:
    """`n`, `rho` and `p`: exact up to 9 pairs, then by AS 89, or by Student's t if ranks tie."""
    x, y = map(stats.rankdata, _complete_pairs(first, second))
    linear = pearson(x, y)
    n = len(x)
    rho = linear["r"]
    p = linear["p"]
    if math.isfinite(rho) and n <= _MOST_FOR_EXACT_SPEARMAN:
        centred = x - x.mean()
        p = float(np.mean(np.abs(centred[_orders(n)] @ y) >= abs(centred @ y) - 1e-9))
    elif math.isfinite(rho) and len({*x}) == len({*y}) == n:
        p = spearman_p(rho, n)
    return {"n": n, "rho": rho, "p": p}


def _orders(count: int) -> np.ndarray:
    """Every permutation of `range(count)`, one to a row."""
    orders = np.zeros((1, 0), np.int8)
    for new in range(count):
        orders = np.concatenate([np.insert(orders, at, new, axis=1) for at in range(new + 1)])
    return orders


def spearman_p(rho: float, n: int) -> float:
    """The Edgeworth series of Best and Roberts (1975, algorithm AS 89), for ranks without ties."""
    # The sum of squared rank differences is even, so the correction for continuity is 1.
    x = (abs(rho) - 6 / (n**3 - n)) * math.sqrt(n - 1)
    y = x * x
    b = 1 / n
    inner = 0.0072 - 0.0831 * b + y * b * (0.0131 - 0.00046 * y)
    middle = -0.0758 + b * (0.1033 + 0.3932 * b) - y * b * (0.0879 + 0.0151 * b - y * inner)
    series = x * b * (0.2274 + b * (0.2531 + 0.1745 * b) + y * middle)
    tail = series * math.exp(-y / 2) + float(stats.norm.sf(x))
    if tail <= 0:  # far out the series dips under zero
        t = abs(rho) * math.sqrt((n - 2) / max(1 - rho**2, 1e-300))
        tail = max(float(stats.t.sf(t, n - 2)), math.exp(-math.lgamma(n + 1)))
    return min(1.0, 2 * tail)


def permutation_p(observed: float, null: ArrayLike) -> float:
    """The share of the null at least this large, with the observation counted among it."""
    values = np.asarray(null, float)
    return float((1 + np.sum(values >= observed)) / (1 + values.size))


def adjust(rows: Rows, column: str = "p") -> Rows:
    """Add Benjamini and Hochberg's `p_adjusted` to rows that form one family of tests."""
    p = np.array([row[column] for row in rows], float)
    tested = np.isfinite(p)
    if tested.any():
        p[tested] = stats.false_discovery_control(p[tested])
    return [row | {"p_adjusted": float(value)} for row, value in zip(rows, p, strict=True)]


def withheld(rows: Rows, which: Iterable[bool]) -> Rows:
    """The rows, with no p value in those that are not to be tested."""
    return [row | {"p": math.nan} if out else row for row, out in zip(rows, which, strict=True)]


def repeated_anova(values: Floats, factors: tuple[str, str]) -> Rows:
    """Both effects and their interaction, for values shaped (people, first factor, second).

    `p_corrected` is Greenhouse and Geisser's.
    """
    people, *levels = values.shape
    means = [np.full((1, count), count**-0.5) for count in levels]
    contrasts = [np.linalg.svd(mean)[2][1:] for mean in means]
    effects = {
        factors[0]: np.kron(contrasts[0], means[1]),
        factors[1]: np.kron(means[0], contrasts[1]),
        " × ".join(factors): np.kron(contrasts[0], contrasts[1]),
    }
    rows: Rows = []
    for effect, contrast in effects.items():
        if not len(contrast) or people < 2:
            continue
        scores = values.reshape(people, -1) @ contrast.T
        spread = np.atleast_2d(np.cov(scores, rowvar=False))
        df = len(contrast), len(contrast) * (people - 1)
        f = epsilon = math.nan
        if np.trace(spread) > 1e-18 * np.mean(values**2):
            f = float(people * np.sum(scores.mean(axis=0) ** 2) / np.trace(spread))
            epsilon = float(np.trace(spread) ** 2 / (df[0] * np.sum(spread**2)))
        p, corrected = (float(stats.f.sf(f, e * df[0], e * df[1])) for e in (1, epsilon))
        test = {"f": f, "df1": df[0], "df2": df[1], "p": p}
        rows.append({"effect": effect, **test, "epsilon": epsilon, "p_corrected": corrected})
    return rows
