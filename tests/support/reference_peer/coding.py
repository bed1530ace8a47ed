"""The arithmetic of repair: matrices, parities and mixes."""

import struct
from collections import defaultdict
from functools import cache
from pathlib import Path

from tests.support.reference_peer.writing import DRAIN, REPAIR, code_word, coded_bytes, frame

TABLE = Path(__file__).parents[3] / "fectunnel/codes/matrices.txt"


@cache
def multiples(weight):
    """The product of `weight` with each element of GF(256)."""
    products = [0]
    for _ in range(8):
        products += [product ^ weight for product in products]
        weight = weight << 1 ^ (0x11D if weight & 0x80 else 0)
    return bytes(products)


@cache
def matrix(T, B, N):
    """P, as the non-zero entries of each row by column."""
    k, rows, listed = T - N + 1, [], {}
    for line in TABLE.read_text().splitlines():
        if line.startswith(f"{T},{B},{N} "):
            listed = dict(entry.split(":") for entry in line.split()[1:])
    for i in range(k):
        c, s, x = max(B - k, 0), min(i, B - N), 256 - k + i
        columns = [j for j in range(B) if i >= B or j < c or c + s <= j < N + s]
        weights = [multiples(x ^ j).index(x ^ columns[0]) for j in columns]
        if str(i) in listed:
            weights = [1, *bytes.fromhex(listed[str(i)])]
        rows.append(dict(zip(columns, weights, strict=True)))
    return rows


class Encoder:
    def __init__(self, code):
        self.code = code
        self.sent = []  # the symbols of each source
        self.ages = defaultdict(int)

    def encode(self, source):
        """Return the coded bytes of the next slot."""
        if self.code is None:
            return coded_bytes(source)
        T, B, N, lanes = self.code
        k, lane = T - N + 1, len(self.sent) % lanes
        age = self.ages[lane]
        sums, parity_width = [0] * B, 0
        for i, row in enumerate(matrix(T, B, N)):
            for j, weight in row.items():
                if (lag := k + j - i) <= age:
                    symbol = self.sent[-lag * lanes][i]
                    sums[j] ^= int.from_bytes(symbol.translate(multiples(weight)), "little")
                    parity_width = max(parity_width, len(symbol))
        width = max(2, -(-(len(source) + 2) // k)) if source else 0
        message = (len(source).to_bytes(2) + source).ljust(k * width, b"\0")
        self.sent.append([message[i * width : (i + 1) * width] for i in range(k)])
        is_owing = any(symbols[0] for symbols in self.sent[::-lanes][:T])
        self.ages[lane] = min(age + 1, T) if is_owing else 0
        return coded_bytes(source, age, b"".join(s.to_bytes(parity_width, "little") for s in sums))


def drain(encoder):
    return frame(DRAIN, struct.pack(">I", code_word(encoder.code)) + encoder.encode(b""))


def mix_weight(seed, place):
    h = seed * 256 + place
    h = (h ^ h >> 16) * 0x85EBCA6B % 2**32
    h = (h ^ h >> 13) * 0xC2B2AE35 % 2**32
    return 1 + (h ^ h >> 16) % 255


def repair(sources, last, count, stride_bits=0, seed=0, path=0):
    """`sources` are indexed by slot number."""
    total = width = 0
    for place in range(count):
        source = sources[last - place * 2**stride_bits]
        message = len(source).to_bytes(2) + source
        total ^= int.from_bytes(message.translate(multiples(mix_weight(seed, place))), "little")
        width = max(width, len(message))
    fields = struct.pack(">BIBBH", path, last % 2**32, count, stride_bits, seed)
    return frame(REPAIR, fields + total.to_bytes(width, "little"))
