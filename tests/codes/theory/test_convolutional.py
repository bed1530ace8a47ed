from itertools import product

import numpy as np
import pytest

from fectunnel.codes.parameters import Code
from fectunnel.codes.theory import convolutional
from fectunnel.codes.theory.construct import random_matrix, search_matrix
from fectunnel.codes.theory.fields import finite_field
from fectunnel.codes.theory.verify import failing_pattern

TINY = [
    (Code(2, 1, 1), 3),
    (Code(2, 2, 1), 3),
    (Code(2, 2, 2), 5),
    (Code(3, 2, 1), 2),
    (Code(3, 2, 2), 3),
    (Code(3, 3, 2), 3),
    (Code(4, 3, 2), 2),
    (Code(4, 4, 3), 3),
]


def measures_by_definition(code, matrix):
    """Encodes every stream of T+1 sources whose first is not zero."""
    prime, slots = type(matrix).order, code.T + 1
    streams = np.indices([prime] * (slots * code.k)).reshape(slots * code.k, -1).T
    streams = streams[streams[:, : code.k].any(axis=1)]
    generator = np.asarray(convolutional.truncated_generator(code, matrix), dtype=int)
    is_used = (streams @ generator % prime).reshape(-1, slots, code.n).any(axis=2)
    first, last = is_used.argmax(axis=1), code.T - is_used[:, ::-1].argmax(axis=1)
    return is_used.sum(axis=1).min(), (last - first + 1).min()


def measures(code, matrix):
    return convolutional.column_distance(code, matrix), convolutional.column_span(code, matrix)


@pytest.mark.parametrize(("code", "order"), TINY, ids=str)
def test_distance_and_span_agree_with_brute_force(code, order):
    field, rng = finite_field(order), np.random.default_rng(1)
    in_form = [random_matrix(code, field, rng) for _ in range(6)]
    in_no_form = [field(rng.integers(order, size=(code.k, code.B))) for _ in range(6)]
    seen = set()
    for matrix in in_form + in_no_form:
        expected = measures_by_definition(code, matrix)
        assert measures(code, matrix) == expected
        seen.add(expected)
    assert len(seen) > 1


def test_a_matrix_is_optimal_exactly_when_it_has_no_failing_pattern():
    code, field = Code(3, 3, 2), finite_field(3)
    verdicts = set()
    for a, b, c, d in product(range(3), repeat=4):
        matrix = field([[a, b, 0], [c, 0, d]])
        verdict = convolutional.is_optimal(code, matrix)
        assert verdict == (failing_pattern(code, matrix) is None)
        verdicts.add(verdict)
    assert verdicts == {True, False}


@pytest.mark.parametrize("code", [Code(7, 6, 2), Code(7, 6, 4), Code(7, 7, 1), Code(7, 4, 4)])
def test_searched_codes_are_optimal_with_memory_t(code):
    matrix = search_matrix(code, finite_field(997))
    assert measures(code, matrix) == (code.N + 1, code.B + 1)
    assert convolutional.is_optimal(code, matrix)
    assert convolutional.generator_matrices(code, matrix).shape == (code.T + 1, code.k, code.n)


def test_a_distance_beyond_the_span_is_refused():
    with pytest.raises(ValueError, match="distance <= span"):
        convolutional.rate_bound(7, distance=5, span=4)
