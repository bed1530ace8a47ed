from itertools import product

import numpy as np
import pytest

from fectunnel import _native as native
from fectunnel.codes.parameters import Code, parity_mask
from fectunnel.codes.theory import limits
from fectunnel.codes.theory.capacity import field_size_bound
from fectunnel.codes.theory.construct import random_matrix, search_matrix, success_probability
from fectunnel.codes.theory.erasures import maximal_patterns
from fectunnel.codes.theory.fields import finite_field
from fectunnel.codes.theory.verify import count_valid, failing_pattern

BOTH_FORMS = [Code(7, 4, 2), Code(7, 6, 4), Code(11, 10, 2), Code(7, 7, 1), Code(7, 4, 4)]


def codes_up_to(longest):
    triples = product(range(1, longest + 1), repeat=3)
    return [Code(T, B, N) for T, B, N in triples if T >= B >= N]


def is_ambiguous(code, matrix, symbol, erased):
    """Whether a message with this as its first non-zero symbol looks like zero at the deadline."""
    prime = type(matrix).order
    tails = product(range(prime), repeat=code.k - symbol - 1)
    messages = np.array([(*[0] * symbol, 1, *tail) for tail in tails])
    codewords = np.hstack([messages, messages @ np.asarray(matrix, dtype=int) % prime])
    seen = [at for at in range(min(code.n, symbol + code.T + 1)) if at not in erased]
    return not codewords[:, seen].any(axis=1).all()


@pytest.mark.parametrize("code", codes_up_to(4), ids=str)
def test_the_verifier_agrees_with_trying_every_message(code):
    field, rng = finite_field(3), np.random.default_rng(1)
    matrices = field([random_matrix(code, field, rng) for _ in range(12)])
    valid = 0
    for matrix in matrices:
        losing = [
            (symbol, erased)
            for symbol in range(code.k)
            for pattern in maximal_patterns(code.T + 1, code.B, code.N)
            if is_ambiguous(code, matrix, symbol, erased := tuple(symbol + at for at in pattern))
        ]
        assert failing_pattern(code, matrix) in (losing or [None])
        valid += not losing
    assert count_valid(code, matrices) == valid


def test_the_verifier_agrees_with_the_daemons_one():
    code, field, rng = Code(7, 6, 4), finite_field(256), np.random.default_rng(2)
    verdicts = set()
    for _ in range(40):
        matrix = random_matrix(code, field, rng)
        entries = np.asarray(matrix, dtype=np.uint8).tobytes()
        failures = (native.failing_pattern(entries, 7, 6, 4, row) for row in range(code.k))
        holds = not any(failures)
        assert (failing_pattern(code, matrix) is None) == holds
        verdicts.add(holds)
    assert verdicts == {True, False}


@pytest.mark.parametrize("order", [41, 997, 2**16])
@pytest.mark.parametrize("code", BOTH_FORMS, ids=str)
def test_the_search_finds_a_valid_matrix_in_the_papers_form(code, order):
    matrix = search_matrix(code, finite_field(order))
    assert type(matrix).order == order
    assert np.array_equal(np.asarray(matrix) != 0, parity_mask(code))
    assert failing_pattern(code, matrix) is None


def test_every_short_code_exists_above_the_field_size_bound():
    for code in codes_up_to(6):
        assert field_size_bound(code) < 149
        assert failing_pattern(code, search_matrix(code, finite_field(149))) is None


def test_the_search_restarts_in_a_field_too_small_for_cauchy_rows_and_repeats_by_seed():
    code, field = Code(5, 4, 3), finite_field(5)
    matrix = search_matrix(code, field, seed=3)
    assert failing_pattern(code, matrix) is None
    assert np.array_equal(matrix, search_matrix(code, field, seed=3))


def test_the_search_gives_up_in_a_field_too_small(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SEARCH_STEPS", 20_000_000)
    with pytest.raises(ValueError, match=r"GF\(3\): the field may be too small.* 150 elements"):
        search_matrix(Code(7, 4, 4), finite_field(3))


def test_a_code_with_too_many_patterns_is_refused():
    code, field = Code(60, 30, 15), finite_field(997)
    with pytest.raises(ValueError, match="too expensive"):
        search_matrix(code, field)
    with pytest.raises(ValueError, match="too expensive"):
        failing_pattern(code, field.Ones((code.k, code.B)))


def test_a_matrix_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(4, 3\), not \(3, 4\)"):
        failing_pattern(Code(5, 3, 2), finite_field(5).Ones((3, 4)))


def test_random_entries_cover_the_whole_field_inside_the_papers_form_only():
    code, rng = Code(7, 6, 4), np.random.default_rng(4)
    drawn = np.array([random_matrix(code, finite_field(5), rng) for _ in range(100)])
    assert np.array_equal(drawn.any(axis=0), parity_mask(code))
    assert set(drawn[:, 0, 0]) == {0, 1, 2, 3, 4}


def test_success_probability_matches_its_closed_form():
    # (7,7,1) has a diagonal matrix, which works when none of its 7 entries is zero.
    assert success_probability(Code(7, 7, 1), 5, 20_000, seed=5) == pytest.approx(0.8**7, abs=0.01)
