"""Pins the wire format of the features COPIES and MIXES, as test_wire_format.py does the rest."""

import random
import struct
from collections import Counter

import pytest

from fectunnel.protocol.settings import Settings
from tests.support import reference_peer as ref
from tests.support.ends import RealInitiator, RealResponder
from tests.support.reference_peer import chunk, stamp

BOTH = ref.COPIES | ref.MIXES
RESEND_ON, RESEND_OFF = 2, 4
FULL = 1500 - 28 - 32  # the largest datagram that is not split


@pytest.fixture(params=[RealResponder, RealInitiator])
def role(request):
    return request.param


def connect(role, resend=None):
    """A real end that chooses its own repair, and has seen a round trip of 20 ms."""
    flags = {None: 0, True: RESEND_ON, False: RESEND_OFF}[resend]
    options = {"settings": Settings(resend=resend)} if role is RealInitiator else {}
    real = role(None, **options)
    real.handshake(features=BOTH, frames=ref.settings(flags=flags) + ref.routes())
    real.wait(0.02)
    real.answer_pings()
    return real


@pytest.fixture
def real(role):
    return connect(role)


def sources_sent(real):
    return [ref.source_of(slot.coded) for slot in real.peer.slots]


def short(real, number, data=b"data", **fields):
    return real.peer.seal(ref.SLOT, ref.short_slot(number, data, **fields))


def acknowledge(real, end, runs=()):
    serial = ref.read_ask(real.peer.all_bodies(ref.ASK)[-1]).serial
    clock = real.peer.slots[end - 1].clock
    real.take(real.peer.control(ref.ack(serial, end, runs, clock)))


def test_a_hello_offers_copies_and_mixes_and_an_id_that_ends_in_four_zero_bits(real):
    assert real.peer.theirs.features & BOTH == BOTH
    assert real.peer.theirs.session % 16 == 0


@pytest.mark.parametrize(("resend", "flags"), [(None, 0), (True, RESEND_ON), (False, RESEND_OFF)])
def test_the_resend_flags_are_written_and_followed(role, resend, flags):
    real = connect(role, resend)
    inherited = (ref.BY_FLOW | ref.USUAL_OVERHEAD) * (role is RealInitiator)  # it sets neither
    assert ref.read_settings(real.peer.theirs.frames[ref.SETTINGS]).flags == flags | inherited
    real.send(b"never acknowledged")
    real.wait(0.1)
    assert bool(real.peer.all_bodies(ref.COPY)) == (resend is not False)


@pytest.mark.parametrize(("late", "flag"), [("deliver", 0), ("drop", ref.DROPS_LATE)])
def test_the_flag_for_late_datagrams_is_written_and_followed(late, flag):
    initiator = RealInitiator(None, Settings(late=late)).handshake()
    written = ref.read_settings(initiator.peer.theirs.frames[ref.SETTINGS]).flags
    assert written == ref.BY_FLOW | ref.USUAL_OVERHEAD | flag
    responder = RealResponder(None)
    responder.handshake(features=BOTH, frames=ref.settings(flags=flag) + ref.routes())
    assert responder.connection.settings.late == late


def test_the_documented_examples():
    assert ref.short_slot(5, b"hi", 0x1234, 3, 0xABCD, 7) == bytes.fromhex(
        "23 1234 abcd 700005 6869"
    )
    assert [ref.mix_weight(1, place) for place in range(2)] == [0x47, 0x51]
    assert ref.repair({8: b"\xaa\xbb", 9: b"\xcc"}, 9, 2, seed=1) == bytes.fromhex(
        "0c 000d 00 00000009 02 00 0001 00e53e25"
    )


def test_a_real_short_slot(real):
    real.send(b"first")
    real.wait(0.05)
    real.send(b"second", route=3, flow=0x1234)
    slot = real.peer.slots[-1]
    riders = b"".join(ref.frame(*each) for each in slot.frames)
    assert slot.text == ref.short_slot(1, b"second", 0x1234, 3, real.clock, 7, riders)


def test_the_peers_short_slots_are_delivered_and_their_numbers_run_on(real):
    real.take(short(real, 0, b"", route=31, flow=0xBEEF))
    for step in range(1, 6):
        real.take(short(real, step * 400_000, bytes([step]), clock=real.clock))
        real.wait(0.11)
    assert real.delivered == [(31, 0xBEEF, b""), *((0, 1, bytes([n])) for n in range(1, 6))]
    assert real.stats.lost == 5 * 400_000 - 5


@pytest.mark.parametrize("rides", [False, True])
def test_a_real_ack_comes_when_it_was_asked_for(real, rides):
    request = ref.ask(9, wait=30)
    real.take(real.peer.control(request * (not rides)), short(real, 0, frames=request * rides))
    real.wait(0.029)
    assert not real.peer.bodies(ref.ACK)
    real.wait(0.002)
    (ack,) = map(ref.read_ack, real.peer.bodies(ref.ACK))
    assert (ack.serial, ack.end, ack.runs) == (9, 1, ())


def test_a_real_ack_says_which_sources_are_missing(real):
    peer, arrival_clock = real.peer, real.clock
    packets = [short(real, number, clock=500 + number) for number in range(10)]
    real.take(peer.control(ref.ask(9, 30, 0)), *(packets[n] for n in (0, 1, 2, 5, 7, 8, 9)))
    real.take(peer.control(ref.copy(3, stamp(3) + chunk(b"data"))))
    real.now += 0.0101
    real.ring()
    expected = ref.ack(9, 10, [3, 1, 1, 1], 509, arrival_clock, delay=40)
    assert [ref.frame(ref.ACK, body) for body in peer.bodies(ref.ACK)] == [expected]


def test_a_gap_is_acknowledged_urgently_and_serial_zero_ends_acknowledgements(real):
    real.take(real.peer.control(ref.ask(1, urgent_wait=0)), short(real, 0))
    real.wait(0.01)
    assert not real.peer.bodies(ref.ACK)
    short(real, 1)
    real.take(short(real, 2))
    real.wait(0.001)
    assert [ref.read_ack(body).runs for body in real.peer.bodies(ref.ACK)] == [(1, 1)]
    real.take(real.peer.control(ref.ask(0)), short(real, 3))
    real.wait(0.3)
    assert len(real.peer.bodies(ref.ACK)) == 1


def test_a_real_ack_rides_with_a_reply(real):
    real.take(short(real, 0, frames=ref.ask(1, wait=40)))
    real.wait(0.03)
    real.send(b"reply")
    real.wait(0.02)
    assert ref.read_ack(dict(real.peer.slots[0].frames)[ref.ACK])[:3] == (0, 1, 1)
    assert not real.peer.bodies(ref.ACK)


def test_a_real_ask_leaves_time_for_a_copy_and_is_repeated_until_it_is_answered(real):
    def asks_during(seconds):
        before = len(real.peer.all_bodies(ref.ASK))
        for _ in range(round(seconds / 0.02)):
            real.send(b"data")
            real.wait(0.02)
        return real.peer.all_bodies(ref.ASK)[before:]

    body = asks_during(1)[-1]
    path, serial, wait, urgent_wait = body
    assert (path, urgent_wait) == (0, 0)
    assert serial > 0
    assert wait < 100 - 20
    assert asks_during(0.2)


@pytest.mark.parametrize(
    ("runs", "copied"), [((), []), ((1, 2, 1, 1), [1, 3, 4]), ((1, 2, 1), [0, 1, 3, 4])], ids=str
)
@pytest.mark.parametrize("size", [100, FULL])
def test_real_copies_are_of_what_the_peers_ack_leaves_open(real, runs, copied, size):
    for number in range(6):
        real.send(bytes([number]) * size)
    real.wait(0.02)
    acknowledge(real, 6, runs)
    real.wait(0.1)
    copies = {ref.frame(ref.COPY, body) for body in real.peer.all_bodies(ref.COPY)}
    assert copies == {ref.copy(number, sources_sent(real)[number]) for number in copied}


def test_real_parts(real):
    real.send(bytes(FULL))
    real.wait(0.1)
    first, second = (ref.frame(ref.PART, body) for body in real.peer.bodies(ref.PART)[:2])
    assert [first, second] == ref.parts(ref.copy(0, *sources_sent(real)), len(first) - 4)


def test_an_ack_may_ride_and_may_name_only_slots_that_were_sent(real):
    real.send(b"data")
    real.wait(0.02)
    real.take(short(real, 0, frames=ref.ack(1, 1, (), real.peer.slots[0].clock)))
    real.wait(0.1)
    assert (real.stats.copies, real.stats.drops) == (0, {})
    real.take(real.peer.control(ref.ack(1, 2)))
    assert real.stats.drops == {"protocol_violation": 1}


CARRIERS = {
    "control": lambda real, frame: [real.peer.control(frame)],
    "slot": lambda real, frame: [real.peer.filler(stamp(0), frame)],
    "parts": lambda real, frame: [real.peer.control(part) for part in ref.parts(frame, 20)],
}


@pytest.mark.parametrize("carry", CARRIERS.values(), ids=CARRIERS)
def test_the_peers_copy_delivers_once_and_its_slot_still_counts_as_lost(real, carry):
    lost, source = short(real, 0, b"x" * 50), stamp(0) + chunk(b"x" * 50)
    real.take(short(real, 1), *carry(real, ref.copy(0, source)), *carry(real, ref.copy(0, source)))
    real.wait(0.2)
    assert ref.read_report(real.peer.bodies(ref.REPORT)[-1]).runs[1:] == (1,)
    real.take(lost)
    assert real.datagrams() == [b"x" * 50, b"data"]
    assert (real.stats.copies_received, real.stats.needless_copies) == (2, 1)


def test_parts_are_joined_only_from_consecutive_packets(real):
    whole = ref.copy(0, stamp(0) + chunk(bytes(50)))
    first, _, last = (real.peer.control(part) for part in ref.parts(whole, 25))
    real.take(first, last)
    assert (real.datagrams(), real.stats.drops) == ([], {"incomplete_part": 1})


@pytest.mark.parametrize("carry", CARRIERS.values(), ids=CARRIERS)
@pytest.mark.parametrize("stride_bits", [0, 2])
def test_the_peers_mixes_repair_short_slots(real, carry, stride_bits):
    rng = random.Random(1)
    datagrams = [rng.randbytes(rng.randrange(200)) for _ in range(13)]
    sources = [stamp(number) + chunk(data) for number, data in enumerate(datagrams)]
    packets = [short(real, number, data) for number, data in enumerate(datagrams)]
    real.take(*(packet for number, packet in enumerate(packets) if number not in (0, 8)))
    for seed in (7, 0xFFFF):
        real.take(
            *carry(real, ref.repair(sources, 12, 12 // 2**stride_bits + 1, stride_bits, seed))
        )
    assert real.datagrams() == datagrams
    assert (real.stats.repaired, real.stats.drops) == (2, {})


@pytest.mark.parametrize(("sizes", "batches"), [((0, 90, 700, FULL), 1), ((800,), 8)], ids=str)
def test_real_mixes_are_byte_for_byte_what_the_document_says(role, sizes, batches):
    real, rng = connect(role, resend=False), random.Random(1)
    for step in range(1, 101):
        for _ in range(batches):
            real.send(rng.randbytes(rng.choice(sizes)))
        real.wait(0.01)
        if step % 10 == 0:
            end, clock = len(real.peer.slots), real.peer.slots[-1].clock
            runs = [9, 1] * (end // 10)
            report = ref.report(end, runs, clock, clock, largest=1472, extra=ref.report_tail())
            real.take(real.peer.control(report))
    bodies, sources = real.peer.all_bodies(ref.REPAIR), sources_sent(real)
    mixes = [ref.read_repair(body) for body in bodies]
    for body, (_, *window, _) in zip(bodies, mixes, strict=True):
        assert ref.frame(ref.REPAIR, body) == ref.repair(sources, *window)
    assert len(mixes) > 5
    assert any(mix.stride_bits for mix in mixes) == (batches > 1)
    assert bool(real.peer.bodies(ref.PART)) == (FULL in sizes)


@pytest.mark.parametrize("features", [0, ref.COPIES, ref.MIXES])
def test_a_real_report_has_its_tail_if_any_feature_is_agreed(role, features):
    real = role(None).handshake(features=features)
    real.take(real.peer.data(stamp(3, pause=15) + chunk(b"after three")))
    real.wait(0.2)
    tail = ref.read_report(real.peer.bodies(ref.REPORT)[-1]).tail
    assert tail == (ref.report_tail(given_up=3) if features else b"")


def test_a_real_report_counts_what_came_until_its_newest_slot_if_that_is_agreed(role):
    real = role(None).handshake(features=ref.BYTE_COUNTS)

    def counts_after(*packets):
        real.take(*packets)
        real.wait(0.3)
        tail = ref.read_report(real.peer.bodies(ref.REPORT)[-1]).tail
        return struct.unpack(">IH", tail.removeprefix(ref.report_tail()))

    size, count = counts_after(real.peer.data(stamp(0) + chunk(b"first")))
    padding = ref.frame(ref.PADDING, bytes(500))
    counted = [real.peer.control(padding), real.peer.data(stamp(1) + chunk(b"second"))]
    after = counts_after(*counted, counted[0], real.peer.control(padding))
    assert after == (size + sum(map(len, counted)), count + 2)


def test_the_peers_report_may_lack_its_tail_but_not_a_part_of_it(real):
    real.send(b"data")
    real.take(real.peer.control(ref.report(1, [1], extra=ref.report_tail() + b"later fields")))
    real.take(real.peer.control(ref.report(1, [1])))
    assert not real.stats.drops
    real.take(real.peer.control(ref.report(1, [1], extra=ref.report_tail()[:3])))
    assert real.stats.drops == {"protocol_violation": 1}


LIES = {
    "all missing": lambda end, rng: (end, [0, end]),
    "no progress": lambda end, rng: (1, []),
    "anything": lambda end, rng: (rng.randint(1, end), [rng.randrange(9) for _ in range(200)]),
}


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
@pytest.mark.parametrize("overhead", [0.2, 4.0])
def test_whatever_a_peer_acknowledges_copies_are_few_within_the_budget_and_end(lie, overhead):
    real, rng = RealInitiator(None, Settings(overhead=overhead)), random.Random(1)
    real.handshake(features=BOTH).answer_pings()
    for number in range(1, 601):
        real.send(bytes(600))
        for _ in range(2):
            real.wait(0.005)
            real.take(real.peer.control(ref.ack(1, *lie(number, rng), real.clock, real.clock)))
    real.wait(0.1)
    copies = real.peer.all_bodies(ref.COPY)
    assert 0 < max(Counter(body[:5] for body in copies).values()) <= 4
    assert real.stats.repair_bytes <= 1.05 * overhead * real.stats.application_bytes
    real.take(real.peer.control(ref.ack(1, 600, [0, 600], real.clock, real.clock)))
    real.wait(0.2)
    assert real.peer.all_bodies(ref.COPY) == copies
