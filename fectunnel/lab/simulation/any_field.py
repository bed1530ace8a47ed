"""Decodes erasure patterns for a matrix over any field, one diagonal at a time."""

from collections.abc import Callable
from functools import lru_cache
from itertools import compress, count
from typing import TypeAlias

import numpy as np
from galois import FieldArray

from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.clusters import Decode

_CACHED_DIAGONALS = 1 << 16

_Row: TypeAlias = list[int]
# Given a pivot column, clears that entry of the first row with the second. It may scale the row.
_Eliminate: TypeAlias = Callable[[_Row, _Row, int], _Row]


def matrix_decoder(code: Code, matrix: FieldArray) -> Decode:
    parities: list[_Row] = np.asarray(matrix).T.tolist()
    eliminate = _eliminator(type(matrix))
    k, n = code.k, code.n

    @lru_cache(_CACHED_DIAGONALS)
    def late_symbols(erased: bytes) -> tuple[int, ...]:
        unknown = list(compress(range(k), erased))
        late = set(unknown)
        rows: dict[int, _Row] = {}
        for position, weights in enumerate(parities, k):
            if erased[position] or len(rows) == len(unknown):
                continue
            _insert([weights[symbol] for symbol in unknown], rows, eliminate)
            solved = (unknown[at] for at, row in rows.items() if row.count(0) == len(row) - 1)
            late -= {symbol for symbol in solved if position - symbol <= code.T}
        return tuple(late)

    def decode(pattern: bytes) -> list[int]:
        lost = bytes(k) + pattern + bytes(n)
        starts = {slot - symbol for slot in compress(count(), lost) for symbol in range(k)}
        return sorted(
            {start + late - k for start in starts for late in late_symbols(lost[start : start + n])}
        )

    return decode


def _insert(row: _Row, rows: dict[int, _Row], eliminate: _Eliminate) -> None:
    """Keeps each pivot's column clear in every row but its own."""
    for pivot, other in rows.items():
        if row[pivot]:
            row = eliminate(row, other, pivot)
    if any(row):
        pivot = next(compress(count(), row))
        for at, other in rows.items():
            if other[pivot]:
                rows[at] = eliminate(other, row, pivot)
        rows[pivot] = row


def _eliminator(field: type[FieldArray]) -> _Eliminate:
    """On plain integers: a call into galois costs more than solving a whole diagonal."""
    order = field.order

    def modulo_prime(row: _Row, other: _Row, pivot: int) -> _Row:
        mine, theirs = row[pivot], other[pivot]
        return [(a * theirs - b * mine) % order for a, b in zip(row, other, strict=True)]

    if field.degree == 1:
        return modulo_prime
    powers = field.primitive_element ** np.arange(order - 1)
    power: list[int] = powers.tolist()
    logarithm = {element: exponent for exponent, element in enumerate(power)}
    one_minus: list[int] = (field(1) - field.elements).tolist()
    negative: list[int] = (-field.elements).tolist()

    def scaled(element: int, exponent: int) -> int:
        return element and power[(logarithm[element] + exponent) % (order - 1)]

    def minus(a: int, b: int) -> int:
        return scaled(one_minus[scaled(b, -logarithm[a])], logarithm[a]) if a else negative[b]

    def by_tables(row: _Row, other: _Row, pivot: int) -> _Row:
        ratio = logarithm[row[pivot]] - logarithm[other[pivot]]
        return [minus(a, scaled(b, ratio)) for a, b in zip(row, other, strict=True)]

    return by_tables
