"""The best rate on a (W,B,N) channel, and what it takes to reach it. Needs no galois."""

from dataclasses import replace
from fractions import Fraction
from math import comb

from fectunnel.codes.parameters import Code


def capacity(code: Code, window: int | None = None) -> Fraction:
    """The highest rate at delay T if each `window` slots (default T+1) lose a burst B or any N."""
    if window is not None and 1 <= window <= code.B:
        return Fraction(0)
    return code_for_window(code, window).rate


def code_for_window(code: Code, window: int | None = None) -> Code:
    """The code that reaches capacity. Waiting longer than the window gains nothing."""
    if window is None:
        return code
    if window < 1:
        raise ValueError(f"the window must be at least 1 slot, not {window}")
    if window <= code.B:
        raise ValueError(
            f"a burst of {code.B} fills a window of {window}, so every slot may be lost and the "
            f"capacity is 0: the window must be at least {code.B + 1}"
        )
    return replace(code, T=min(code.T, window - 1))


def field_size_bound(code: Code) -> int:
    """Every field with more elements than this has a matrix. Far smaller ones often do too."""
    return 2 * (comb(code.T + 1, code.N) + code.T - code.B + 2)
