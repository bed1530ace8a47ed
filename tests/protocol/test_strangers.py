"""Someone without the key, who has recorded the link, forges, alters, replays and reflects."""

import random

import pytest

from fectunnel import limits
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.settings import Choices
from tests.support import reference_peer as ref
from tests.support.memory import kept_by
from tests.support.reference_peer import ReferencePeer
from tests.support.virtual import answers, connected, is_slot, payloads, stream

SENDER, STRANGER = b"sender", b"stranger"


def recorded(path):
    return [packet for _, packet in path.packets]


def samples(packets):
    """The shortest packet of each kind, and the longest slot."""
    by_kind = {ref.read_head(packet)[0]: packet for packet in sorted(packets, key=len)[::-1]}
    assert len(by_kind) == 3
    return [*by_kind.values(), max(filter(is_slot, packets), key=len)]


def altered(packet):
    for at in range(len(packet)):
        # Every bit of the head and counter means something different.
        for bit in range(8) if at < 8 else [at % 8]:
            yield packet[:at] + bytes([packet[at] ^ 1 << bit]) + packet[at + 1 :]


def resized(packet):
    return [*(packet[:size] for size in range(len(packet))), packet + b"\0", packet * 400]


def forged(packet):
    """Noise behind a true head, with counters that would move the replay window far."""
    rng = random.Random(len(packet))
    for counter in (0, 1_000, 2**31 - 1, 2**31, 2**32 - 1):
        for size in (16, 17, 100, 1_400):
            yield packet[:4] + counter.to_bytes(4) + rng.randbytes(size)


def spoiled(packets):
    return [bad for spoil in (altered, resized, forged) for p in packets for bad in spoil(p)]


def exchange(tunnel, first):
    """Assert that datagrams pass both ways, each once and with nothing else."""
    tunnel.delivered.clear()
    tunnel.replies.clear()
    sent = stream(tunnel, 3, interval=0.1, first=first)
    replied = stream(tunnel, 3, interval=0.1, first=first + 3, send=tunnel.reply)
    assert (payloads(tunnel.delivered), payloads(tunnel.replies)) == (list(sent), list(replied))


def inject(tunnel, address, packets):
    """Give both ends the packets. Assert that each is counted as a drop, and changes nothing."""
    ends = tunnel.sender_stats, tunnel.receiver_stats

    def state():
        peers = [(p.address, p.connection.heard_at) for p in tunnel.receiver.peers.values()]
        return peers, [(end.delivered, end.sessions, end.sent.control.packets) for end in ends]

    before, drops = state(), [end.drops.total() for end in ends]
    with answers(tunnel) as responses:
        tunnel.receiver.handle_packets(address, packets, tunnel.now)
    tunnel.sender.handle_packets(b"", packets, tunnel.now)
    assert state() == before
    assert ends[0].drops.total() == drops[0] + len(packets)
    assert ends[1].drops.total() == drops[1] + len(packets) - len(responses)
    return responses


def restart_receiver(tunnel):
    tunnel.start_receiver(Choices())
    tunnel.send(b"shows the sender that nothing answers")
    tunnel.run_for(2)


def restart_sender(tunnel):
    tunnel.start_sender(tunnel.sender.settings)
    tunnel.run_for(1)


def rekey(tunnel):
    tunnel.reply_connection.ask_for_rekey(tunnel.now)
    tunnel.run_for(2)


@pytest.fixture
def tunnel():
    tunnel = connected()
    exchange(tunnel, 0)
    tunnel.run_for(1)
    return tunnel


@pytest.mark.parametrize("address", [SENDER, STRANGER])
@pytest.mark.parametrize("event", [None, rekey, restart_sender, restart_receiver])
def test_a_recording_is_of_no_use(tunnel, event, address):
    forward, backward = recorded(tunnel.forward), recorded(tunnel.backward)
    if event:
        event(tunnel)
    sessions = tunnel.sender_stats.sessions
    assert inject(tunnel, address, spoiled(samples(forward) + samples(backward))) == []
    # Each end gets both directions, so this replays and reflects.
    responses = inject(tunnel, address, (forward + backward) * 2)
    assert len(responses) == (event is restart_receiver)
    assert all(len(response) <= len(forward[0]) for response in responses)
    assert inject(tunnel, address, responses + forward) == []
    exchange(tunnel, 100)
    assert tunnel.sender_stats.sessions == sessions


@pytest.mark.parametrize("address", [SENDER, STRANGER])
def test_spoiled_copies_that_come_first_do_not_shut_out_the_true_packet(address):
    """The replay window refuses copies of an old packet. Only authentication refuses these."""
    tunnel, kinds, in_flight = connected(), [], []

    def path(packet, now):
        kinds.append(ref.read_head(packet)[0])
        if kinds.count(kinds[-1]) <= 3:
            in_flight.append(packet)
        return [0.02]

    def run_for(seconds):
        for _ in range(round(seconds * 100)):
            tunnel.run_until(tunnel.now + 0.01)
            while in_flight:
                assert inject(tunnel, address, spoiled([in_flight.pop()])) == []

    tunnel.forward = tunnel.backward = path
    tunnel.run_for = run_for
    restart_sender(tunnel)
    exchange(tunnel, 0)
    assert set(kinds) == {ref.INITIATION, ref.RESPONSE, ref.SLOT, ref.CONTROL}
    assert tunnel.sender_stats.sent.handshake.packets == 1


def test_strangers_get_no_reply_and_cost_no_memory(tunnel):
    rng = random.Random(1)
    packets = [
        *(ReferencePeer(rng.randbytes(32)).initiation() for _ in range(20)),
        *(rng.randbytes(rng.randrange(200)) for _ in range(1_000)),
        *(bytes(4) + rng.randbytes(120) for _ in range(1_000)),
        *spoiled(samples(recorded(tunnel.forward))),
    ]

    def receive():
        for number, packet in enumerate(packets):
            tunnel.receiver.handle_packets(number.to_bytes(4), [packet], tunnel.now)

    with answers(tunnel) as responses:
        objects, malloced = kept_by(receive)
    assert responses == []
    assert objects < 50  # the counters
    assert malloced < 16 * len(packets)  # what malloc caches, and less than a block for each


def test_a_flood_of_forgeries_and_one_replayed_handshake_does_not_delay_a_rekey(tunnel):
    initiation = recorded(tunnel.forward)[0]
    flood = [initiation, initiation[:-1] + bytes([initiation[-1] ^ 1])] * 300
    tunnel.reply_connection.ask_for_rekey(tunnel.now)
    for _ in range(12):
        assert inject(tunnel, STRANGER, flood) == []
        tunnel.run_for(0.1)
    exchange(tunnel, 100)
    assert tunnel.sender_stats.sessions == tunnel.sender_stats.sent.handshake.packets == 2
    assert not tunnel.receiver_stats.drops["handshake_rate"]


def test_a_flood_of_many_recorded_handshakes_does_not_break_a_connection(monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKES_PER_SECOND", 20)
    monkeypatch.setattr(limits, "MAX_PENDING_HANDSHAKES", 8)
    monkeypatch.setattr(limits, "REMEMBERED_HANDSHAKES", 16)
    tunnel, earlier = connected(), ReferencePeer(INSECURE_KEY)
    earlier.connection_id = tunnel.sender.connection.peer.connection_id
    flood = [earlier.initiation() for _ in range(60)]
    tunnel.reply_connection.ask_for_rekey(tunnel.now)
    for round_ in range(5):
        assert 0 < len(inject(tunnel, STRANGER, flood)) <= limits.HANDSHAKES_PER_SECOND
        exchange(tunnel, 10 * round_)
    assert len(tunnel.receiver.peers) == 1


def answered(tunnel, initiation):
    with answers(tunnel) as responses:
        tunnel.receiver.handle_packets(STRANGER, [initiation], tunnel.now)
    return responses


def test_only_the_newest_handshakes_wait_to_be_confirmed_and_not_for_long(monkeypatch, tunnel):
    monkeypatch.setattr(limits, "MAX_PENDING_HANDSHAKES", 8)
    peers = [ReferencePeer(INSECURE_KEY) for _ in range(9)]
    for peer in peers:
        peer.take_response(*answered(tunnel, peer.initiation()))

    def connects(peer):
        before = len(tunnel.receiver.peers)
        tunnel.receiver.handle_packets(STRANGER, [peer.control()], tunnel.now)
        return len(tunnel.receiver.peers) > before

    assert [connects(peer) for peer in peers[:2]] == [False, True]
    tunnel.run_for(limits.PENDING_HANDSHAKE_TIMEOUT + 1)
    assert not any(map(connects, peers[2:]))


def test_only_the_newest_handshakes_are_remembered(monkeypatch, tunnel):
    monkeypatch.setattr(limits, "REMEMBERED_HANDSHAKES", 16)
    initiations = [ReferencePeer(INSECURE_KEY).initiation() for _ in range(17)]
    assert all(answered(tunnel, initiation) for initiation in initiations)
    assert not any(answered(tunnel, initiation) for initiation in initiations[1:])
    assert answered(tunnel, initiations[0])
