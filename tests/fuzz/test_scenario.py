"""Keeps the packet fuzzer's harness working where atheris is not installed."""

import random

import pytest

from tests.fuzz.scenario import play, seeds


@pytest.mark.parametrize("seed", list(seeds()), ids=range(4))
def test_the_seeds_get_behind_authentication(seed):
    stats = play(seed)
    assert (stats.sessions, stats.delivered, stats.repaired) == (2, 3, 1)
    assert not stats.drops["protocol_violation"]


def test_damaged_seeds_are_refused_without_an_exception():
    rng, reasons = random.Random(1), set()
    for seed in list(seeds()) * 25:
        damaged = bytearray(seed)
        for _ in range(3):
            damaged[rng.randrange(len(seed))] = rng.randrange(256)
        reasons |= play(bytes(damaged)).drops.keys()
    assert reasons >= {"protocol_violation", "unknown_code", "bad_handshake"}
