"""Pins the wire format of the feature PATHS, against the reference peer."""

import pytest

from fectunnel.protocol.wire import Priority
from tests.support import reference_peer as ref
from tests.support.ends import IP_OVERHEAD, RealInitiator, RealResponder
from tests.support.reference_peer import chunk, stamp

ALL = ref.COPIES | ref.MIXES | ref.PATHS
ELSEWHERE = b"elsewhere"


def take_from(real, address, *packets):
    real.responder.handle_packets(address, list(packets), real.now)
    real.collect()


@pytest.fixture
def responder():
    return RealResponder(None).handshake(features=ALL)


def test_paths_number_their_own_slots_and_share_the_numbers_of_datagrams(responder):
    first, second = responder.peer, responder.peer.on_path(5)
    take_from(responder, ELSEWHERE, second.data(stamp(1) + chunk(b"b")))
    responder.take(first.data(stamp(0) + chunk(b"a")))
    responder.take(first.control(ref.copy(1, stamp(2) + chunk(b"c"), path=5)))
    assert responder.datagrams() == [b"a", b"b", b"c"]
    responder.wait(0.2)
    reports = map(ref.read_report, first.bodies(ref.REPORT))
    assert {(report.tail[0], report.end) for report in reports} == {(0, 1), (5, 1)}


@pytest.mark.parametrize(
    ("address", "size", "is_proof"),
    [
        (ELSEWHERE, ref.CHALLENGE_SIZE, True),
        (ELSEWHERE, ref.CHALLENGE_SIZE - 1, False),
        (b"a third", ref.CHALLENGE_SIZE, False),
    ],
)
def test_a_path_takes_over_only_once_its_challenge_is_answered(responder, address, size, is_proof):
    first, second = responder.peer, responder.peer.on_path(1)
    take_from(responder, ELSEWHERE, second.control(ref.path_frame("phone", ref.BACKUP)))
    ((kind, body, packet_size),) = second.frames
    assert (kind, packet_size) == (ref.PING, ref.CHALLENGE_SIZE)
    take_from(responder, address, second.control(ref.pong(int.from_bytes(body[:2]), size)))
    responder.take(first.control(ref.path_frame("wifi", ref.CLOSED)))
    responder.send(b"reply")
    assert (len(first.slots), len(second.slots)) == ((0, 1) if is_proof else (1, 0))


@pytest.mark.parametrize("body", [b"", b"\0", b"\0two words", b"\0" + b"x" * 49])
def test_a_bad_name_is_a_violation(responder, body):
    responder.take(responder.peer.control(ref.frame(ref.PATH, body)))
    assert responder.stats.drops["protocol_violation"] == 1


def test_the_initiator_describes_a_path_and_says_when_it_has_closed():
    real = RealInitiator(None).handshake(features=ALL)
    real.end.change_path(ELSEWHERE, IP_OVERHEAD, real.now, 3, "phone", Priority.BACKUP)
    real.end.remove_path(3, real.now)
    real.collect()
    bodies = real.peer.on_path(3).bodies(ref.PATH)
    assert bodies == [bytes([flags]) + b"phone" for flags in (ref.BACKUP, ref.BACKUP | ref.CLOSED)]


def test_without_the_feature_only_path_0_exists():
    real = RealResponder(None).handshake(features=ref.COPIES)
    real.take(real.peer.on_path(1).data(stamp(0) + chunk(b"a")))
    assert (real.delivered, real.stats.drops["unknown_session"]) == ([], 1)
