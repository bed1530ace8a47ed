"""Whether a parity matrix keeps its code's promise: the paper's sufficient condition.

Each position of a codeword has a vector over the parities that arrive in time: its row of P for a
source symbol, a unit vector for a parity. Given the symbols before it, an erased symbol is lost
exactly when its vector lies in the span of the other erased positions' vectors.
"""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from galois import FieldArray
from numpy.typing import NDArray

from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.fields import in_span
from fectunnel.codes.theory.limits import check_affordable, window_length

_BATCH_ELEMENTS = 1 << 20

# One pattern a row: the positions erased besides a symbol's own, as offsets from it.
Patterns = NDArray[np.intp]


class Failure(NamedTuple):
    """Erasing these positions of a codeword, counted from 0, loses this source symbol."""

    symbol: int
    erased: tuple[int, ...]


def failing_pattern(code: Code, matrix: FieldArray) -> Failure | None:
    """Erasures within the code's promise that the k x B `matrix` cannot repair in time, if any."""
    check_matrix(code, matrix)
    check_affordable(code)
    for symbol in range(code.k):
        vectors = window_vectors(code, matrix, symbol)
        for patterns in promised_patterns(code, symbol):
            lost = loses(vectors, patterns)
            if lost.any():
                offsets = patterns[lost.argmax()]
                return Failure(symbol, (symbol, *(symbol + int(offset) for offset in offsets)))
    return None


def count_valid(code: Code, matrices: FieldArray) -> int:
    """How many of a stack of matrices have no failing pattern."""
    check_affordable(code)
    for symbol in range(code.k):
        for patterns in promised_patterns(code, symbol, copies=len(matrices)):
            lost = loses(window_vectors(code, matrices, symbol), patterns)
            matrices = matrices[~lost.any(axis=-1)]
            if len(matrices) == 0:
                return 0
    return len(matrices)


def check_matrix(code: Code, matrix: FieldArray) -> None:
    if matrix.shape != (code.k, code.B):
        raise ValueError(
            f"code {code} needs a matrix of shape {(code.k, code.B)}, not {matrix.shape}"
        )


def window_vectors(code: Code, matrices: FieldArray, symbol: int) -> FieldArray:
    """The vector of each position in a symbol's window, for one matrix or a stack of them."""
    width = min(code.B, symbol + code.N)
    sources = np.asarray(matrices)[..., symbol:, :width]
    units = np.broadcast_to(np.eye(width, dtype=sources.dtype), (*sources.shape[:-2], width, width))
    return type(matrices)(np.concatenate([sources, units], axis=-2))


def loses(vectors: FieldArray, patterns: Patterns) -> NDArray[np.bool_]:
    """For each pattern, whether it loses the symbol whose window has these vectors."""
    own_last = np.pad(patterns, ((0, 0), (0, 1)))
    return in_span(vectors[..., own_last, :], patterns.shape[1])[..., 0]


def promised_patterns(code: Code, symbol: int, copies: int = 1) -> Iterator[Patterns]:
    """The maximal patterns that erase a symbol, in batches sized for `copies` matrices."""
    yield burst_pattern(code.B)
    yield from scattered_patterns(code, symbol, code.N, copies)


def burst_pattern(length: int) -> Patterns:
    return np.arange(1, length, dtype=np.intp)[np.newaxis]


def scattered_patterns(code: Code, symbol: int, count: int, copies: int = 1) -> Iterator[Patterns]:
    """Every way to erase `count` positions of a symbol's window, its own among them."""
    choices = combinations(range(1, window_length(code, symbol)), count - 1)
    size = max(1, _BATCH_ELEMENTS // (max(copies, 1) * count * code.B))
    while batch := list(islice(choices, size)):
        yield np.array(batch, dtype=np.intp)
