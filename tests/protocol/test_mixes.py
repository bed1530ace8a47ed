"""Window repair through the writer and the reader, held to arithmetic done with galois."""

import random
import struct
from math import inf
from typing import NamedTuple

import numpy as np
import pytest

from fectunnel import limits
from fectunnel._native import Inlet, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import Timers
from fectunnel.protocol.wire import Feature
from tests.support.gf256 import field, inverse, products
from tests.support.reference_peer import mix_weight as weight

COPY, REPAIR, PART = 11, 12, 13
REPAIR_HEADER = struct.Struct(">BHBIBBH")  # type, size, path, last slot, count, stride bits, seed
NOW = 100.0  # the clock stands still, so that no deadline passes
DEADLINE = 0.1
PACKET_SIZE = 512
CAPACITY = PACKET_SIZE - wire.SEAL_SIZE - 7
SESSION = Session(16, 16, bytes(32), bytes(32), NOW)


def weights_of(frame):
    _, _, _, last, count, stride_bits, seed = REPAIR_HEADER.unpack_from(frame)
    return {last - (place << stride_bits): weight(seed, place) for place in range(count)}


def weighted_sum(weights, sources):
    total = np.zeros(2 + max(len(sources[slot]) for slot in weights), np.uint8)
    for slot, factor in weights.items():
        message = np.frombuffer(wire.U16.pack(len(sources[slot])) + sources[slot], np.uint8)
        total[: len(message)] ^= products()[factor][message]
    return total.tobytes()


def repair_frame(last, count, seed, total):
    return REPAIR_HEADER.pack(REPAIR, 9 + len(total), 0, last, count, 0, seed) + total


def copy_frame(slot, source):
    return wire.frame(COPY, struct.pack(">BI", 0, slot) + source)


def source_of(number, datagram, fragment=None):
    chunk = bytes(3) if fragment is None else b"\x40\0\0" + wire.U16.pack(fragment)
    return wire.STAMP.pack(wire.clock(NOW), number) + chunk + datagram


def determined(equations, missing):
    """Return the missing slots that the equations fix, by Gauss-Jordan elimination from scratch."""
    missing = sorted(missing)
    rows = np.array([[row.get(slot, 0) for slot in missing] for row in equations], np.uint8)
    rows, rank = rows.reshape(len(equations), len(missing)), 0
    for column in range(len(missing)):
        if len(candidates := np.flatnonzero(rows[rank:, column])):
            rows[[rank, rank + candidates[0]]] = rows[[rank + candidates[0], rank]]
            pivot = products()[inverse(rows[rank, column])][rows[rank]]
            rows ^= products()[rows[:, column, None], pivot]
            rows[rank] = pivot
            rank += 1
    return {missing[row.argmax()] for row in rows if np.count_nonzero(row) == 1}


class Ends:
    """A writer, and a reader that delivers each datagram as soon as it has it."""

    def __init__(self, features=Feature.COPIES | Feature.MIXES, short_slots=False):
        self.writer = Writer(Stats().counters, limits.MAX_STORED_SOURCES, limits.MAX_STORED_BYTES)
        self.writer.set_session(SESSION.id, SESSION.sealer, DEADLINE, True)
        self.writer.set_sizes(0, PACKET_SIZE, CAPACITY, 28)
        self.writer.allow_short(short_slots << 19)
        self.stats = Stats()
        inbound = Inbound(features, Timers(lambda at, now: None), self._keep, self.stats)
        inbound.configure(Settings(DEADLINE), Settings(release="immediate"), NOW)
        self.reader = inbound.reader
        self.reader.set_sessions(((SESSION.id, SESSION.opener),))
        self.sources = []  # by slot, as read back from the packets
        self.carriers = []  # for each datagram, the slots that hold some of it
        self.delivered = []
        # A reader keeps sources only once it has seen a loss or a mix. This one says nothing.
        self.take_frames([repair_frame(2**32 - 1, 1, 0, bytes(2))])

    def send(self, datagrams):
        packets = list(self.writer.write(0, [(0, datagrams)], NOW))
        self.carriers += [set() for _ in datagrams]
        for packet in packets:
            self._note_source(SESSION.open(packet, len(self.sources)))
        return packets

    def _note_source(self, text):
        source = text[7:]
        if text[0] & 0x20:
            pause, number = divmod(int.from_bytes(text[5:8]), 1 << 20)
            source = source_of(pause << 28 | number, text[8:])
        number, at = int.from_bytes(source[2:6]) % 2**28, 6
        while at < len(source):
            self.carriers[number].add(len(self.sources))
            header = 7 if source[at] & 0x40 else 5
            at += header + int.from_bytes(source[at + 3 : at + 5]) if source[at] & 0x80 else inf
            number += 1
        self.sources.append(source)

    def mix(self, max_mixed=128):
        _, _, cost, _ = self.writer.mixes(0, 0, max_mixed, 0, 0)
        (frame,), credit, _, _ = self.writer.mixes(0, 0, max_mixed, 0, cost)
        assert (len(frame), credit) == (cost, 0)
        return frame

    def take(self, packets, now=NOW):
        Inlet(self.reader, {b"": 1}, {}, self._keep).read(b"", packets, now)

    def _keep(self, runs, now):
        self.delivered += [datagram for _, datagrams in runs for datagram in datagrams]

    def take_frames(self, frames, now=NOW):
        self.take(self.writer.control(0, frames, now), now)


class Case(NamedTuple):
    sizes: tuple[int, ...] = (100,)
    batch: int = 1
    max_mixed: int = 128
    short_slots: bool = False
    late_originals: float = 0.0
    copies: float = 0.0

    def datagrams(self, rng):
        return [rng.randbytes(rng.choice(self.sizes)) for _ in range(rng.randint(1, self.batch))]


MIXED_SIZES = (0, 1, 30, 200, 470)
CASES = {
    "one size": Case(),
    "mixed sizes": Case(MIXED_SIZES),
    "shared slots": Case((0, 5, 60), batch=12),
    "fragments": Case((20, 600, 1400), batch=2),
    "short slots": Case((*MIXED_SIZES, 480, 481), short_slots=True),
    "lanes": Case(MIXED_SIZES, max_mixed=12),
    "late originals": Case(MIXED_SIZES, late_originals=0.15),
    "copies": Case(MIXED_SIZES, copies=0.15),
    "everything": Case((*MIXED_SIZES, 900), 3, 24, True, 0.1, 0.1),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_mix_is_the_weighted_sum_of_its_sources(case):
    rng, ends = random.Random(1), Ends(short_slots=case.short_slots)
    for _ in range(60):
        ends.send(case.datagrams(rng))
        frame = ends.mix(case.max_mixed)
        assert frame[:4] == wire.FRAME.pack(REPAIR, len(frame) - 3) + b"\0"
        assert frame[REPAIR_HEADER.size :] == weighted_sum(weights_of(frame), ends.sources)


@pytest.mark.parametrize(("slots", "lanes"), [(1, 1), (128, 1), (129, 2), (1000, 8), (5000, 64)])
def test_the_lanes_of_a_long_window_cover_each_slot_once_in_turn(slots, lanes):
    ends = Ends()
    for _ in range(slots):
        ends.send([b"x"])
    mixed = [slot for _ in range(lanes) for slot in weights_of(ends.mix())]
    assert sorted(mixed) == list(range(slots))


def test_the_elimination_of_these_tests_agrees_with_the_ranks_of_galois():
    rng, counts = np.random.default_rng(2), set()
    for _ in range(20):
        matrix = field()(rng.integers(256, size=(4, 5)) * (rng.random((4, 5)) < 0.45))
        rank = np.linalg.matrix_rank(matrix)
        fixed = {at for at in range(5) if np.linalg.matrix_rank(np.delete(matrix, at, 1)) < rank}
        assert determined([dict(enumerate(row)) for row in matrix.tolist()], range(5)) == fixed
        counts.add(len(fixed))
    assert len(counts) >= 3


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("seed", range(3))
def test_a_datagram_comes_exactly_when_the_equations_determine_it(case, seed):
    rng, ends = random.Random(seed), Ends(short_slots=case.short_slots)
    sent, equations, lost, solved = [], [], {}, set()

    def check():
        solved.update(determined(equations, lost))
        missing = lost.keys() - solved
        whole = [
            data for data, slots in zip(sent, ends.carriers, strict=True) if not slots & missing
        ]
        assert sorted(ends.delivered) == sorted(whole)

    while len(ends.sources) < 100:
        sent += (datagrams := case.datagrams(rng))
        first = len(ends.sources)
        lost |= (packets := dict(enumerate(ends.send(datagrams), first)))
        for slot in packets:
            if slot in lost and rng.random() < 0.7:
                ends.take([lost.pop(slot)])
                check()
            if lost and rng.random() < case.late_originals:
                ends.take([lost.pop(rng.choice(list(lost)))])
                check()
            if lost and rng.random() < case.copies:
                del lost[copied := rng.choice(list(lost))]
                ends.take_frames([copy_frame(copied, ends.sources[copied])])
                check()
            if rng.random() < 0.5 and (frame := ends.mix(case.max_mixed)) and rng.random() < 0.7:
                ends.take_frames([frame])
                equations.append(weights_of(frame))
                check()
    assert solved
    assert not ends.stats.drops.keys() - {"duplicate"}


def test_a_burst_as_long_as_a_mix_is_solved_by_the_mix_that_completes_the_rank():
    ends, equations = Ends(), []
    sent = [bytes([number]) * number for number in range(128)]
    for datagram in sent:
        ends.send([datagram])
    while len(ends.delivered) < 128 and len(equations) < 140:
        ends.take_frames([frame := ends.mix()])
        equations.append(weights_of(frame))
    assert sorted(ends.delivered) == sent
    assert len(determined(equations[:-1], range(128))) < 128


@pytest.mark.parametrize("features", [Feature.MIXES, Feature.MIXES | Feature.COPIES])
def test_a_mix_that_is_too_large_for_a_packet_comes_in_parts(features):
    ends, datagram = Ends(features), bytes(range(236)) * 2
    ends.send([datagram])
    packets = ends.writer.control(0, [ends.mix()], NOW)
    ends.take(packets)
    assert (len(packets), ends.delivered) == (2, [datagram])


def test_endless_credit_is_refused():
    with pytest.raises(ValueError, match="finite"):
        Ends().writer.mixes(0, 0, 128, 0, inf)


def test_a_short_false_mix_does_not_solve_to_a_long_datagram():
    ends = Ends()
    ends.take(ends.send([bytes(400)]))
    # With equal weights the two datagrams cancel, and only the stamps are left to send.
    seed = next(seed for seed in range(1 << 16) if weight(seed, 0) == weight(seed, 1))
    sources = [ends.sources[0], source_of(1, bytes(400))]
    total = weighted_sum(dict.fromkeys([0, 1], weight(seed, 0)), sources)
    ends.take_frames([repair_frame(1, 2, seed, total[:8])])
    assert (len(ends.delivered), ends.stats.drops["protocol_violation"]) == (1, 1)
    ends.take_frames([repair_frame(1, 2, seed, total)])
    assert len(ends.delivered) == 2


def endless_equations(number):
    """Wide, never solved, and each in need of a hundred eliminations."""
    return repair_frame(127 + number * 9 // 8, 128, number, bytes(400))


def large_tables(number):
    """Each makes a table for thousands of fragments, and has an earlier one given up."""
    source = source_of(number * limits.MAX_HELD_DATAGRAMS % 2**28, b"x", limits.MAX_FRAGMENTS - 1)
    return copy_frame(number, source)


def long_walks(number):
    return copy_frame(number * 1000, source_of(number, b""))


@pytest.mark.parametrize("frame_of", [endless_equations, large_tables, long_walks])
def test_a_hostile_peer_runs_out_of_budget_and_repair_resumes_afterwards(frame_of, monkeypatch):
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", limits.REPAIR_EFFORT_RESERVE / 100)
    ends = Ends()
    ends.take_frames([frame_of(number) for number in range(2000)])
    refused = ends.stats.drops["repair_budget"]
    assert refused > 1000
    ends.take_frames([frame_of(2000)], NOW + 0.1)
    assert ends.stats.drops["repair_budget"] == refused


def test_a_long_run_of_honest_copies_leaves_no_debt(monkeypatch):
    monkeypatch.setattr(limits, "REPAIR_EFFORT_RESERVE", limits.REPAIR_EFFORT_RESERVE / 1000)
    ends = Ends()
    for number in range(1000):
        ends.take_frames([copy_frame(number, source_of(number, b"x"))], NOW + number / 1000)
    total = weighted_sum({0: weight(0, 0)}, [source_of(1000, b"last")])
    ends.take_frames([repair_frame(1000, 1, 0, total)], NOW + 1)
    assert ends.delivered == [b"x"] * 1000 + [b"last"]


@pytest.mark.parametrize(("max_mixed", "share"), [(128, 0.2), (8, 0.8)], ids=["unknowns", "rows"])
def test_repair_resumes_after_more_loss_than_the_equations_can_hold(max_mixed, share):
    rng, ends = random.Random(3), Ends()
    sent = [rng.randbytes(20) for _ in range(900)]
    for number, datagram in enumerate(sent):
        packets = ends.send([datagram])
        if number == 0 or (number > 600 and number != 890):
            ends.take(packets)
        if number > 890 or rng.random() < share:
            window = range(max(number - max_mixed + 1, 0), number + 1)
            weights = {slot: weight(number, number - slot) for slot in window}
            total = weighted_sum(weights, ends.sources)
            ends.take_frames([repair_frame(number, len(window), number, total)])
    assert set(sent[601:]) <= set(ends.delivered) <= set(sent)
    assert not ends.stats.drops


def test_parts_that_never_end_are_refused_at_the_size_of_a_packet():
    ends = Ends()
    for flags in [0x80] + [0] * (limits.MAX_MTU // 400):
        assert not ends.stats.drops
        ends.take_frames([wire.frame(PART, bytes([flags | REPAIR]) + bytes(400))])
    assert ends.stats.drops == {"protocol_violation": 1}
