"""A connection uses the features that both hellos offer, and no others."""

import pytest

from fectunnel.protocol.handshake.hello import FEATURES
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature
from tests.support import reference_peer as ref
from tests.support.ends import RealInitiator, RealResponder
from tests.support.reference_peer import chunk, stamp
from tests.support.virtual import connected, payloads, stream

NONE, ALL = Feature(0), ~Feature(0)
OFFERS = [NONE, Feature.COPIES, Feature.COPIES | Feature.MIXES, ALL]

either_role = pytest.mark.parametrize("role", [RealResponder, RealInitiator])


@pytest.mark.parametrize("senders", OFFERS)
@pytest.mark.parametrize("receivers", OFFERS)
def test_both_ends_agree_on_what_they_share_and_datagrams_pass(senders, receivers):
    tunnel = connected()
    tunnel.start_receiver(Choices(), features=receivers)
    tunnel.start_sender(Settings(), features=senders)
    tunnel.run_for(1)
    assert tunnel.sender.connection.features == senders & receivers
    assert tunnel.reply_connection.features == senders & receivers
    sent_at = stream(tunnel, 20, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)
    assert not tunnel.sender_stats.drops + tunnel.receiver_stats.drops


@either_role
def test_a_hello_offers_all_that_this_release_has_whatever_the_peer_offers(role):
    real = role().handshake(features=0)
    assert real.peer.theirs.features == FEATURES
    assert real.connection.features == NONE


@either_role
def test_bits_from_a_later_release_are_ignored(role):
    real = role(features=ALL).handshake(features=0xFFFFFF00 | Feature.COPIES.value)
    assert real.connection.features == Feature.COPIES


@either_role
@pytest.mark.parametrize("ours", [NONE, Feature.COPIES])
@pytest.mark.parametrize("theirs", [NONE, Feature.COPIES])
def test_a_copy_is_read_only_if_both_ends_offered_copies(role, ours, theirs):
    real = role(features=ours).handshake(features=theirs)
    real.take(real.peer.control(ref.copy(0, stamp(0) + chunk(b"copied"))))
    assert real.datagrams() == ([b"copied"] if ours and theirs else [])
    assert not real.stats.drops


@either_role
def test_a_peer_without_features_gets_only_the_first_releases_packets(role):
    real = role(code=None, features=ALL).handshake(features=0)
    real.answer_pings()
    for number in range(30):
        packet = real.peer.data(stamp(number, real.clock) + chunk(b"in"))
        real.take(*[packet] * (number % 5 > 0))
        real.send(b"out")
        real.wait(0.01)
    assert ref.read_datagrams(real.peer.slots) == [(0, 1, b"out")] * 30
    assert {kind for kind, _, _ in real.peer.frames} == {ref.PING, ref.REPORT}
    assert {kind for slot in real.peer.slots for kind, _ in slot.frames} <= {ref.DRAIN}
