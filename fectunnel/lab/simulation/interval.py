"""A 95% confidence interval for a loss rate, when losses come in clumps."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

_NORMAL_QUANTILE = 1.96
_FEWEST_BATCHES = 10
_MOST_BATCHES = 100
_SHORTEST_BATCH = 10_000


def batch_count(slots: int) -> int:
    return min(max(slots // _SHORTEST_BATCH, _FEWEST_BATCHES), _MOST_BATCHES)


def confidence_interval(batches: NDArray[np.int64], slots: int, clump: int) -> tuple[float, float]:
    """`batches` counts the losses in equal parts of the run, and their spread gives the variance.

    The bounds are those of a gamma distribution with that mean and variance. The upper one allows
    for one more failure than was seen, of at least `clump` slots, so it is useful at zero losses.
    """
    lost = int(batches.sum())
    variance = max(len(batches) * float(batches.var(ddof=1)), lost)
    freedom = len(batches) - 1
    quantile = _NORMAL_QUANTILE + 2.4 / freedom + 3 / freedom**2  # Student's t, within 0.01
    unseen = max(clump, variance / lost if lost else 0)
    low = _gamma_quantile(lost, variance, -quantile) if lost else 0.0
    high = _gamma_quantile(lost + unseen, variance + unseen**2, quantile)
    return max(low / slots, 0.0), min(high / slots, 1.0)


def _gamma_quantile(mean: float, variance: float, normal_quantile: float) -> float:
    """The Wilson-Hilferty approximation."""
    spread = variance / (9 * mean**2)
    return mean * (1 - spread + normal_quantile * sqrt(spread)) ** 3
