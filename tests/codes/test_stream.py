import random
from itertools import combinations
from math import comb

import numpy as np
import pytest

from fectunnel.codes.matrices import parity_matrix
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import MAX_SOURCE, Decoder, Encoder, source_capacity
from tests.support import gf256

SMALL_T = 10
# k > B, k = B, k < B, a matrix from the table, the three classical families, and lanes.
VARIED = ["10,5,2", "7,6,2", "7,6,4", "12,5,4", "1,1,1", "6,6,1", "7,4,4", "5,3,2x3", "5,4,3x2"]


def named(*names):
    return pytest.mark.parametrize("code", [Code.parse(name) for name in names], ids=str)


def codes_of_delay(T):
    return [Code(T, B, N) for B in range(1, T + 1) for N in range(1, B + 1)]


@pytest.fixture(scope="module")
def products():
    return gf256.products()


def mixed_sources(rng, count, empty_share=0.0):
    sizes = (rng.randint(1, rng.choice([3, 40, 600])) for _ in range(count))
    return [b"" if rng.random() < empty_share else rng.randbytes(size) for size in sizes]


def encode(code, sources):
    return list(map(Encoder(code).encode, sources))


def convolution_matrices(code):
    """G_l^conv of Fong et al., for l from 0 to n-1: the l-th diagonal of G = [I | P]."""
    parity = np.frombuffer(parity_matrix(code), np.uint8).reshape(code.k, code.B)
    block = np.hstack([np.eye(code.k, dtype=np.uint8), parity])
    return [block * np.eye(code.k, code.n, lag, dtype=np.uint8) for lag in range(code.n)]


def symbols_of(code, source, padded_width):
    message = len(source).to_bytes(2) + source
    width = max(-(-len(message) // code.k), 2)
    symbols = np.frombuffer(message.ljust(code.k * width, b"\0"), np.uint8).reshape(code.k, width)
    return np.pad(symbols, [(0, 0), (0, padded_width - width)])


@named(*VARIED, "15,8,7", "40,20,3")
def test_the_encoder_equals_the_papers_convolution(code, products):
    rng = random.Random(1)
    silence = [b""] * (code.span + 2)
    sources = mixed_sources(rng, 2 * code.span + 9, 0.2) + silence + mixed_sources(rng, 5) + silence
    widest = max(map(len, sources)) // code.k + 3
    symbols = [symbols_of(code, source, widest) for source in sources]
    matrices = convolution_matrices(code)
    for index, slot in enumerate(encode(code, sources)):
        expected = np.zeros((code.n, widest), np.uint8)
        for matrix, earlier in zip(matrices, symbols[index :: -code.lanes], strict=False):
            rows, columns = np.nonzero(matrix)
            expected[columns] ^= products[matrix[rows, columns][:, None], earlier[rows]]
        size = int.from_bytes(slot[1:3])
        assert slot[3 : 3 + size] == sources[index]
        parities = np.frombuffer(slot[3 + size :], np.uint8).reshape(code.B, -1)
        parities = np.pad(parities, [(0, 0), (0, widest - parities.shape[1])])
        assert np.array_equal(np.vstack([symbols[index], parities]), expected), index


@named(*VARIED)
def test_parity_stops_one_span_after_the_last_source(code):
    slots = encode(code, [b"last"] * code.lanes + [b""] * (code.span + code.lanes))
    assert slots[-code.lanes :] == [bytes(3)] * code.lanes


@named(*VARIED, "64,32,3")
@pytest.mark.parametrize("room", [548, 1444])
def test_sources_within_the_capacity_give_slots_that_fit(code, room):
    capacity = source_capacity(code, room)
    assert max(map(len, encode(code, [bytes(capacity)] * 2 * code.span))) <= room
    assert max(map(len, encode(code, [bytes(capacity + code.k)] * 2 * code.span))) > room


def maximal_patterns(code, rng, most, burst_step):
    """The bursts of B in a window of T+1, and every set of N, or `most` of those sets."""
    window = range(code.T + 1)
    bursts = [window[start : start + code.B] for start in range(0, code.T + 2 - code.B, burst_step)]
    if comb(len(window), code.N) <= most:
        return bursts + list(combinations(window, code.N))
    return bursts + [rng.sample(window, code.N) for _ in range(most)]


def repair_times(code, sources, slots, lost):
    """Which slot's arrival repairs each lost one. A wrong or repeated repair fails."""
    decode, times = Decoder(code).decode, {}
    for index, slot in enumerate(slots):
        if index not in lost:
            for repaired, source in decode(index, slot)[1:]:
                assert source == sources[repaired]
                assert repaired not in times
                times[repaired] = index
    return times


def assert_repairs_maximal_patterns(code, most=20_000, burst_step=1, empty_share=0.0):
    rng = random.Random(str(code))
    sources = mixed_sources(rng, 3 * code.span + code.lanes, empty_share)
    slots = encode(code, sources)
    patterns = maximal_patterns(code, rng, most, burst_step)
    for number in range(len(patterns)):
        # Every lane loses a pattern at once, each its own.
        lost = {
            (code.T + place) * code.lanes + lane
            for lane in range(code.lanes)
            for place in patterns[(number + lane) % len(patterns)]
        }
        times = repair_times(code, sources, slots, lost)
        missed = [t for t in lost if sources[t] and times.get(t, len(slots)) > t + code.span]
        assert not missed, (code, sorted(lost))


@pytest.mark.parametrize("T", range(1, SMALL_T + 1))
def test_every_small_code_repairs_every_maximal_pattern_in_time(T):
    for code in codes_of_delay(T):
        assert_repairs_maximal_patterns(code)


@named("12,5,4", "12,11,8", "15,8,7", "7,6,2x4", "3,2,2x32")
def test_larger_codes_repair_every_maximal_pattern_in_time(code):
    assert_repairs_maximal_patterns(code)


@named("40,20,3", "64,32,3", "64,60,3", "100,30,30", "50,25,2x4")
def test_long_codes_repair_every_burst_and_sampled_scattered_losses_in_time(code):
    assert_repairs_maximal_patterns(code, most=100)


def test_the_longest_code_repairs_every_single_loss_and_sampled_bursts_in_time():
    assert_repairs_maximal_patterns(Code(255, 100, 1), burst_step=26)


@named(*VARIED)
@pytest.mark.parametrize("empty_share", [0.5, 0.85])
def test_empty_slots_do_not_weaken_the_guarantee(code, empty_share):
    assert_repairs_maximal_patterns(code, empty_share=empty_share)


@pytest.mark.parametrize("T", range(1, SMALL_T + 1))
def test_a_burst_of_one_more_than_B_loses_data(T):
    sources = mixed_sources(random.Random(T), 5 * T)
    for code in codes_of_delay(T):
        lost = set(range(T, T + code.B + 1))
        assert repair_times(code, sources, encode(code, sources), lost).keys() < lost, code


@named("1,1,1", "10,5,2")
def test_the_largest_source_is_repaired(code):
    sources = [random.Random(1).randbytes(MAX_SOURCE)] + [b""] * code.span
    assert repair_times(code, sources, encode(code, sources), {0}).keys() == {0}


class Equations:
    """Gaussian elimination over all the symbols of a stream, with no notion of diagonals."""

    def __init__(self, code, slot_count, products):
        self.code = code
        self.products = products
        self.matrices = convolution_matrices(code)
        # In reduced echelon form: row i has its pivot in column i, or is zero.
        self.rows = np.zeros((slot_count * code.k,) * 2, np.uint8)

    def add_slot(self, index):
        code = self.code
        generator = np.zeros((len(self.rows), code.n), np.uint8)
        for matrix, earlier in zip(self.matrices, range(index, -1, -code.lanes), strict=False):
            generator[earlier * code.k : (earlier + 1) * code.k] = matrix
        for equation in generator.T:
            self.add(equation)

    def add(self, equation):
        rows, products = self.rows, self.products
        used = np.flatnonzero(equation)
        equation = equation ^ np.bitwise_xor.reduce(products[equation[used, None], rows[used]])
        if equation.any():
            pivot = np.flatnonzero(equation)[0]
            equation = products[gf256.inverse(equation[pivot]), equation]
            holders = np.flatnonzero(rows[:, pivot])
            rows[holders] ^= products[rows[holders, pivot, None], equation]
            rows[pivot] = equation

    def determined_slots(self):
        solved = np.count_nonzero(self.rows, axis=1) == 1
        return set(np.flatnonzero(solved.reshape(-1, self.code.k).all(axis=1)).tolist())


def arrivals(rng, count, loss, jitter):
    """The slots that arrive, in order of arrival. With jitter, some arrive twice."""
    kept, lost = [], False
    for index in range(count):
        lost = rng.random() < (0.6 if lost else loss)
        kept += [] if lost else [index] * (2 if jitter and rng.random() < 0.2 else 1)
    return sorted(kept, key=lambda index: index + rng.uniform(0, jitter))


@named(*VARIED)
@pytest.mark.parametrize("jitter", [0, 4, 40])
def test_the_decoder_repairs_exactly_what_the_equations_determine(code, jitter, products):
    rng = random.Random(f"{code} {jitter}")
    repaired = unrepaired = 0
    for loss in (0.05, 0.15, 0.4):
        sources = mixed_sources(rng, 64)
        slots = encode(code, sources)
        decoder, equations, known = Decoder(code), Equations(code, len(slots), products), set()
        for index in arrivals(rng, len(slots), loss, jitter):
            equations.add_slot(index)
            due = equations.determined_slots() - known - {index}
            own, *repairs = decoder.decode(index, slots[index])
            assert own == (index, sources[index])
            assert sorted(repairs) == [(number, sources[number]) for number in sorted(due)]
            known |= due | {index}
            repaired += len(due)
        unrepaired += len(slots) - len(known)
    assert repaired > 0
    assert unrepaired > 0


@named(*VARIED)
def test_slots_from_before_the_window_never_cause_a_wrong_repair(code):
    rng = random.Random(str(code))
    sources = mixed_sources(rng, 3000, empty_share=0.3)
    slots = encode(code, sources)
    order = arrivals(rng, len(slots), 0.1, 3)
    order.sort(key=lambda index: index + (rng.randrange(400) if rng.random() < 0.1 else 0))
    decoder = Decoder(code)
    decoded = [pair for index in order for pair in decoder.decode(index, slots[index])]
    assert len(decoded) > len(order)
    assert all(source == sources[index] for index, source in decoded)


@pytest.mark.parametrize(
    ("index", "slot"),
    [
        pytest.param(9, b"", id="empty"),
        pytest.param(9, b"\0\0", id="short header"),
        pytest.param(9, b"\0\0\5four", id="short source"),
        pytest.param(9, b"\1\0\0" + bytes(7), id="unequal parities"),
        pytest.param(9, b"\1\0\0" + bytes(3 * 20_000), id="parity wider than any source"),
        pytest.param(9, b"\6\0\0", id="older than T"),
        pytest.param(2, b"\3\0\0", id="older than the stream"),
        pytest.param(-1, bytes(3), id="negative index"),
        pytest.param(1 << 62, bytes(3), id="index too large"),
        pytest.param(1 << 64, bytes(3), id="index beyond 64 bits"),
    ],
)
def test_a_malformed_slot_is_refused_and_does_no_harm(index, slot):
    code = Code(5, 3, 2)
    decoder = Decoder(code)
    with pytest.raises(ValueError, match="slot"):
        decoder.decode(index, slot)
    slots = list(enumerate(encode(code, [b"lost"] + [b""] * code.T)))
    assert (0, b"lost") in [pair for sent in slots[1:] for pair in decoder.decode(*sent)]


def test_parity_that_repairs_to_an_impossible_length_is_refused():
    with pytest.raises(ValueError, match="not a slot of this code"):
        Decoder(Code(1, 1, 1)).decode(1, b"\1\0\0" + b"\xff\xffshort")


def test_an_oversized_source_is_refused_and_takes_no_slot():
    code = Code(5, 3, 2)
    encoder = Encoder(code)
    with pytest.raises(ValueError, match="at most 65,535 bytes"):
        encoder.encode(bytes(MAX_SOURCE + 1))
    assert [encoder.encode(b"a"), encoder.encode(b"b")] == encode(code, [b"a", b"b"])


@pytest.mark.parametrize("coder", [Encoder, Decoder])
def test_a_name_in_place_of_a_code_is_refused(coder):
    with pytest.raises(TypeError, match="must be a Code"):
        coder("10,5,2")
