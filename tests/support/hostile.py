"""A peer that has the key and sends nonsense.

Each attack takes a connected ReferencePeer and yields packets without end.
"""

import itertools
import random
import struct

from fectunnel import limits
from tests.support import reference_peer as ref
from tests.support.reference_peer import chunk, stamp

PACKET = 1_400
MIXED = 128  # the most slots in a mix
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


def false_mix(last, seed, width=2, stride_bits=0, path=0):
    fields = struct.pack(">BIBBH", path, last, MIXED, stride_bits, seed % 2**16)
    return ref.frame(ref.REPAIR, fields + bytes(width))


def dense_mixes(peer):
    """Tiny mixes of slots that never come, so that each is reduced by all the others."""
    for seed in itertools.count(0, limits.MAX_FRAMES):
        last = MIXED * (1 + seed // MIXED)
        yield peer.control(*(false_mix(last, seed + at) for at in range(limits.MAX_FRAMES)))


def mixes_of_known_slots(peer, size=PACKET):
    """Each tiny mix has one unknown, so that a whole window must be subtracted from it."""
    yield peer.control(false_mix(MIXED, 0))  # from now on, sources are kept
    for first in itertools.count(0, MIXED):
        for number in range(first, first + MIXED - 1):
            yield uncoded(peer, stamp(number) + chunk(bytes(size)), number)
        for seed in range(MIXED):
            mixes = [false_mix(first + MIXED - 1, seed, 3)] * limits.MAX_FRAMES
            yield peer.control(*mixes)


def unsolved_mixes(peer, size=PACKET):
    """Fills every path with equations that have nothing in common."""
    for count in itertools.count():
        step, path = divmod(count, limits.MAX_PATHS)
        yield peer.control(false_mix(2**20 + step % 1024, step, size, 10, path))


def path_churn(peer):
    """Each packet opens a path, and closes it."""
    for count in itertools.count():
        path = peer.on_path(1 + count % (limits.MAX_PATHS - 1))
        yield path.control(ref.path_frame("churn", ref.CLOSED))


def busy_paths(peer, rate=1_000):
    """Proves every path, if its packets go at that rate from time 0. Then each packet has a
    datagram, and as many reports and requests as it may."""
    paths = [peer.on_path(number) for number in range(limits.MAX_PATHS)]
    for number, path in enumerate(paths):
        yield path.control()
        clock = (2 * number + 1) * ref.TICKS_PER_SECOND // rate
        yield path.control(ref.pong(clock, ref.CHALLENGE_SIZE))
    for count, path in enumerate(itertools.cycle(paths)):
        reports = [
            ref.report(0, [], count % 2**16, extra=ref.report_tail(at, count % 256))
            for at in range(limits.MAX_FRAMES - 1)
        ]
        ask = ref.ask(1 + count % 255, 0, 0, path.path)
        yield path.data(stamp(count) + chunk(b"data"), b"".join([ask, *reports]))
