import numpy as np
import pytest

from fectunnel import _native
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import Encoder
from tests.support import gf256

VECTOR = 32  # the widest that any kernel loads
LONGEST = 300


@pytest.fixture(scope="module")
def products():
    return gf256.products()


@pytest.fixture(params=_native.kernels())
def kernel(request):
    _native.use_kernel(request.param)
    yield
    _native.use_kernel(_native.kernels()[0])


def aligned_noise(rng, size):
    noise = rng.integers(256, size=size + VECTOR, dtype=np.uint8)
    skip = -noise.ctypes.data % VECTOR
    return noise[skip : skip + size]


@pytest.mark.usefixtures("kernel")
def test_every_product_equals_galois(products):
    for weight in range(256):
        target = bytearray(256)
        _native.add_scaled(target, bytes(range(256)), weight)
        assert target == products[weight].tobytes(), weight


@pytest.mark.usefixtures("kernel")
def test_every_length_and_alignment_equals_galois_and_spares_its_neighbours(products):
    rng = np.random.default_rng(1)
    size = LONGEST + 3 * VECTOR
    target, source = aligned_noise(rng, size), aligned_noise(rng, size)
    original_source = source.copy()
    for length in range(LONGEST + 1):
        for alignment in range(VECTOR):
            # Each length meets every alignment of both buffers, and the pairing moves with it.
            target_at = VECTOR + alignment
            source_at = VECTOR + (alignment + length + length // VECTOR) % VECTOR
            written = slice(target_at, target_at + length)
            read = slice(source_at, source_at + length)
            weight = int(rng.integers(1, 256))
            expected = target.copy()
            expected[written] ^= products[weight, source[read]]
            _native.add_scaled(target[written].data, source[read].data, weight)
            assert target.tobytes() == expected.tobytes(), (length, target_at, source_at)
    assert source.tobytes() == original_source.tobytes()


@pytest.mark.usefixtures("kernel")
def test_every_kernel_encodes_the_same_slots():
    rng = np.random.default_rng(2)
    sources = [rng.bytes(size) for size in rng.integers(900, size=200)]
    slots = list(map(Encoder(Code(10, 5, 2)).encode, sources))
    _native.use_kernel("portable")
    assert slots == list(map(Encoder(Code(10, 5, 2)).encode, sources))


def test_the_portable_kernel_is_the_last_resort():
    assert _native.kernels()[-1] == "portable"


def test_an_unknown_kernel_is_refused():
    with pytest.raises(ValueError, match="no kernel named abacus"):
        _native.use_kernel("abacus")


def test_buffers_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="differ in length"):
        _native.add_scaled(bytearray(3), bytes(4), 1)
