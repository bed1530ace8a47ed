"""What only the C of native/slots can get wrong: its ring, its references and its constants."""

import gc
import random
import re
import sys
import tracemalloc
from math import inf
from pathlib import Path

import pytest

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.protocol import wire
from fectunnel.protocol.arrivals import Arrivals
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.repair.coder import Outbound
from fectunnel.protocol.session import Session
from fectunnel.protocol.stats import Stats
from tests.support import reference_peer as ref
from tests.support.reference_peer import chunk, stamp

SLOTS = Path(__file__).parents[2] / "native/slots"
CODES = [Code(5, 3, 2), None, Code(10, 5, 2), Code(4, 4, 1, 2)]


def new_inbound(stats, arrivals=None, ordered=True):
    inbound = Inbound(arrivals or Arrivals(limits.MAX_SLOT_GAPS), stats)
    inbound.set_deadline(0.1, 0.0)
    inbound.ordered = ordered
    return inbound


def test_c_and_python_agree_on_the_constants_that_both_have():
    headers = (SLOTS / "layout.h").read_text() + (SLOTS / "release.h").read_text()
    in_c = {name: int(value, 0) for name, value in re.findall(r"(\w+) = (\d\w*)", headers)}
    in_c |= {name: 1 << int(bit) for name, bit in re.findall(r"(\w+) \(\S+ << (\d+)\)", headers)}
    in_python = {
        "MAX_PACKET": limits.MAX_MTU,
        "MAX_FRAMES": limits.MAX_FRAMES,
        "MAX_DRAINS": limits.MAX_DRAINING_CODES,
        "REMEMBERED_LOSSES": limits.REMEMBERED_LOSSES,
        "LEAST_CAPACITY": limits.MIN_SLOT_CAPACITY,
        "HEADER_SIZE": wire.HEADER.size,
        "TAG_SIZE": wire.TAG_SIZE,
        "NONCE_SIZE": wire.NONCE_SIZE,
        "WORD_SIZE": wire.WORD.size,
        "STAMP_SIZE": wire.STAMP.size,
        "CLOCK_HZ": wire.CLOCK_HZ,
        "PAUSE_STEPS": wire.PAUSE_STEPS,
        "FRAME_HEADER_SIZE": wire.FRAME.size,
        "FRAME_DRAIN": wire.Frame.DRAIN,
        "CHUNK_HEADER_SIZE": wire.SOURCE_OVERHEAD - wire.STAMP.size,
        "HAS_STAMP": wire.HAS_STAMP,
        "HAS_FRAMES": wire.HAS_FRAMES,
    }
    assert {name: in_c[name] for name in in_python} == in_python


@pytest.mark.parametrize("window", [1, 50, 64, 1_000])
def test_the_window_of_held_datagrams_matches_a_plain_model(monkeypatch, window):
    monkeypatch.setattr(limits, "MAX_HELD_DATAGRAMS", window)
    rng, stats = random.Random(window), Stats()
    inbound = new_inbound(stats)
    oldest, held, expected = 0, set(), []
    for index in range(2_000):
        number = oldest + rng.randrange(rng.choice([2, 10, window + 1, 3 * window]))
        source = stamp(number) + chunk(number.to_bytes(4))
        inbound.take(index, ref.slot(0, ref.coded_bytes(source)), 0, 0.0)
        held.add(number)
        oldest = max(oldest, number - window + 1)
        while oldest in held:
            oldest += 1
        expected += sorted(each for each in held if each < oldest)
        held = {each for each in held if each >= oldest}
        assert (stats.delivered, stats.lost) == (len(expected), oldest - len(expected))
    inbound.expire(inf)
    [(_, delivered)] = inbound.take_deliveries()
    assert list(map(int.from_bytes, delivered)) == expected + sorted(held)


def test_the_table_that_a_repaired_fragment_needs_counts_as_repair_work():
    def effort(index):
        code, inbound = (1, 1, 1, 1), new_inbound(Stats())
        encoder = ref.Encoder(code)
        encoder.encode(stamp(0) + chunk(b"lost", index=index))
        inbound.take(1, ref.slot(ref.code_word(code), encoder.encode(b""), stamp(1)), 1, 0.0)
        return inbound.effort

    assert effort(limits.MAX_FRAGMENTS - 1) > 5 * effort(0)


def run_a_lossy_connection(stats, ordered):
    """It ends abruptly, with datagrams held, fragments waiting and a code draining."""
    rng, arrivals = random.Random(1), Arrivals(limits.MAX_SLOT_GAPS)
    outbound, inbound = Outbound(600, 28, stats), new_inbound(stats, arrivals, ordered)
    outbound.deadline = 0.1
    Session(1, 1, bytes(32), bytes(32), 0.0).install(outbound, inbound)
    for step in range(202):
        now = step * 0.002
        outbound.change_code(CODES[step // 20 % len(CODES)])
        runs = [(flow, [bytes(rng.choice([0, 50, 2_000]))]) for flow in (1, 1_000)]
        packets = outbound.write(runs, now) + outbound.fill(1, now)
        packets = [packet for packet in packets if rng.random() > 0.2]
        inbound.read([packet + b"forged" for packet in packets[:1]] + packets, now)
        inbound.settle_effort(now)
        if step % 7 == 0:
            inbound.take_deliveries()
    assert inbound.wake_at < inf


@pytest.mark.parametrize("ordered", [True, False])
def test_loss_fragments_and_changes_of_code_leak_no_object(ordered):
    stats = Stats()

    def left_after(connections):
        for _ in range(connections):
            run_a_lossy_connection(stats, ordered)
        gc.collect()
        shared = (stats, stats.drops, stats.repair_delays, stats.sent.data, Inbound, Outbound)
        return tracemalloc.get_traced_memory()[0], list(map(sys.getrefcount, shared))

    tracemalloc.start()
    try:
        memory, references = left_after(3)
        later_memory, later_references = left_after(5)
    finally:
        tracemalloc.stop()
    assert 0 < stats.repaired < stats.delivered < stats.taken
    assert later_references == references
    assert later_memory - memory < 2_000  # less than one datagram
