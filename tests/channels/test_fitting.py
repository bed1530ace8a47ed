"""A fit recovers the model that made a pattern."""

import pytest

from fectunnel.channels import Channel, GilbertElliott, Independent, parse_loss
from fectunnel.channels.fitting import burst_lengths, fit


def recording(model, steps):
    channel = Channel(model, seed=1)
    return bytes(b"01"[channel.drops(0)] for _ in range(steps))


@pytest.mark.parametrize(
    ("alpha", "beta", "eps"), [(0.005, 0.25, 0.01), (0.002, 0.1, 0.03), (0.03, 0.4, 0.05)]
)
def test_known_parameters_are_recovered(alpha, beta, eps):
    pattern = recording(GilbertElliott(alpha, beta, eps), 300_000)
    model = fit(pattern)
    assert (model.alpha, model.beta, model.eps) == pytest.approx((alpha, beta, eps), rel=0.15)
    assert model.loss_rate == pytest.approx(pattern.count(b"1") / len(pattern), rel=0.01)
    assert parse_loss(str(model)) == model


def test_bursts_alone_fit_with_next_to_no_scattered_loss():
    model = fit(recording(GilbertElliott(0.01, 0.3, 0), 200_000))
    assert (model.alpha, model.beta) == pytest.approx((0.01, 0.3), rel=0.1)
    assert model.eps < 0.001


@pytest.mark.parametrize("loss", [0.01, 0.3])
def test_independent_loss_is_not_taken_for_bursts(loss):
    model = fit(recording(Independent(loss), 100_000))
    assert isinstance(model, Independent)
    assert model.probability == pytest.approx(loss, rel=0.1)


@pytest.mark.parametrize(
    "pattern", [b"0", b"1", b"000", b"111", b"01", b"101", b"0010", b"0" * 99 + b"1" * 5000]
)
def test_extreme_patterns_keep_their_loss_rate(pattern):
    assert fit(pattern).loss_rate == pytest.approx(pattern.count(b"1") / len(pattern), rel=0.01)


def test_an_empty_pattern_is_refused():
    with pytest.raises(ValueError, match="no packets"):
        fit(b"")


def test_bursts_at_both_ends_count():
    assert burst_lengths(b"1101001110011") == {1: 1, 2: 2, 3: 1}
