"""Circular statistics of phase errors. Angles come in as radians and go out as degrees.

Errors have a row for each trigger. Where an error is not known exactly, its row holds values that
are equally likely.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def pooled(parts: Iterable[NDArray[np.float64]]) -> NDArray[np.float64]:
    """The rows of several tables of errors. An exact error fills its row."""
    tables = list(parts)
    width = max(table.shape[1] for table in tables)
    return np.concatenate([np.broadcast_to(table, (len(table), width)) for table in tables])


def describe_errors(errors: NDArray[np.float64]) -> dict[str, float]:
    """The count, the mean absolute error, the bias and the circular SD."""
    mean = complex(np.exp(1j * errors).mean())
    return {
        "n": len(errors),
        "mean_abs_error_deg": math.degrees(np.abs(errors).mean()),
        "bias_deg": math.degrees(np.angle(mean)),
        "circular_sd_deg": circular_sd_deg(abs(mean)),
    }


def circular_sd_deg(resultant: float) -> float:
    """The circular standard deviation that goes with a mean resultant length."""
    return math.degrees(math.sqrt(abs(2 * math.log(min(max(resultant, 1e-12), 1.0)))))


def rayleigh_p(angles: NDArray[np.float64]) -> float:
    """The chance of so much concentration, in any direction, from uniform angles (Zar's form)."""
    n = len(angles)
    resultant = n * abs(np.exp(1j * angles).mean())
    return min(1.0, math.exp(math.sqrt(1 + 4 * n + 4 * (n**2 - resultant**2)) - (1 + 2 * n)))


def v_test_p(errors: NDArray[np.float64]) -> float:
    """The chance of so much concentration around zero from uniform angles."""
    return 0.5 * math.erfc(np.cos(errors).mean() * math.sqrt(len(errors)))


def kuiper_p(angles: NDArray[np.float64]) -> float:
    """The chance of any departure from uniformity this large, with Stephens's correction."""
    n = len(angles)
    shares = np.sort(angles % (2 * np.pi)) / (2 * np.pi)
    gaps = np.arange(1, n + 1) / n - shares
    scaled = (gaps.max() - gaps.min() + 1 / n) * (math.sqrt(n) + 0.155 + 0.24 / math.sqrt(n))
    if scaled < 0.4:  # the series converges too slowly there, and its value is 1
        return 1.0
    terms = (np.arange(1, 50) * scaled) ** 2
    return float(min(1.0, 2 * np.sum((4 * terms - 1) * np.exp(-2 * terms))))
