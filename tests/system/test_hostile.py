"""Strangers and a peer that abuses the key, against real daemons."""

import random
from itertools import islice

from fectunnel.protocol.handshake.keys import parse_key
from tests.support import clock, hostile
from tests.support import reference_peer as ref
from tests.support.reference_peer import ReferencePeer, chunk, stamp

BATCH = 50  # small enough for any socket buffer


def test_a_stranger_with_a_recording_gets_no_reply_and_delivers_nothing(bench):
    tunnel, stranger, rng = bench.tunnel(), bench.application(), random.Random(1)
    tunnel.put(b"recorded")
    tunnel.target.wait_for(1)
    recording = tunnel.relay.forward.packets + tunnel.relay.backward.packets
    flood = recording + [packet[:-1] for packet in recording]
    flood += [rng.randbytes(size) for size in range(300)]
    rounds = [b"%d" % at for at in range(0, len(flood), BATCH)]
    for count, name in enumerate(rounds, 2):
        tunnel.put(name)
        tunnel.target.wait_for(count)
        for packet in flood[int(name) : int(name) + BATCH]:
            stranger.send(packet, tunnel.recv.address)
    tunnel.recv.wait_for_metric("drops_total", len(flood))
    tunnel.put(b"after")
    assert tunnel.target.wait_for(len(rounds) + 2) == [b"recorded", *rounds, b"after"]
    assert stranger.received == []
    assert tunnel.recv.log.count("connected; replies") == 1


def test_a_peer_reaches_only_configured_targets_and_cannot_take_every_flow(bench):
    tunnel, intruder = bench.tunnel(recv={"max_flows": 32}), bench.application()
    peer, recv = ReferencePeer(parse_key(bench.key_file.read_text())), tunnel.recv
    intruder.send(
        peer.initiation(frames=ref.settings() + ref.routes("default", "secret")), recv.address
    )
    peer.take_response(intruder.wait_for(1)[0])
    assert peer.theirs.frames[ref.ROUTES] == b"default,"

    packets = list(islice(hostile.endless_flows(peer), 40))
    for number, route in enumerate([1, 2, 31], len(packets)):
        packets.append(hostile.uncoded(peer, stamp(number) + chunk(b"elsewhere", route=route)))
    with clock.held():  # a flow that has rested would make room
        for packet in packets + list(islice(hostile.impossible_lengths(peer), 10)):
            intruder.send(packet, recv.address)
    recv.wait_for_metric("drops_total", 10, reason="protocol_violation")
    assert recv.metric("drops_total", reason="unknown_route") == 3
    assert recv.metric("drops_total", reason="flow_limit") == 12

    tunnel.put(b"honest")
    assert sorted(tunnel.target.wait_for(29)) == [b"honest"] + [b"new"] * 28
