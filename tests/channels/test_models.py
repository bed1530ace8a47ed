import itertools
import random

import pytest

from fectunnel.channels import Channel, Fritchman, GilbertElliott, Independent, NetemGilbertElliott


def sample(model, count=40_000):
    return list(itertools.islice(model.runs(random.Random(1)), count))


def chain_closed_forms(alpha, beta, eps, m):
    """Loss rate and mean burst. A burst starts when a loss follows an arrival."""
    good = (1 / alpha) / (1 / alpha + m / beta)
    loss_rate = good * eps + (1 - good)
    burst_starts = good * (1 - eps) * (alpha + (1 - alpha) * eps)
    return loss_rate, loss_rate / burst_starts


@pytest.mark.parametrize(
    ("model", "loss_rate", "mean_burst"),
    [
        (Independent(1e-6), 1e-6, 1),
        (Independent(0.05), 0.05, 1 / 0.95),
        (Independent(0.9), 0.9, 10),
        (GilbertElliott(0.01, 0.25, 0), 1 / 26, 4),
        (GilbertElliott(1, 1, 0), 0.5, 1),
        (GilbertElliott(1e-4, 0.6, 0.005), *chain_closed_forms(1e-4, 0.6, 0.005, 1)),
        (GilbertElliott(0.3, 0.4, 0.3), *chain_closed_forms(0.3, 0.4, 0.3, 1)),
        (Fritchman(0.01, 0.5, 0, 4), 8 / 108, 8),
        (Fritchman(3e-5, 0.6, 0.005, 3), *chain_closed_forms(3e-5, 0.6, 0.005, 3)),
        (Fritchman(0.1, 0.6, 0.2, 3), *chain_closed_forms(0.1, 0.6, 0.2, 3)),
    ],
    ids=str,
)
def test_loss_rate_and_mean_burst_match_closed_forms(model, loss_rate, mean_burst):
    runs = sample(model)
    arrived, lost = map(sum, zip(*runs, strict=True))
    assert model.loss_rate == pytest.approx(loss_rate)
    assert lost / (arrived + lost) == pytest.approx(loss_rate, rel=0.02)
    assert lost / len(runs) == pytest.approx(mean_burst, rel=0.02)


def test_a_fritchman_burst_passes_through_every_bad_state():
    bursts = [lost for _, lost in sample(Fritchman(0.01, 0.6, 0, 3))]
    assert min(bursts) == 3
    assert bursts.count(3) / len(bursts) == pytest.approx(0.6**3, rel=0.03)


@pytest.mark.parametrize(
    "model",
    [Independent(5e-324), GilbertElliott(5e-324, 5e-324, 0), GilbertElliott(0.5, 0.5, 1 - 1e-15)],
    ids=str,
)
def test_extreme_parameters_still_give_runs(model):
    assert all(arrived + lost > 0 for arrived, lost in sample(model, 5))


def steps_of(model, count):
    channel = Channel(model, 1)
    return "".join("1" if channel.drops(0.0) else "0" for _ in range(count))


@pytest.mark.parametrize(
    "parameters",
    [(0.05, 0.25, 1, 0), (0.1, 0.9, 1, 0), (0.1, 0.3, 0.7, 0.02), (0.5, 0.2, 0, 0.6)],
    ids=str,
)
def test_gemodel_matches_its_closed_forms(parameters):
    p, r, bad_loss, good_loss = parameters
    good, bad = r / (p + r), p / (p + r)
    loss_rate = good * good_loss + bad * bad_loss
    burst_starts = good * (1 - good_loss) * ((1 - p) * good_loss + p * bad_loss)
    burst_starts += bad * (1 - bad_loss) * (r * good_loss + (1 - r) * bad_loss)
    model = NetemGilbertElliott(*parameters)
    steps = steps_of(model, 200_000)
    assert model.loss_rate == pytest.approx(loss_rate)
    assert steps.count("1") / len(steps) == pytest.approx(loss_rate, rel=0.03)
    assert steps.count("1") / steps.count("01") == pytest.approx(loss_rate / burst_starts, rel=0.03)


def test_gemodel_starts_good_and_loses_before_it_moves():
    assert steps_of(NetemGilbertElliott(p=1, r=1), 4) == "0101"
    assert steps_of(NetemGilbertElliott(p=1, r=0), 4) == "0111"
