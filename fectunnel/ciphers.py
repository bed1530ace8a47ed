"""The two ciphers that a session can use, and which of them suits this machine."""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

# With AES instructions, AES takes about as long as ChaCha20 or less. Without them it takes three
# times as long or more.
_SLOW = 2
_SAMPLE = bytes(16 << 10)  # long enough to hide the cost of the call
_ROUNDS = 8  # the quickest counts, so an interruption does no harm


class Algorithm(NamedTuple):
    name: str  # as OpenSSL knows it
    with_key: Callable[[bytes], AESGCM | ChaCha20Poly1305]


AES = Algorithm("AES-256-GCM", AESGCM)
CHACHA = Algorithm("ChaCha20-Poly1305", ChaCha20Poly1305)


def has_chacha() -> bool:
    """A library in FIPS mode does not."""
    try:
        CHACHA.with_key(bytes(32))
    except UnsupportedAlgorithm:
        return False
    return True


def is_aes_slow() -> bool:
    """To time the ciphers works on every kind of CPU, and whatever OpenSSL makes use of."""
    rounds = [(_time(AES), _time(CHACHA)) for _ in range(_ROUNDS)]
    return min(aes for aes, _ in rounds) > _SLOW * min(chacha for _, chacha in rounds)


def _time(algorithm: Algorithm) -> float:
    cipher = algorithm.with_key(bytes(32))
    start = perf_counter()
    cipher.encrypt(bytes(12), _SAMPLE, None)
    return perf_counter() - start
