"""Linear equations over GF(256) between numbered symbols, solved as they arrive."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from fectunnel._native import add_scaled


@cache  # at most 256 entries
def _products(weight: int) -> bytes:
    products = bytearray(256)
    add_scaled(products, bytes(range(256)), weight)
    return bytes(products)


@cache  # at most 255 entries
def inverse(weight: int) -> int:
    return _products(weight).index(1)


def xor(first: bytes, second: bytes) -> bytes:
    total = bytearray(first)
    add_scaled(total, second, 1)
    return bytes(total)


@dataclass
class _Row:
    weights: dict[int, int]
    total: bytearray

    def add(self, other: "_Row", weight: int) -> None:
        products = _products(weight)
        for number, entry in other.weights.items():
            if summed := self.weights.pop(number, 0) ^ products[entry]:
                self.weights[number] = summed
        add_scaled(self.total, memoryview(other.total), weight)


class Equations:
    """What is known of symbols of one size. It grows until `forget` is called."""

    def __init__(self, size: int) -> None:
        self.known: dict[int, bytes] = {}
        self._size = size
        # Reduced row echelon form. A row is filed under its oldest unknown.
        self._rows: dict[int, _Row] = {}

    def evaluate(self, weights: Mapping[int, int]) -> bytes:
        """The weighted sum of known symbols."""
        total = bytearray(self._size)
        for number, weight in weights.items():
            add_scaled(total, self.known[number], weight)
        return bytes(total)

    def learn(self, number: int, symbol: bytes) -> None:
        if self._rows or len(symbol) != self._size:
            self.add({number: 1}, symbol)
        else:
            self.known[number] = symbol

    def add(self, weights: Mapping[int, int], total: bytes) -> list[int]:
        """Takes the value of a weighted sum, and returns the symbols that are newly known."""
        if len(total) != self._size:
            raise ValueError(f"every symbol must have {self._size} bytes, not {len(total)}")
        if self.known.keys() >= weights.keys():
            return []
        known = {number: weights[number] for number in weights if number in self.known}
        unknown = {number: weights[number] for number in weights if number not in known}
        row = _Row(unknown, bytearray(xor(total, self.evaluate(known))))
        for pivot in row.weights.keys() & self._rows.keys():
            row.add(self._rows[pivot], row.weights[pivot])
        if not row.weights:
            return []
        self._insert(row)
        solved = sorted(pivot for pivot, row in self._rows.items() if len(row.weights) == 1)
        for number in solved:
            self.known[number] = bytes(self._rows.pop(number).total)
        return solved

    def forget(self, before: int) -> None:
        """Drops older symbols. Their rows say nothing about newer ones, so nothing else is lost."""
        self.known = {number: symbol for number, symbol in self.known.items() if number >= before}
        self._rows = {pivot: row for pivot, row in self._rows.items() if pivot >= before}

    def _insert(self, row: _Row) -> None:
        pivot = min(row.weights)
        scaled = _Row({}, bytearray(self._size))
        scaled.add(row, inverse(row.weights[pivot]))
        for other in self._rows.values():
            if pivot in other.weights:
                other.add(scaled, other.weights[pivot])
        self._rows[pivot] = scaled
