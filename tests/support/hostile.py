"""A peer that has the key and sends nonsense.

Each attack takes a connected ReferencePeer and yields packets without end.
"""

import itertools
import random

from fectunnel import limits
from tests.support import reference_peer as ref
from tests.support.reference_peer import chunk, stamp

PACKET = 1_400
COSTLY_CODE = (255, 128, 1, 1)


def uncoded(peer, source, number=None):
    return peer.seal(ref.SLOT, ref.slot(0, ref.coded_bytes(source)), number)


def false_parity(peer, code, number, source, width=2):
    """A slot whose parity covers all that it may, and is zero."""
    T, B, _, lanes = code
    coded = ref.coded_bytes(source, min(T, number // lanes), bytes(B * width))
    return peer.seal(ref.SLOT, ref.slot(ref.code_word(code), coded), number)


def huge_codes(peer):
    for number in itertools.count():
        yield false_parity(peer, (255, 200, 100 + number % 50, 64), number, stamp(number))


def impossible_lengths(peer):
    word = ref.code_word((5, 3, 2, 1))
    slots = [
        b"",
        ref.slot(0, b"\0\xff\xff" + stamp(0)),
        ref.slot(0, ref.coded_bytes(b"short")),
        ref.slot(0, ref.coded_bytes(stamp(0) + b"\x80\0\1\xff\xff")),
        ref.slot(0, ref.coded_bytes(stamp(0) + b"\xc0\0")),
        ref.slot(0, ref.coded_bytes(stamp(0) + chunk(b"", sized=True, index=0) * 3)),
        ref.slot(0, ref.coded_bytes(b""), stamp(0), b"\6\xff\xff"),
        ref.slot(0, ref.coded_bytes(b""), stamp(0), ref.frame(ref.DRAIN, bytes(4)) * 3),
        ref.slot(0, ref.coded_bytes(b""), stamp(0), ref.frame(ref.PADDING) * 17),
        ref.slot(word, ref.coded_bytes(stamp(0) + chunk(b"x"), parities=b"uneven!")),
        ref.slot(word, ref.coded_bytes(stamp(0) + chunk(b"x"), age=6)),
    ]
    return (peer.seal(ref.SLOT, slot) for slot in itertools.cycle(slots))


def one_endless_datagram(peer):
    for index in itertools.count():
        yield uncoded(peer, stamp(0) + chunk(bytes(PACKET), index=index % 2**15))


def endless_first_fragments(peer, size=PACKET):
    chunks = chunk(bytes(size // 2), sized=True, index=0) * 2
    for first in itertools.count(0, 2):
        yield uncoded(peer, stamp(first) + chunks)


def endless_held_datagrams(peer, size=PACKET):
    for number in itertools.count(1, 2):
        yield uncoded(peer, stamp(number) + chunk(bytes(size)))


def endless_gaps(peer, size=PACKET):
    """Each packet skips a datagram, and fills the rest with empty ones that must wait for it."""
    chunks = chunk(b"", sized=True) * (size // 5)
    for first in itertools.count(1, size // 5 + 1):
        yield uncoded(peer, stamp(first) + chunks)


def sequence_jumps(peer):
    for step in itertools.count(1):
        yield uncoded(peer, stamp(step * (2**27 - 1), pause=15) + chunk(b"far"))


def counter_jumps(peer):
    for step in itertools.count(1):
        yield false_parity(peer, (10, 5, 2, 1), step * (2**31 - 1), stamp(0))
        yield peer.seal(ref.CONTROL, ref.ping(0), step * (2**31 - 1))


def false_reports(peer):
    rng = random.Random(1)
    while True:
        clocks = [rng.getrandbits(16) for _ in range(3)]
        yield peer.control(ref.report(0, [0] * 255, *clocks), ref.pong(*clocks[:2]))
        yield peer.control(ref.report(rng.getrandbits(32), [0xFFFF] * 255, *clocks))


def code_churn(peer):
    for number in itertools.count():
        burst = 50 + number % 200
        yield false_parity(peer, (255, burst, burst, 4), number, stamp(0))


def costly_bursts(peer, code=COSTLY_CODE, width=2):
    """Skips a whole burst again and again, and has a datagram in every slot that it sends."""
    T, B, _, lanes = code
    numbers = (n for n in itertools.count() if n // lanes % (T + B) >= B)
    for count, number in enumerate(numbers):
        yield false_parity(peer, code, number, stamp(count) + chunk(b"data"), width)


def tiny_datagrams(peer, size=PACKET):
    chunks = chunk(b"", sized=True) * (size // 5)
    for first in itertools.count(0, size // 5):
        yield uncoded(peer, stamp(first) + chunks)


def full_decoders(peer, size=limits.MAX_MTU - 200):
    """Fills the widest windows with the largest sources, then with unsolved equations."""
    number, lanes = 0, 30
    window = 128 * lanes
    for T, B in itertools.cycle([(34, 34), (34, 33), (33, 33), (34, 32)]):
        code = (T, B, 1, lanes)
        for count in range(window * 3 // 2):
            is_full = count < window
            number += 1 if is_full or (number + 1) % lanes else 1 + lanes
            source = stamp(0) + chunk(bytes(size if is_full else 0))
            yield false_parity(peer, code, number, source)


def endless_flows(peer, route=0):
    for number in itertools.count():
        yield uncoded(peer, stamp(number) + chunk(b"new", flow=number % 2**16, route=route))
