"""The paper's worked examples as printed. The misprinted ones must be rejected."""

from fractions import Fraction

import numpy as np
import pytest

from fectunnel.codes.parameters import Code, parity_mask
from fectunnel.codes.theory import convolutional
from fectunnel.codes.theory.capacity import capacity, field_size_bound
from fectunnel.codes.theory.construct import success_probability
from fectunnel.codes.theory.fields import finite_field
from fectunnel.codes.theory.verify import failing_pattern

PRINTED = {
    Code(4, 3, 2): [[1, 1, 0], [0, 1, 1], [0, 1, 2]],
    Code(5, 3, 2): [[1, 2, 0], [0, 1, 3], [0, 2, 1], [1, 1, 1]],
    Code(7, 4, 2): [
        [1, 6, 0, 0],
        [0, 5, 5**2, 0],
        [0, 0, 4**2, 4**3],
        [0, 0, 3**2, 3**3],
        [1, 2, 2**2, 2**3],
        [1, 1, 1, 1],
    ],
    Code(5, 4, 3): [[1, 1, 3, 0], [1, 0, 2, 4], [1, 0, 1, 1]],
    Code(7, 6, 4): [
        [1, 4, 4**2, 4**3, 0, 0],
        [1, 3, 0, 3**3, 3**4, 0],
        [1, 2, 0, 0, 2**4, 2**5],
        [1, 1, 0, 0, 1, 1],
    ],
}


def printed(code, prime):
    return finite_field(prime)(np.array(PRINTED[code]) % prime)


@pytest.mark.parametrize("code", PRINTED, ids=str)
def test_the_examples_have_our_zero_pattern(code):
    assert np.array_equal(np.array(PRINTED[code]) != 0, parity_mask(code))


@pytest.mark.parametrize(
    ("name", "prime"), [("5,3,2", 41), ("7,4,2", 67), ("5,4,3", 47), ("7,6,4", 149)]
)
def test_the_examples_use_the_first_prime_above_the_bound(name, prime):
    between = range(field_size_bound(Code.parse(name)) + 1, prime + 1)
    assert [size for size in between if all(size % d for d in range(2, size))] == [prime]


@pytest.mark.parametrize(
    ("name", "prime"), [("4,3,2", 3), ("5,3,2", 41), ("5,4,3", 47), ("5,4,3", 5), ("7,6,4", 149)]
)
def test_examples_that_hold(name, prime):
    code = Code.parse(name)
    assert failing_pattern(code, printed(code, prime)) is None
    assert convolutional.is_optimal(code, printed(code, prime))


@pytest.mark.parametrize("prime", [67, 997])
def test_the_7_4_2_example_is_rejected(prime):
    code = Code(7, 4, 2)
    assert failing_pattern(code, printed(code, prime)) == (3, (3, 4, 5, 6))
    assert not convolutional.is_optimal(code, printed(code, prime))


def test_the_5_3_2_example_is_rejected_over_gf_5():
    # Its rows 1 and 2 are then proportional: 2 * (0, 1, 3) = (0, 2, 1).
    code = Code(5, 3, 2)
    assert failing_pattern(code, printed(code, 5)) == (1, (1, 2, 3))


def test_table_i_follows_from_the_generator_matrices():
    code = Code(4, 3, 2)
    generators = np.asarray(convolutional.generator_matrices(code, printed(code, 41)), dtype=int)
    s = np.random.default_rng(1).integers(41, size=(10, 3))
    x = {t: sum(s[t - age] @ G for age, G in enumerate(generators)) for t in range(4, 10)}
    i = 4
    assert list(x[i][:3]) == list(s[i])
    assert x[i + 3][3] == s[i][0]
    assert x[i + 4][4] == s[i][0] + s[i + 1][1] + s[i + 2][2]
    assert x[i + 5][5] == s[i + 1][1] + 2 * s[i + 2][2]


def test_the_printed_definition_of_span_is_one_short():
    code = Code(5, 3, 2)
    matrix = printed(code, 41)
    span = convolutional.column_span(code, matrix)
    assert convolutional.rate_bound(code.T, code.N + 1, span) == code.rate
    assert convolutional.rate_bound(code.T, code.N + 1, span - 1) > code.rate


@pytest.mark.parametrize(
    ("span", "distance", "claim", "holds"),
    [
        (8, 6, 0.8950, False),
        (8, 2, 0.8897, True),
        (7, 5, 0.8340, False),
        (7, 3, 0.8173, True),
        (6, 4, 0.7667, False),
        (5, 5, 0.7253, False),
    ],
)
def test_table_ii_over_gf_61(span, distance, claim, holds):
    measured = success_probability(Code(7, span - 1, distance - 1), 61, 1000, seed=1)
    assert abs(measured - claim) < 0.05 if holds else measured < claim - 0.1


@pytest.mark.parametrize(
    ("name", "claim", "holds"),
    [
        ("7,6,2", "1/2", True),
        ("7,7,1", "1/2", True),
        ("7,4,4", "1/2", True),
        ("11,10,2", "11/21", False),
        ("11,11,1", "12/22", False),
        ("11,6,6", "1/2", True),
    ],
)
def test_rates_printed_with_the_simulations(name, claim, holds):
    assert (capacity(Code.parse(name)) == Fraction(claim)) == holds
