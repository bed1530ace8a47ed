"""MiDAS-interleaved: a burst code in two layers, plus a second code for scattered losses.

A source is split into u (kB units) and v (k(T-B) units), where k = T-N+1. Diagonal (T, T-B) MDS
codes give v its parity pv, and diagonal (T+1, k) MDS codes give u its parity pu. Slot t carries
u, v, q = pv[t] + u[t-T] and pu.
"""

from dataclasses import dataclass
from fractions import Fraction

from fectunnel.codes.baselines.equations import Equations, inverse, xor
from fectunnel.codes.parameters import Code

MAX_T = 255


@dataclass(frozen=True)
class Midas:
    """Promises what the streaming code (T,B,N) does, at a lower rate."""

    T: int
    B: int
    N: int

    def __post_init__(self) -> None:
        Code(self.T, self.B, self.N)  # Checks the parameters.
        if self.T > MAX_T:
            raise ValueError(f"code {self}: T can be at most {MAX_T}")

    def __str__(self) -> str:
        return f"midas:{self.T},{self.B},{self.N}"

    @property
    def k(self) -> int:
        return self.T - self.N + 1

    @property
    def source_size(self) -> int:
        """In units."""
        return self.T * self.k

    @property
    def rate(self) -> Fraction:
        return Fraction(self.source_size, self.source_size + self.B * (self.T + 1))

    @property
    def span(self) -> int:
        return self.T


class _Layer:
    """One MDS code along diagonals. Codes side by side are the same as one with wide symbols."""

    def __init__(self, sources: int, parities: int, width: int) -> None:
        self.size = sources * width
        self._sources = sources
        self._parities = parities
        self._width = width
        self._symbols = Equations(width)

    def source(self, slot: int) -> bytes | None:
        if slot < 0:
            return bytes(self.size)
        numbers = range(slot * self._sources, (slot + 1) * self._sources)
        known = self._symbols.known
        return b"".join(known[at] for at in numbers) if known.keys() >= set(numbers) else None

    def parity(self, slot: int) -> bytes | None:
        sums = [self._weights(slot, column) for column in range(self._parities)]
        if all(self._symbols.known.keys() >= weights.keys() for weights in sums):
            return b"".join(map(self._symbols.evaluate, sums))
        return None

    def add_source(self, slot: int, source: bytes) -> None:
        for row in range(self._sources):
            self._symbols.learn(slot * self._sources + row, self._symbol(source, row))

    def add_parity(self, slot: int, parity: bytes) -> None:
        for column in range(self._parities):
            self._symbols.add(self._weights(slot, column), self._symbol(parity, column))

    def forget(self, before: int) -> None:
        self._symbols.forget(before * self._sources)

    def _symbol(self, data: bytes, index: int) -> bytes:
        return data[index * self._width : (index + 1) * self._width]

    def _weights(self, slot: int, column: int) -> dict[int, int]:
        start = slot - self._sources - column
        return {
            (start + row) * self._sources + row: inverse((self._parities + row) ^ column)
            for row in range(max(0, -start), self._sources)
        }


class _Layers:
    def __init__(self, code: Midas, unit: int) -> None:
        self._code = code
        self._u = _Layer(code.k, code.N, code.B * unit)
        self._v = _Layer(code.T - code.B, code.B, code.k * unit)

    def _add_source(self, slot: int, source: bytes) -> None:
        for layer, part in ((self._u, source[: self._u.size]), (self._v, source[self._u.size :])):
            layer.forget(slot - self._code.T)
            layer.add_source(slot, part)


class MidasEncoder(_Layers):
    """Takes sources of `code.source_size * unit` bytes."""

    _slot = 0

    def encode(self, source: bytes) -> bytes:
        size, slot = self._u.size + self._v.size, self._slot
        if len(source) != size:
            raise ValueError(f"every source must have {size} bytes, not {len(source)}")
        self._add_source(slot, source)
        self._slot += 1
        parts = self._v.parity(slot), self._u.source(slot - self._code.T), self._u.parity(slot)
        pv, old_u, pu = (part for part in parts if part is not None)  # An encoder knows them all.
        return source + xor(pv, old_u) + pu


class MidasDecoder(_Layers):
    """Decodes layer by layer: q serves whichever of its two terms is missing when it arrives."""

    def __init__(self, code: Midas, unit: int) -> None:
        super().__init__(code, unit)
        self._missing: list[int] = []  # at most T + 1
        self._next = 0

    def decode(self, index: int, slot: bytes) -> list[tuple[int, bytes]]:
        """Takes slots in the order sent. Returns (index, source) for each that is newly known."""
        oldest = index - self._code.T
        size = self._u.size + self._v.size
        q = slot[size : size + self._u.size]
        self._add_source(index, slot[:size])
        self._u.add_parity(index, slot[size + len(q) :])
        if (old_u := self._u.source(oldest)) is not None:
            self._v.add_parity(index, xor(q, old_u))
        elif (pv := self._v.parity(index)) is not None:
            self._u.add_source(oldest, xor(q, pv))
        waiting = [at for at in self._missing if at >= oldest]
        waiting += range(max(self._next, oldest), index + 1)
        self._next = index + 1
        parts = ((at, self._u.source(at), self._v.source(at)) for at in waiting)
        whole = {at: u + v for at, u, v in parts if u is not None and v is not None}
        self._missing = [at for at in waiting if at not in whole]
        return list(whole.items())
