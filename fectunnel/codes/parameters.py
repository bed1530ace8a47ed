"""A streaming code's name, (T,B,N), and what follows from the name alone."""

import re
from dataclasses import dataclass
from fractions import Fraction

_NUMBER = r"\s*([0-9]{1,9})\s*"
_TRIPLE = r"[,\s]".join([_NUMBER] * 3)
_NAME = re.compile(rf"(?:\({_TRIPLE}\)\s*|{_TRIPLE})(?:[xX]{_NUMBER})?")


@dataclass(frozen=True, slots=True, order=True)
class Code:
    """Repairs each lost slot within T further slots, provided that every window of T+1 slots
    loses either one burst of at most B or at most N anywhere.

    Slot s belongs to lane s mod `lanes`. Each lane is an independent code, and T, B and N count
    that lane's slots only.
    """

    T: int
    B: int
    N: int
    lanes: int = 1

    def __post_init__(self) -> None:
        if self.N < 1:
            raise ValueError(f"code {self}: the scattered losses N must be at least 1")
        if self.B < self.N:
            raise ValueError(f"code {self}: the scattered losses N cannot exceed the burst B")
        if self.T < self.B:
            raise ValueError(f"code {self}: the burst B cannot exceed the delay T")
        if self.lanes < 1:
            raise ValueError(f"code {self}: there must be at least 1 lane")

    def __str__(self) -> str:
        triple = f"{self.T},{self.B},{self.N}"
        return triple if self.lanes == 1 else f"{triple}x{self.lanes}"

    @classmethod
    def parse(cls, text: str) -> "Code":
        """Reads "7,6,2", "(7, 6, 2)", "7 6 2" or, with lanes, "50,25,2x4"."""
        match = _NAME.fullmatch(" ".join(text.split()))
        if match is None:
            raise ValueError(
                f"cannot read {text!r} as a code: write three whole numbers T,B,N (delay, burst, "
                "scattered losses), such as 7,6,2, or 50,25,2x4 for four lanes"
            )
        return cls(*(int(number) for number in match.groups() if number is not None))

    @property
    def k(self) -> int:
        """Source symbols per slot."""
        return self.T - self.N + 1

    @property
    def n(self) -> int:
        """Source and parity symbols per slot."""
        return self.k + self.B

    @property
    def rate(self) -> Fraction:
        return Fraction(self.k, self.n)

    @property
    def span(self) -> int:
        """The most slots, of all lanes together, that a repair waits for."""
        return self.T * self.lanes


def parity_columns(code: Code, row: int) -> list[int]:
    """The columns where this row of the parity matrix P may be non-zero, in ascending order."""
    if row >= code.B:
        return list(range(code.B))
    # The band moves right by one column a row until it meets the edge. When k < B, every row
    # also fills the first B-k columns, and the band is narrower by as much.
    shared = max(code.B - code.k, 0)
    shift = min(row, code.B - code.N)
    return [*range(shared), *range(shared + shift, code.N + shift)]


def parity_mask(code: Code) -> tuple[tuple[bool, ...], ...]:
    """The paper's zero pattern of P: k rows of B, true where an entry may be non-zero."""
    rows = (set(parity_columns(code, row)) for row in range(code.k))
    return tuple(tuple(column in used for column in range(code.B)) for used in rows)
