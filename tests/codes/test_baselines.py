"""Each baseline encodes and decodes real bytes, and keeps its own promise and no greater one."""

import random
from fractions import Fraction
from itertools import combinations, product

import pytest

from fectunnel.codes.baselines import Midas, ReedSolomon, SlidingWindow, parse_code
from fectunnel.codes.baselines.midas import MidasEncoder
from fectunnel.codes.baselines.repair_packets import RepairEncoder
from tests.support.real_codes import late_in_packets, late_in_slots


def promised_patterns(T, B, N):
    """Every pattern of one window that starts with a loss and is within the promise."""
    scattered = (rest for count in range(N) for rest in combinations(range(1, T + 1), count))
    return [{0, *rest} for rest in scattered] + [set(range(length)) for length in range(N, B + 1)]


def admissible(lost, T, B, N):
    windows = ([slot for slot in lost if start <= slot <= start + T] for start in lost)
    return all(
        len(inside) <= N or len(inside) == inside[-1] - inside[0] + 1 <= B for inside in windows
    )


def laid_out(patterns, gap):
    lost = []
    for pattern in patterns:
        lost += [slot in pattern for slot in range(max(pattern) + 1)] + [False] * gap
    return lost


PROMISES = {
    "ms:7,7": (7, 7, 1),
    "ms:7,3": (7, 3, 1),
    "ms:11,11": (11, 11, 1),
    "mds:7,4": (7, 4, 4),
    "mds:11,6": (11, 6, 6),
    "midas:7,5,2": (7, 5, 2),
    "midas:11,9,2": (11, 9, 2),
    "midas:6,4,3": (6, 4, 3),
    "midas:4,4,2": (4, 4, 2),
}


@pytest.mark.parametrize("name", PROMISES)
def test_every_promised_pattern_is_repaired_in_time(name):
    T, B, N = PROMISES[name]
    assert late_in_slots(parse_code(name), laid_out(promised_patterns(T, B, N), gap=T)) == []


@pytest.mark.parametrize("name", PROMISES)
def test_a_longer_burst_is_not_repaired(name):
    T, B, _ = PROMISES[name]
    assert late_in_slots(parse_code(name), [True] * (B + 1) + [False] * T) != []


@pytest.mark.parametrize(("name", "length"), [("midas:7,5,2", 11), ("midas:4,3,2", 10)])
def test_midas_repairs_every_admissible_sequence_longer_than_a_window(name, length):
    code = parse_code(name)
    sequences = (
        [slot for slot, is_lost in enumerate((1, *rest)) if is_lost]
        for rest in product((0, 1), repeat=length - 1)
    )
    patterns = [lost for lost in sequences if admissible(lost, code.T, code.B, code.N)]
    assert len(patterns) > 50
    assert late_in_slots(code, laid_out(patterns, gap=code.T)) == []


def test_rates_are_the_papers_and_are_what_is_sent():
    assert parse_code("ms:7,7").rate == parse_code("mds:7,4").rate == Fraction(1, 2)
    code = Midas(7, 5, 2)
    source = bytes(code.source_size * 3)
    assert Fraction(len(source), len(MidasEncoder(code, 3).encode(source))) == Fraction(21, 41)
    assert code.rate == Fraction(21, 41)


@pytest.mark.parametrize(("K", "R"), [(4, 3), (1, 2), (6, 1)])
def test_reed_solomon_repairs_a_block_exactly_when_k_packets_arrive(K, R):
    blocks = list(product((False, True), repeat=K + R))
    expected = [
        number * K + row
        for number, block in enumerate(blocks)
        for row in range(K)
        if block[row] and sum(block) > R
    ]
    fates = iter([is_lost for block in blocks for is_lost in block])
    late = late_in_packets(ReedSolomon(K, R), len(blocks) * K, K - 1, lambda slot: next(fates))
    assert late == expected


def test_spread_parity_outlasts_an_outage_but_not_the_deadline():
    def outage(slot):
        return slot in (2, 3)

    assert late_in_packets(ReedSolomon(4, 2), 12, 7, outage) == [2, 3]
    assert late_in_packets(ReedSolomon(4, 2, spread=4), 12, 7, outage) == []
    assert late_in_packets(ReedSolomon(4, 2, spread=4), 12, 4, outage) == [2]


def test_a_sliding_window_repairs_any_one_loss_with_the_next_repair_packet():
    code = SlidingWindow(3, 1, window=6)
    for lost in range(12):
        fates = (packet == lost for packet in range(100))
        assert late_in_packets(code, 18, 2, lambda slot, fates=fates: next(fates)) == []


@pytest.mark.parametrize(("burst", "share_repaired"), [(4, (0.97, 1)), (5, (0, 0))])
def test_a_sliding_window_nearly_always_repairs_as_many_as_it_has_equations(burst, share_repaired):
    late = late_in_packets(SlidingWindow(1, 1, 8), 2000, 7, lambda slot: slot % 20 < burst)
    repaired = 1 - sum(slot % 20 == 0 for slot in late) / 100
    assert share_repaired[0] <= repaired <= share_repaired[1]


@pytest.mark.parametrize("name", ["rs:5,3", "rs:5,3,12", "rlc:5,3,9", "rlc:2,7,4"])
def test_repair_packets_leave_at_the_stated_rate(name):
    code = parse_code(name)
    encoder = RepairEncoder(code, 4)
    counts = [len(encoder.encode(random.Random(slot).randbytes(4))) for slot in range(120)]
    assert Fraction(100, sum(counts[20:])) == code.rate
    assert str(code) == name


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("raptor:1,2", "unknown kind of code"),
        ("rs", "write rs:K,R"),
        ("rlc:4,2", "write rlc:K,R,WINDOW"),
        ("ms:7,x", "write ms:T,B"),
        ("ms:7,8", "cannot exceed the delay"),
        ("midas:300,5,2", "at most 255"),
        ("rs:0,2", "at least 1"),
        ("rs:200,100", "at most 256"),
        ("rlc:4,2,0", "window must be at least 1"),
        ("rlc:4,2,5000", "at most 1024 slots"),
    ],
)
def test_a_bad_name_is_explained(name, cause):
    with pytest.raises(ValueError, match=cause):
        parse_code(name)
