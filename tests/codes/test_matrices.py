import hashlib
import random
import re
import subprocess
import sys
from itertools import chain, combinations

import numpy as np
import pytest

from fectunnel._native import failing_pattern
from fectunnel.codes import matrices, search
from fectunnel.codes.matrices import is_supported, parity_matrix, tunnel_code
from fectunnel.codes.parameters import Code, parity_mask
from tests.support import gf256

SEARCHED = list(search.searched_codes())


def all_codes(longest):
    for T in range(1, longest + 1):
        for B in range(1, T + 1):
            for N in range(1, B + 1):
                yield Code(T, B, N)


def failures(code, matrix):
    found = (failing_pattern(matrix, code.T, code.B, code.N, row) for row in range(code.k))
    return [pattern for pattern in found if pattern is not None]


def assert_correct(code):
    matrix = parity_matrix(code)
    assert list(map(bool, matrix)) == list(chain.from_iterable(parity_mask(code))), code
    assert failures(code, matrix) == [], code


def default_matrix(code):
    rows = range(code.k)
    return b"".join(matrices.spread_row(code, i, matrices.default_weights(code, i)) for i in rows)


def from_rows(code, rows):
    return b"".join(matrices.spread_row(code, row, rows[row]) for row in range(code.k))


@pytest.fixture(scope="module")
def field():
    return gf256.field()


def is_repaired(field, code, matrix, row, erased):
    """The sufficient condition for one symbol and one pattern, as the paper states it."""
    parity = np.frombuffer(matrix, np.uint8).reshape(code.k, code.B)
    identity = np.eye(code.k, dtype=np.uint8)
    received = [column for column in window(code, row) if column not in erased]
    columns = np.hstack([identity, parity])[row:, received]
    with_symbol = np.hstack([columns, identity[row:, [row]]])
    return np.linalg.matrix_rank(field(columns)) == np.linalg.matrix_rank(field(with_symbol))


def window(code, row):
    return range(row, min(row + code.T + 1, code.n))


def patterns_erasing(code, row):
    yield tuple(range(row, row + code.B))
    for others in combinations(window(code, row)[1:], code.N - 1):
        yield (row, *others)


def test_every_searched_matrix_meets_the_sufficient_condition():
    promised = (code for code in all_codes(64) if code.T <= 15 or code.N <= 3)
    assert [code for code in promised if 1 < code.N < code.B] == SEARCHED
    for code in SEARCHED:
        assert_correct(code)


def test_proved_matrices_meet_the_sufficient_condition():
    small = [code for code in all_codes(15) if code.N in (1, code.B)]
    bursts = [Code(T, B, 1) for T in (64, 254, 255) for B in (1, 2, T // 2, T - 1, T)]
    scattered = [Code(255, 2, 2), Code(255, 3, 3), Code(40, 4, 4), Code(40, 39, 39)]
    for code in small + bursts + scattered:
        assert_correct(code)


def test_the_check_agrees_with_galois_on_good_and_bad_matrices(field):
    generator = random.Random(1)
    verdicts = set()
    for code in all_codes(5):
        # With so few different entries, zero among them, many rows are dependent.
        arbitrary = bytes(generator.choices([0, 1, 1, 2, 142], k=code.k * code.B))
        for matrix in (parity_matrix(code), arbitrary):
            for row in range(code.k):
                found = failing_pattern(matrix, code.T, code.B, code.N, row)
                patterns = list(patterns_erasing(code, row))
                if found is None:
                    assert all(is_repaired(field, code, matrix, row, each) for each in patterns)
                else:
                    assert any(set(found) <= set(each) for each in patterns)
                    assert not is_repaired(field, code, matrix, row, found)
                verdicts.add(found is None)
    assert verdicts == {True, False}


def test_the_default_rows_alone_are_not_enough(field):
    code = next(code for code in SEARCHED if parity_matrix(code) != default_matrix(code))
    erased = failures(code, default_matrix(code))[0]
    assert not is_repaired(field, code, default_matrix(code), erased[0], erased)
    assert is_repaired(field, code, parity_matrix(code), erased[0], erased)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((bytes(11), 5, 3, 2, 0), "4 rows of 3 bytes"),
        ((bytes(12), 5, 3, 2, 4), "row 4 is not between"),
        ((bytes(12), 5, 3, 2, -1), "row -1 is not between"),
        ((bytes(12), 5, 2, 3, 0), "N <= B <= T"),
        ((bytes(18), 5, 3, 0, 0), "1 <= N"),
        ((bytes(256), 256, 1, 1, 0), "T <= 255"),
        ((bytes(81 * 50), 100, 50, 20, 0), "patterns a row"),
    ],
)
def test_the_check_refuses_bad_sizes(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        failing_pattern(*arguments)


@pytest.mark.parametrize(
    "code", [Code(255, 3, 3), Code(255, 254, 254), Code(9, 4, 1), Code(7, 6, 2)], ids=str
)
def test_default_rows_follow_the_documented_formula(field, code):
    expected = bytearray()
    for row, mask in enumerate(parity_mask(code)):
        sums = field([(256 - code.k + row) ^ column for column in range(code.B)])
        entries = np.zeros(code.B, np.uint8)
        entries[list(mask)] = sums[mask.index(True)] / sums[list(mask)]
        expected += entries.tobytes()
    assert parity_matrix(code) == expected


@pytest.mark.parametrize(
    ("code", "rows"),
    [
        (Code(5, 3, 2), "01fe00 00011b 000180 017fe2"),
        (Code(5, 4, 3), "017ee600 0100ff1d 0100e280"),
        (Code(12, 5, 4), "01ad585500"),
    ],
)
def test_documented_vectors(code, rows):
    assert parity_matrix(code).startswith(bytes.fromhex(rows))


def test_one_parity_is_plain_xor():
    assert parity_matrix(Code(9, 1, 1)) == bytes([1] * 9)


def test_matrices_never_change():
    """They are wire format: a peer of another release derives the same ones."""
    proved = [Code(T, B, N) for T in (*range(1, 65), 255) for B in range(1, T + 1) for N in {1, B}]
    digest = hashlib.sha256()
    for code in sorted(SEARCHED + proved):
        digest.update(parity_matrix(code))
    assert digest.hexdigest() == "b11df2836cca8f6a2bf4312107460127311e3d2ea05f569a761e19a464c0acdb"


def test_the_search_finds_the_shipped_matrices():
    restarted = Code(15, 8, 7)
    for code in [restarted, *random.Random(2).sample(SEARCHED, 60)]:
        assert from_rows(code, search.search_rows(code)) == parity_matrix(code), code


def test_deriving_a_matrix_loads_neither_numpy_nor_the_search():
    script = (
        "import sys; from fectunnel.codes.matrices import parity_matrix, tunnel_code;"
        "parity_matrix(tunnel_code('15,8,7')); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "fectunnel.codes.matrices" in modules
    assert not {"numpy", "galois", "fectunnel.codes.search"} & set(modules)


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ("15,8,4", "16,8,4"),
        ("64,32,3", "65,32,3"),
        ("255,9,9", "256,9,9"),
        ("255,9,1", "256,9,1"),
        ("7,6,2x32", "7,6,2x33"),
        ("64,32,2x16", "41,32,2x25"),
    ],
)
def test_edges_of_support(inside, outside):
    assert is_supported(Code.parse(inside))
    assert tunnel_code(inside) == Code.parse(inside)
    assert not is_supported(Code.parse(outside))
    with pytest.raises(ValueError, match="not supported"):
        parity_matrix(Code.parse(outside))


def test_lanes_share_one_matrix():
    assert parity_matrix(Code(15, 8, 7, lanes=3)) == parity_matrix(Code(15, 8, 7))


@pytest.mark.parametrize(
    ("asked", "given"),
    [("200,100,2", "50,25,2x4"), ("100,30,3", "50,15,3x2"), ("1000,100,1", "250,25,1x4")],
)
def test_long_requests_become_lanes(asked, given):
    assert str(tunnel_code(asked)) == given


def test_lanes_keep_the_requested_guarantee():
    generator = random.Random(3)
    for _ in range(300):
        T = generator.randint(65, 1024)
        request = Code(T, generator.randint(3, T * 9 // 10), generator.randint(1, 3))
        code = tunnel_code(str(request))
        assert is_supported(code)
        assert code.span <= request.T
        assert code.B * code.lanes >= request.B
        assert code.N == request.N


@pytest.mark.parametrize(
    ("text", "cause", "suggestion"),
    [
        ("16,8,4", "at most 15", "15,8,4"),
        ("30,10,5", "at most 15", "30,10,3"),
        ("101,101,2", "at most 64", "101,101,1"),
        ("100,50,2x2", "at most 64", "64,50,2x2"),
        ("300,300,300", "at most 255", "255,255,255"),
        ("7,6,2x40", "at most 32 lanes", "7,6,2x32"),
        ("999999999,5000,2", "at most 1024 slots", "64,64,2x16"),
    ],
)
def test_refusals_name_the_cause_and_codes_that_work(text, cause, suggestion):
    with pytest.raises(ValueError, match=cause) as refusal:
        tunnel_code(text)
    suggested = re.findall(r"[\d,x]+", str(refusal.value).partition("; try ")[2])
    assert suggestion in suggested
    assert 2 <= len(suggested) <= 3
    assert all(is_supported(Code.parse(name)) for name in suggested)
