"""Seeded fuzzing of the hellos and frames that Python parses, and of the timers that they set."""

import random

import pytest

from tests.fuzz.scenario import play, seeds

SEEDS = list(seeds())
EXTREMES = (0, 1, 127, 128, 255)


def damaged(seed, rng):
    """Return `seed` with a few fields of one to four bytes overwritten."""
    result = bytearray(seed)
    for _ in range(rng.randint(1, 4)):
        size = rng.choice([1, 1, 2, 4])
        at = rng.randrange(1, len(seed) - size)
        result[at : at + size] = rng.choice([rng.randbytes(size), [rng.choice(EXTREMES)] * size])
    return bytes(result)


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
def test_the_seeds_get_behind_authentication(seed):
    stats = play(seed)
    assert (stats.sessions, stats.delivered, stats.repaired) == (2, 3, 1)
    assert not stats.drops["protocol_violation"]


def test_damaged_seeds_are_refused_without_an_exception():
    rng, reasons = random.Random(1), set()
    for seed in SEEDS * 50:
        reasons |= play(damaged(seed, rng)).drops.keys()
    assert reasons >= {"protocol_violation", "unknown_code", "bad_handshake"}
