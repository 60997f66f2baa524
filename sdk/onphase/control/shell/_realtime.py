"""Keeping garbage collection and other threads from delaying a decision, and timing decisions."""

import bisect
import contextlib
import functools
import gc
import importlib
import itertools
import math
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController

_BINS_PER_DECADE = 50


@contextlib.contextmanager
def realtime_interpreter() -> Iterator[None]:
    """Disable automatic garbage collection, and shorten the interval of thread switches."""
    interval = sys.getswitchinterval()
    was_enabled = gc.isenabled()
    gc.collect()
    gc.freeze()  # what exists now is never looked at again, which makes a collection short
    gc.disable()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
        gc.unfreeze()
        if was_enabled:
            gc.enable()


def one_numerical_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread. More would spin on a decision's core, and reorder sums."""
    limits: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limits


@functools.cache
def _thread_pools() -> Any:
    importlib.import_module("scipy.linalg")  # it has a BLAS of its own, which must be loaded
    return ThreadpoolController()


def collect_garbage() -> None:
    """Collect young garbage, if automatic collection is off. Call it when nothing is urgent."""
    if not gc.isenabled() and gc.get_count()[0] > 1000:
        gc.collect(1)


class Durations:
    """The distribution of many durations, to 5 % and in constant memory."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        """Add a duration."""
        self._bins[round(_BINS_PER_DECADE * math.log10(max(seconds, 1e-6)))] += 1

    def describe(self) -> dict[str, float] | None:
        """The count, the median, the 99th percentile and the largest."""
        if not self._bins:
            return None
        shares = {"median_s": 0.5, "p99_s": 0.99, "max_s": 1.0}
        return {"n": self._bins.total(), **{k: self._quantile(q) for k, q in shares.items()}}

    def _quantile(self, share: float) -> float:
        levels = sorted(self._bins)
        counts = list(itertools.accumulate(self._bins[level] for level in levels))
        level = levels[bisect.bisect_left(counts, share * counts[-1])]
        return float(f"{10 ** (level / _BINS_PER_DECADE):.3g}")
