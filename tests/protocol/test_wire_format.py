"""Pins the wire format: a second implementation talks to each of the real ends.

A failure here means that released peers would fail too. Change the product, not the peer.
Like them, it offers no features.
"""

import base64
import hashlib
import random

import pytest

from fectunnel.codes.parameters import Code
from fectunnel.protocol.handshake.keys import INSECURE_KEY, parse_key
from fectunnel.protocol.settings import Settings
from tests.support import reference_peer as ref
from tests.support.ends import CODE, KEY, RealInitiator, RealResponder
from tests.support.reference_peer import chunk, stamp

# Both regimes, a matrix from the table, and lanes.
CODES = [CODE, (5, 4, 3, 1), (12, 5, 4, 1), (4, 2, 2, 3)]
# Beyond the table, too many lanes, and no (T,B,N) at all.
UNKNOWN_CODES = [0x00C86432, 0x3F050302, 0x00010203, 0x01000000]
UNKNOWN_FRAME = ref.frame(200, b"from a later version")


@pytest.fixture(params=[RealResponder, RealInitiator])
def role(request):
    return request.param


@pytest.fixture
def real(role):
    return role().handshake()


def span(code):
    return code[0] * code[3]


def test_keys():
    assert parse_key(f"# a comment\n\n {base64.b64encode(KEY).decode()}\n") == KEY
    assert hashlib.sha256(b"fectunnel insecure").digest() == INSECURE_KEY


def test_the_documented_example_of_coded_bytes():
    slots = map(ref.Encoder((2, 1, 1, 1)).encode, [b"\xaa\xbb\xcc", b"\xdd", b"", b""])
    expected = ["00 0003 aabbcc", "01 0001 dd bbcc00", "02 0000 dd03aa", "02 0000 0001"]
    assert list(slots) == list(map(bytes.fromhex, expected))


def test_the_initiators_hello():
    settings = Settings(0.25, Code(4, 2, 2, 3), 0.3, 1400, "immediate", is_release_by_flow=False)
    peer = RealInitiator(settings=settings, routes=("video", "audio")).handshake().peer
    assert (peer.theirs.version, peer.theirs.connection_id) == (1, bytes(16))
    assert ref.read_settings(peer.theirs.frames[ref.SETTINGS]) == (
        (250_000, 0x02040202, 300_000, 1400, 1)
    )
    assert peer.theirs.frames[ref.ROUTES] == b"video,audio"


def test_the_responders_hello():
    frames = ref.routes("audio", "video") + ref.settings(250_000, None, 300_000, 1400, 1)
    theirs = RealResponder().handshake(frames=frames).peer.theirs
    assert theirs.version == 1
    assert theirs.connection_id != bytes(16)
    assert ref.read_settings(theirs.frames[ref.SETTINGS]) == (250_000, 0x050302, 300_000, 1400, 1)
    assert theirs.frames[ref.ROUTES] == b",video"


def test_packed_chunks_and_fragments_are_delivered(real):
    packed = chunk(b"one", sized=True) + chunk(b"", flow=0xBEEF, route=31, sized=True)
    first = real.peer.data(stamp(0) + packed + chunk(b"sp", index=0))
    second = real.peer.data(stamp(2) + chunk(b"li", index=1))
    third = real.peer.data(stamp(2) + chunk(b"t", sized=True, index=2, last=True) + chunk(b"end"))
    real.take(first, third, second)
    assert real.delivered == [(0, 1, b"one"), (31, 0xBEEF, b""), (0, 1, b"split"), (0, 1, b"end")]


@pytest.mark.parametrize("code", CODES, ids=str)
def test_the_peers_parity_repairs_a_burst(role, code):
    real, rng = role(code).handshake(), random.Random(1)
    datagrams = [rng.randbytes(rng.randrange(300)) for _ in range(20)]
    packets = [real.peer.data(stamp(n) + chunk(data)) for n, data in enumerate(datagrams)]
    burst = code[1] * code[3]
    real.take(*packets[:-burst], *(real.peer.filler(stamp(20)) for _ in range(span(code))))
    assert real.datagrams() == datagrams
    assert real.stats.repaired == burst


@pytest.mark.parametrize("code", CODES, ids=str)
def test_real_slots_are_byte_for_byte_what_the_document_says(role, code):
    real, rng = role(code).handshake(), random.Random(2)
    datagrams = [rng.randbytes(size) for size in (5, 0, 40, 3000, 7, 1316, 100)]
    real.send(*datagrams[:-1], route=3, flow=0x1234)
    real.wait(0.2)
    real.send(datagrams[-1], route=3, flow=0x1234)
    real.wait(0.1)
    slots = real.peer.slots
    assert ref.read_datagrams(slots) == [(3, 0x1234, datagram) for datagram in datagrams]
    assert any(len(slot.chunks) > 1 for slot in slots)
    assert any(piece.index for slot in slots for piece in slot.chunks)
    assert [slot.number for slot in slots] == list(range(len(slots)))
    assert {slot.code_word for slot in slots} == {ref.code_word(code)}
    encoder = ref.Encoder(code)
    for slot in slots:
        assert slot.coded == encoder.encode(ref.source_of(slot.coded))
    assert [(slot.first, slot.chunks) for slot in slots[-span(code) :]] == [(7, [])] * span(code)


def test_real_stamps_give_the_clock_and_the_pause(real):
    real.send(b"first")
    real.wait(0.05)
    real.send(b"second")
    slot = real.peer.slots[-1]
    assert (slot.clock, slot.pause, slot.first) == (real.clock, 7, 1)


def test_the_pause_shortens_the_wait_for_a_gap(real):
    real.take(real.peer.data(stamp(1, pause=9) + chunk(b"held")))
    real.wait(0.035)
    assert real.datagrams() == []
    real.wait(0.01)
    assert real.datagrams() == [b"held"]


def test_a_drain_repairs_a_slot_of_the_previous_code(real):
    peer = real.peer
    peer.data(stamp(0) + chunk(b"lost"))
    old, peer.encoder = peer.encoder, ref.Encoder(None)
    real.take(peer.data(stamp(1) + chunk(b"uncoded"), ref.drain(old)))
    real.take(*(peer.filler(stamp(2), ref.drain(old)) for _ in range(span(CODE) - 1)))
    assert real.datagrams() == [b"lost", b"uncoded"]


def test_a_real_change_of_code_drains_the_old_one():
    real, new_code = RealInitiator().handshake(), (7, 6, 2, 1)
    real.send(b"under the old code")
    real.end.configure(Settings(code=Code(*new_code)), real.now)
    real.handshake().send(b"under the new code")
    real.wait(0.1)
    old, new = ref.Encoder(CODE), ref.Encoder(new_code)
    first, *later = real.peer.slots
    assert first.coded == old.encode(ref.source_of(first.coded))
    drains = [ref.read_frames(ref.drain(old)) for _ in range(span(CODE))]
    assert [slot.frames for slot in later] == drains + [[]] * (1 + span(new_code) - span(CODE))
    assert [slot.coded for slot in later] == [new.encode(ref.source_of(s.coded)) for s in later]


def test_a_ping_is_answered_with_its_clock_and_size(real):
    packet = real.peer.control(ref.ping(0xABCD, bytes(1000)))
    real.take(packet)
    assert real.peer.bodies(ref.PONG) == [b"\xab\xcd" + len(packet).to_bytes(2)]


@pytest.mark.parametrize("extra", [b"", b"later fields"])
def test_pongs_let_the_real_end_send_larger_packets(real, extra):
    real.wait(0.001)
    real.send(bytes(720))
    assert len(real.peer.slots) == 2
    real.answer_pings(extra)
    real.send(bytes(720))
    assert len(real.peer.slots) == 3


def test_a_real_report_describes_the_slots_that_arrived(real):
    packets = [real.peer.data(stamp(n, clock=500 + n) + chunk(bytes(n))) for n in range(10)]
    arrived = [packets[number] for number in (0, 1, 2, 5, 7, 8, 9)]
    real.take(*arrived)
    arrival_clock = real.clock
    real.now += 0.02
    real.wait(0.001)
    (report,) = map(ref.read_report, real.peer.bodies(ref.REPORT))
    assert (report.end, report.runs) == (10, (3, 1, 1, 2, 3))
    assert (report.sent_clock, report.arrival_clock) == (509, arrival_clock)
    assert report.delay == pytest.approx(0.021 * ref.TICKS_PER_SECOND, abs=1)
    assert report.largest == max(map(len, arrived))


@pytest.mark.parametrize("extra", [b"", b"later fields"])
def test_the_peers_report_keeps_the_initiator_from_starting_again(extra):
    real = RealInitiator().handshake()
    real.answer_pings()
    real.send(b"data")
    clock = real.peer.slots[0].clock
    real.take(real.peer.control(ref.report(1, [1], clock, largest=44, extra=extra)))
    real.wait(3)
    assert real.stats.sent.handshake.packets == 1
    real.send(b"never reported")
    real.now += 3
    assert real.handshake().stats.sessions == 2


def test_a_report_may_name_only_slots_that_were_sent(real):
    real.send(b"data")
    real.take(real.peer.control(ref.report(1, [1])))
    assert not real.stats.drops
    real.take(real.peer.control(ref.report(2, [1])))
    assert real.stats.drops == {"protocol_violation": 1}


def test_numbers_run_on_past_their_fields_and_replays_are_refused(real):
    packets = []
    for step in range(1, 8):
        coded = ref.coded_bytes(stamp(step * 50_000_000) + chunk(bytes([step])))
        packets.append(real.peer.seal(ref.SLOT, ref.slot(0, coded), number=step * 2**30))
        real.take(packets[-1])
        real.now += 0.1
    real.take(packets[-1])
    assert real.datagrams() == [bytes([step]) for step in range(1, 8)]
    assert real.stats.drops == {"replayed": 1}


def test_a_burst_across_the_wrap_of_every_counter_is_repaired(real):
    peer, uncoded = real.peer, ref.coded_bytes(b"")
    # No step may be longer than half a counter's range.
    for slot, first in [(2**31 - 1, 2**27 - 1), (2**32 - 12, 2**28 - 10)]:
        peer.next_number = {ref.SLOT: slot, ref.CONTROL: slot}
        filler = peer.seal(ref.SLOT, ref.slot(0, uncoded, stamp(first, real.clock)))
        real.take(filler, peer.control())
        real.rekey()  # no key may carry so many slots
        real.wait(0.2)
    skipped = real.stats.lost
    real.now += (2**16 - real.clock - 42) / ref.TICKS_PER_SECOND
    for count in range(20):
        packet = peer.data(stamp(first + count, real.clock) + chunk(bytes([count])))
        real.take(*[packet] * (count not in (9, 10, 11)), peer.control(ref.ping(count)))
        real.wait(0.001)
    real.wait(0.5)
    assert real.datagrams() == [bytes([count]) for count in range(20)]
    assert (real.stats.repaired, real.stats.lost, real.stats.drops) == (3, skipped, {})
    assert [body[1] for body in peer.bodies(ref.PONG)] == list(range(20))
    report = ref.read_report(peer.bodies(ref.REPORT)[-1])
    assert (report.end, report.runs[:2]) == (9, (8, 3))


def test_a_rekey_keeps_the_connection_and_its_numbers(real):
    peer, connection_id = real.peer, real.peer.connection_id
    real.send(b"before")
    in_flight = peer.data(stamp(0) + chunk(b"old keys"))
    real.rekey()
    real.take(in_flight, peer.data(stamp(1) + chunk(b"new keys")))
    real.send(b"after")
    assert real.stats.sessions == 2
    assert peer.theirs.connection_id == connection_id
    assert real.datagrams() == [b"old keys", b"new keys"]
    assert [(slot.number, slot.first) for slot in peer.slots] == [(0, 0), (1, 1)]


def test_a_real_close_follows_the_parity_that_is_owed(real):
    real.send(b"last")
    real.end.close(real.now)
    real.collect()
    assert len(real.peer.slots) == 1 + span(CODE)
    assert real.peer.frames[-1][:2] == (ref.CLOSE, b"")


def test_after_the_peers_close_the_initiator_asks_for_a_new_connection():
    real = RealInitiator().handshake()
    real.take(real.peer.control(ref.frame(ref.CLOSE, b"a later version's reason")))
    assert real.handshake().peer.theirs.connection_id == bytes(16)


def test_a_hello_from_a_later_release_is_accepted(role):
    settings = ref.settings(flags=0xF6, extra=b"later fields")
    frames = UNKNOWN_FRAME + settings + ref.ping(1) + ref.routes() + UNKNOWN_FRAME
    real = role().handshake(features=0xFFFFFFFF, frames=frames)
    real.take(real.peer.data(stamp(0) + chunk(b"data")))
    assert real.datagrams() == [b"data"]
    assert not real.stats.drops


def test_unknown_and_misplaced_frames_are_skipped(real):
    peer = real.peer
    real.take(peer.control(UNKNOWN_FRAME, ref.frame(ref.DRAIN), ref.ping(7), UNKNOWN_FRAME))
    frames = UNKNOWN_FRAME + ref.frame(ref.CLOSE) + ref.ping(8)
    real.take(peer.data(stamp(0) + chunk(b"data"), frames))
    assert [body[:2] for body in peer.bodies(ref.PONG)] == [b"\0\7"]
    assert real.delivered == [(0, 1, b"data")]
    assert not real.stats.drops


@pytest.mark.parametrize("word", UNKNOWN_CODES, ids=hex)
def test_an_unknown_code_costs_only_repair(real, word):
    coded = ref.coded_bytes(stamp(0) + chunk(b"in a slot"), age=200, parities=b"of any form")
    real.take(real.peer.seal(ref.SLOT, ref.slot(word, coded)))
    drain = ref.frame(ref.DRAIN, word.to_bytes(4) + b"of any form")
    real.take(real.peer.data(stamp(1) + chunk(b"beside a drain"), drain))
    assert real.datagrams() == [b"in a slot", b"beside a drain"]
    assert real.stats.drops == {"unknown_code": 2}


def test_an_unknown_code_in_the_settings_reads_as_none(role):
    real = role().handshake(frames=ref.settings(code=(200, 100, 50, 1)) + ref.routes())
    assert real.connection.peer.settings == Settings(overhead=0.5, is_release_by_flow=False)
    assert not real.stats.drops


def test_a_reserved_chunk_takes_a_number_but_is_not_delivered(real):
    whole, start = chunk(b"whole", sized=True, flags=0x20), chunk(b"sp", index=0, flags=0x20)
    end = chunk(b"lit", sized=True, index=1, last=True, flags=0x20)
    real.take(real.peer.data(stamp(0) + chunk(b"before", sized=True) + whole + start))
    real.take(real.peer.data(stamp(2) + end + chunk(b"after")))
    assert real.datagrams() == [b"before", b"after"]
    assert (real.stats.delivered, real.stats.drops) == (2, {"unknown_chunk": 2})


def test_a_reserved_fragment_cannot_join_an_ordinary_one(real):
    real.take(real.peer.data(stamp(0) + chunk(b"sp", index=0, flags=0x20)))
    real.take(real.peer.data(stamp(0) + chunk(b"lit", index=1, last=True)))
    assert (real.delivered, real.stats.drops) == ([], {"protocol_violation": 1})


@pytest.mark.parametrize("hello", [{"version": 0}, {"version": 2}, {"payload": b"\2"}], ids=str)
def test_another_version_is_refused_and_counted(role, hello):
    real = role().handshake(**hello)
    assert real.stats.drops == {"other_version": 1}
    assert real.stats.sessions == 0
    assert real.peer.frames == []
