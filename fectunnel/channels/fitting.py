"""Finds the Gilbert-Elliott model behind a recorded pattern of loss.

The bad state loses everything, so each arrival shows the link to be in the good state. The runs
of loss between arrivals are then independent, and their lengths are all that a fit needs.
"""

from collections import Counter
from math import exp, inf, log, sqrt

from fectunnel.channels.models import GilbertElliott, Independent
from fectunnel.channels.periodic import ARRIVED, LOST

# Gain in log-likelihood that two more parameters reach by chance once in a hundred fits
_SIGNIFICANT = 4.6
# The shares of bursts that the bad state might start, from 1e-5 to 1 - 1e-5
_BAD_SHARES = [1 / (1 + exp(-step / 50)) for step in range(-575, 576)]


def burst_lengths(pattern: bytes) -> Counter[int]:
    """Count the runs of lost steps by their length."""
    return Counter(map(len, pattern.replace(ARRIVED, b" ").split()))


def fit(pattern: bytes) -> GilbertElliott | Independent:
    """Return the likeliest model that has the pattern's loss rate and mean burst length.

    It is `Independent` unless the losses are clearly more bunched than chance would make them.
    """
    if not pattern:
        raise ValueError("there are no packets to fit a model to")
    lost, arrived = pattern.count(LOST), pattern.count(ARRIVED)
    loss_rate = lost / len(pattern)
    runs = burst_lengths(pattern)
    independent = Independent(_rounded(loss_rate))
    if not 0 < runs.total() < arrived:
        return independent
    start_rate = runs.total() / arrived
    runs[0] = arrived - runs.total()
    best, best_score = None, lost * log(loss_rate) + arrived * log(1 - loss_rate) + _SIGNIFICANT
    for share in _BAD_SHARES:
        alpha = share * start_rate
        eps = (start_rate - alpha) / (1 - alpha)
        beta = alpha * (1 - loss_rate) / (loss_rate - eps) if loss_rate > eps else inf
        if beta < 1 and (score := _log_likelihood(runs, alpha, beta, eps)) > best_score:
            best, best_score = (alpha, beta, eps), score
    return GilbertElliott(*map(_rounded, best)) if best else independent


def _log_likelihood(runs: Counter[int], alpha: float, beta: float, eps: float) -> float:
    """A run's length is a mix of two geometric laws, whose ratios are the eigenvalues of the
    matrix that takes the link from one lost step to the next."""
    stay_good, stay_bad = (1 - alpha) * eps, 1 - beta
    spread = sqrt((stay_good - stay_bad) ** 2 + 4 * alpha * beta * eps)
    slow, fast = (stay_good + stay_bad + spread) / 2, (stay_good + stay_bad - spread) / 2
    none_lost = (1 - alpha) * (1 - eps)
    one_lost = stay_good * none_lost + alpha * beta * (1 - eps)
    slow_weight = (one_lost - fast * none_lost) / spread
    total = 0.0
    for length, count in runs.items():
        weight = slow_weight + (none_lost - slow_weight) * (fast / slow) ** length
        if weight <= 0:
            return -inf
        total += count * (length * log(slow) + log(weight))
    return total


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
