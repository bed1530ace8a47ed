"""Finite fields, and the one piece of linear algebra that the theory needs, done in bulk."""

from functools import lru_cache

import galois
import numpy as np
from galois import FieldArray
from numpy.typing import NDArray

from fectunnel.codes.theory.limits import check_order

_CACHED_FIELDS = 32


@lru_cache(maxsize=_CACHED_FIELDS)
def finite_field(order: int) -> type[FieldArray]:
    """`galois.GF(order)`, but quicker to make. GF(256) has the daemons' polynomial, 0x11d."""
    check_order(order)
    # In any other mode, galois spends seconds compiling code that only its constructor runs.
    field = galois.GF(order, compile="python-calculate")
    field.compile("auto")
    return field


def in_span(vectors: FieldArray, count: int) -> NDArray[np.bool_]:
    """For each stack of vectors, which of those after the first `count` lie in their span.

    Takes (..., count + m, width) and gives (..., m). galois's own linear algebra takes one matrix
    a call, which is far too slow for thousands of small ones.
    """
    field = type(vectors)
    for _ in range(count):
        first, rest = vectors[..., :1, :], vectors[..., 1:, :]
        pivot = np.argmax(np.asarray(first) != 0, axis=-1, keepdims=True)
        column = np.take_along_axis(np.asarray(vectors), pivot, axis=-1)
        # A zero vector has no pivot. Dividing it by 1 instead leaves the rest as they are.
        scale = np.reciprocal(field(np.maximum(column[..., :1, :], 1)))
        vectors = rest - field(column[..., 1:, :]) * scale * first
    return np.asarray(~np.asarray(vectors).any(axis=-1))
