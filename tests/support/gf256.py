"""The daemons' field as galois computes it, made once for all the tests that compare with it."""

from functools import cache

import galois
import numpy as np


@cache
def field():
    # Naming the polynomial, or any other mode, would cost seconds of compiling.
    made = galois.GF(256, compile="python-calculate")
    assert int(made.irreducible_poly) == 0x11D
    return made


@cache
def products():
    powers = np.asarray(field().primitive_element ** np.arange(255))
    table = np.zeros((256, 256), np.uint8)
    table[np.ix_(powers, powers)] = powers[np.add.outer(range(255), range(255)) % 255]
    return table


def inverse(element):
    return np.argmax(products()[element] == 1)
