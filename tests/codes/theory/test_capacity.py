from fractions import Fraction
from itertools import product
from math import comb

import pytest

from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.capacity import capacity, code_for_window, field_size_bound
from fectunnel.codes.theory.erasures import maximal_patterns, violating_window

CHANNELS = [(W, B, N) for W in range(1, 6) for B in range(1, W + 1) for N in range(1, B + 1)]


def is_allowed(window, B, N):
    return sum(window) <= N or (
        sum(window) <= B and "0" not in "".join(map(str, window)).strip("0")
    )


@pytest.mark.parametrize("window", [None, 8, 9, 1000])
def test_a_window_beyond_the_delay_changes_nothing(window):
    assert capacity(Code(7, 4, 2), window) == Fraction(6, 10)
    assert code_for_window(Code(7, 4, 2), window) == Code(7, 4, 2)


@pytest.mark.parametrize("W", [5, 6, 7])
def test_a_short_window_is_reached_by_a_shorter_code(W):
    assert capacity(Code(7, 4, 2), W) == Fraction(W - 2, W + 4 - 2)
    assert code_for_window(Code(7, 4, 2), W) == Code(W - 1, 4, 2)


def test_a_window_that_a_burst_fills_has_no_capacity():
    # The paper's (W-N)/(W+B-N) would give 1/3 for a channel that may erase everything.
    assert violating_window([1] * 50, 4, 4, 2) is None
    assert capacity(Code(7, 4, 2), 4) == 0
    with pytest.raises(ValueError, match="at least 5"):
        code_for_window(Code(7, 4, 2), 4)


def test_a_window_must_have_a_slot():
    with pytest.raises(ValueError, match="at least 1 slot"):
        capacity(Code(7, 4, 2), 0)


def test_field_size_bounds_of_the_papers_examples():
    codes = [Code(5, 3, 2), Code(7, 4, 2), Code(5, 4, 3), Code(7, 6, 4)]
    assert [field_size_bound(code) for code in codes] == [38, 66, 46, 146]


@pytest.mark.parametrize(("W", "B", "N"), CHANNELS)
def test_membership_agrees_with_looking_at_every_window(W, B, N):
    for erasures in product((0, 1), repeat=8):
        bad = [start for start in range(8) if not is_allowed(erasures[start : start + W], B, N)]
        assert violating_window(erasures, W, B, N) in (bad or [None])


@pytest.mark.parametrize(("W", "B", "N"), CHANNELS)
def test_maximal_patterns_are_allowed_and_cover_every_allowed_window(W, B, N):
    patterns = list(maximal_patterns(W, B, N))
    assert len(set(patterns)) == len(patterns) == comb(W, N) + (W - B + 1) * (B > N)
    for window in product((0, 1), repeat=W):
        erased = {slot for slot in range(W) if window[slot]}
        if is_allowed(window, B, N):
            assert any(erased <= set(pattern) for pattern in patterns)
    for pattern in patterns:
        assert is_allowed([int(slot in pattern) for slot in range(W)], B, N)


def test_an_impossible_channel_is_refused():
    with pytest.raises(ValueError, match="W >= B >= N >= 1"):
        violating_window([0], 5, 2, 3)
