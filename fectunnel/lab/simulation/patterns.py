"""Decodes erasure patterns with no payload. Each function here is a `clusters.Decode`."""

from dataclasses import replace
from itertools import compress, count

from fectunnel import _native
from fectunnel.codes.baselines import Midas
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import LENGTH_SIZE, describe
from fectunnel.lab.simulation.clusters import Decode


def daemon_decoder(code: Code) -> Decode:
    """The daemons' own decoder, on slots whose sources and parities are empty."""
    description = describe(replace(code, lanes=1))
    slots = [bytes([age]) + bytes(LENGTH_SIZE) for age in range(code.T + 1)]
    delay = code.T

    def decode(pattern: bytes) -> list[int]:
        take = _native.Decoder(description, 1).decode
        missing = set(compress(count(), pattern))
        for index, is_lost in enumerate(pattern + bytes(delay)):
            if not is_lost:
                for repaired, _ in take(index, slots[index if index < delay else delay], 0):
                    if index - repaired <= delay:
                        missing.remove(repaired)
        return sorted(missing)

    return decode


def midas_decoder(code: Midas) -> Decode:
    """Follows `MidasDecoder` by counting, since an MDS diagonal is solved whole or not at all."""
    T, B, N, k = code.T, code.B, code.N, code.k

    def decode(pattern: bytes) -> list[int]:
        lost = bytes(T) + pattern + bytes(T + B)
        no_u = bytearray(lost)
        no_pv = bytearray(lost)

        def has_v(starts: range, before: int) -> bool:
            """Whether the parity before this slot solves the diagonals of v that start there."""
            for start in starts:
                if unknown := lost.count(1, start, start + T - B):
                    end = min(start + T, before)
                    if no_pv.count(0, start + T - B, end) < unknown:
                        return False
            return True

        unrepaired = []
        for slot in compress(count(), lost):
            due = slot + T
            starts = range(slot - k + 1, slot + 1)
            has_u = all(no_u.count(1, start, start + T + 1) <= N for start in starts) or (
                not lost[due] and has_v(range(slot + 1, slot + B + 1), due)
            )
            if has_u:
                no_u[slot] = 0
            else:
                no_pv[due] = 1
            if not (has_u and has_v(range(slot - (T - B) + 1, slot + 1), due)):
                unrepaired.append(slot - T)
        return unrepaired

    return decode
