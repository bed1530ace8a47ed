"""The convolutional code that a block code [I | P] becomes when laid along diagonals.

Diagonals are independent, so the lightest and the shortest codeword each lie on a single one. That
makes both measures questions about the block code: how few erasures, or how short a burst, can
lose a symbol.
"""

from fractions import Fraction

import numpy as np
from galois import FieldArray

from fectunnel.codes.parameters import Code
from fectunnel.codes.theory import verify
from fectunnel.codes.theory.limits import check_affordable


def generator_matrices(code: Code, matrix: FieldArray) -> FieldArray:
    """G_0 to G_m, each k x n: slot t sends the sum of source[t - l] @ G_l.

    The memory m is T for a matrix in the paper's form, and up to n-1 for any other.
    """
    verify.check_matrix(code, matrix)
    block = np.hstack([np.eye(code.k, dtype=matrix.dtype), np.asarray(matrix)])
    rows, columns = np.nonzero(block)
    delays = columns - rows
    generators = np.zeros((max(code.T, delays.max()) + 1, code.k, code.n), dtype=matrix.dtype)
    generators[delays, rows, columns] = block[rows, columns]
    return type(matrix)(generators)


def truncated_generator(code: Code, matrix: FieldArray) -> FieldArray:
    """The block Toeplitz matrix that maps the sources of slots 0 to T to what those slots send."""
    generators = np.asarray(generator_matrices(code, matrix))
    slots = code.T + 1
    blocks = np.zeros((slots, code.k, slots, code.n), dtype=matrix.dtype)
    for source in range(slots):
        blocks[source, :, source:] = generators[: slots - source].swapaxes(0, 1)
    return type(matrix)(blocks.reshape(slots * code.k, slots * code.n))


def column_distance(code: Code, matrix: FieldArray) -> int:
    """The fewest non-zero slots among 0 to T in a codeword whose first source is not zero."""
    windows = _windows(code, matrix)
    for count in range(1, code.N + 1):
        check_affordable(code, count)
        for symbol, vectors in enumerate(windows):
            batches = verify.scattered_patterns(code, symbol, count)
            if any(verify.loses(vectors, patterns).any() for patterns in batches):
                return count
    # Only N parities leave in time to help symbol 0, so no matrix does better.
    return code.N + 1


def column_span(code: Code, matrix: FieldArray) -> int:
    """The fewest slots from the first non-zero one to the last, both counted, in such a codeword.

    The paper defines it as last minus first, which is one less. Its proposition and theorem, by
    which a span of c repairs bursts of c-1, hold only when both ends are counted.
    """
    check_affordable(code, 1)
    # B parities cannot make up for B+1 erasures, so no matrix does better.
    span = code.B + 1
    for vectors in _windows(code, matrix):
        while span > 1 and verify.loses(vectors, verify.burst_pattern(span - 1)).any():
            span -= 1
    return span


def rate_bound(T: int, distance: int, span: int) -> Fraction:
    """The highest rate of a convolutional code with this column distance and column span."""
    if not 1 <= distance <= span <= T + 1:
        raise ValueError(
            f"no code of delay {T} has column distance {distance} and column span {span}: "
            "they must satisfy 1 <= distance <= span <= T+1"
        )
    return Fraction(T - distance + 2, T + span - distance + 1)


def is_optimal(code: Code, matrix: FieldArray) -> bool:
    """Whether no code with the same delay, column distance and column span has a higher rate."""
    return code.rate == rate_bound(code.T, column_distance(code, matrix), column_span(code, matrix))


def _windows(code: Code, matrix: FieldArray) -> list[FieldArray]:
    verify.check_matrix(code, matrix)
    return [verify.window_vectors(code, matrix, symbol) for symbol in range(code.k)]
