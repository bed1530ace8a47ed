"""The paper's channel: in each window of W slots, one burst of at most B or at most N anywhere."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import combinations


def violating_window(erasures: Iterable[int], W: int, B: int, N: int) -> int | None:
    """None if these 0s and 1s, with only 0s after them, are a (W,B,N)-erasure sequence.

    Otherwise the first erased slot that starts a window with too many erasures.
    """
    _check_channel(W, B, N)
    erased = [slot for slot, is_erased in enumerate(erasures) if is_erased]
    # Moving a bad window up to its first erasure keeps it bad, so other starts need no look.
    for index, start in enumerate(erased):
        count = bisect_left(erased, start + W) - index
        is_burst = erased[index + count - 1] - start + 1 == count
        if count > (B if is_burst else N):
            return start
    return None


def maximal_patterns(W: int, B: int, N: int) -> Iterator[tuple[int, ...]]:
    """The erased positions of each burst of exactly B, then of each choice of exactly N."""
    _check_channel(W, B, N)
    if B > N:
        yield from (tuple(range(start, start + B)) for start in range(W - B + 1))
    yield from combinations(range(W), N)


def _check_channel(W: int, B: int, N: int) -> None:
    if not W >= B >= N >= 1:
        raise ValueError(f"a channel needs W >= B >= N >= 1, not W={W}, B={B}, N={N}")
