import itertools
import random

import pytest

from fectunnel.channels import WorstCase

TRIPLES = [(W, B, N) for W in range(2, 8) for B in range(1, W) for N in range(1, B + 1)]


def allowed(window, B, N):
    burst = window.strip(b"0")
    return window.count(b"1") <= N or (b"0" not in burst and len(burst) <= B)


def most_losses(W, B, N, length):
    """The most that any allowed sequence of this length loses, by dynamic programming."""
    best = {b"0" * (W - 1): 0}
    for _ in range(length):
        following = {}
        for (recent, count), step in itertools.product(best.items(), (b"0", b"1")):
            if allowed(window := recent + step, B, N):
                following[window[1:]] = max(following.get(window[1:], 0), count + int(step))
        best = following
    return max(best.values())


@pytest.mark.parametrize("shape", ["bursts", "scattered", "mixed"])
def test_every_window_is_allowed(shape):
    for W, B, N in [*TRIPLES, (41, 20, 4)]:
        steps = WorstCase(W, B, N, shape).pattern * 3
        assert all(allowed(steps[at : at + W], B, N) for at in range(len(steps))), (W, B, N)


def test_nothing_allowed_is_denser():
    periods = 12  # enough that one more loss in every period would outweigh the two ends
    for W, B, N in TRIPLES:
        model = WorstCase(W, B, N)
        assert model.loss_rate == B / (W + B - N)
        assert most_losses(W, B, N, periods * len(model.pattern)) <= (periods + 1) * B


@pytest.mark.parametrize(
    ("shape", "runs", "loss_rate"),
    [
        ("bursts", [(6, 6)] * 4, 6 / 12),
        ("scattered", [(3, 1)] * 4, 2 / 8),
        ("mixed", [(6, 6), (6, 1), (3, 1), (6, 6)], 8 / 23),
    ],
)
def test_shapes(shape, runs, loss_rate):
    model = WorstCase(8, 6, 2, shape)
    assert list(itertools.islice(model.runs(random.Random()), 4)) == runs
    assert model.loss_rate == loss_rate
