"""Datagrams through two real daemons."""

import random

import pytest

from fectunnel.channels import Channel, parse_loss
from tests.support.endpoints import echo
from tests.support.processes import CODE
from tests.support.relay import bursts, drop_first, drop_numbered, is_slot, pass_all, scattered
from tests.support.waiting import wait_for

IP_AND_UDP_HEADERS = 28


def exchange(tunnel, datagrams):
    """Send each datagram once the one before has come back, and return what came back."""
    for count, datagram in enumerate(datagrams, len(tunnel.client.received) + 1):
        tunnel.put(datagram)
        tunnel.client.wait_for(count)
    return tunnel.client.received


def largest_ip_packet(direction):
    return max(map(len, direction.packets)) + IP_AND_UDP_HEADERS


@pytest.mark.parametrize("pattern", [bursts, scattered])
def test_datagrams_and_replies_are_repaired(bench, pattern):
    tunnel = bench.tunnel(
        forward=drop_numbered(pattern(CODE)), backward=drop_numbered(pattern(CODE)), reply=echo
    )
    rng = random.Random(1)
    datagrams = [rng.randbytes(rng.randrange(1400)) for _ in range(80)]
    tunnel.put(*datagrams)
    assert tunnel.client.wait_for(len(datagrams)) == datagrams
    assert tunnel.target.received == datagrams
    for daemon in (tunnel.send, tunnel.recv):
        assert daemon.metric("datagrams_repaired_total") > 0
        assert daemon.metric("datagrams_lost_total") == 0


def test_each_client_has_its_own_source_port_and_its_own_replies(bench):
    tunnel = bench.tunnel(reply=bytes.upper)
    clients = {b"client %d" % number: bench.application() for number in range(20)}
    for count in (1, 2):
        for name, client in clients.items():
            client.send(name, tunnel.send.address)
        for name, client in clients.items():
            assert client.wait_for(count) == [name.upper()] * count
    flows = set(zip(tunnel.target.received, tunnel.target.sources, strict=True))
    assert len(flows) == len(set(tunnel.target.sources)) == len(clients)


def test_recv_protects_replies_as_send_asks(bench):
    tunnel = bench.tunnel(send={"code": "6,3,2", "deadline": "700ms", "mtu": 900}, reply=echo)
    assert exchange(tunnel, [bytes(5000)]) == [bytes(5000)]
    assert "replies: repair within 700ms" in tunnel.recv.log
    assert tunnel.recv.metric("code_peers", code="6,3,2") == 1
    assert largest_ip_packet(tunnel.relay.backward) <= 900


def test_recvs_own_settings_apply_to_replies_only(bench):
    tunnel = bench.tunnel(
        send={"code": "6,3,2"}, recv={"code": "4,4,1", "deadline": "800ms", "mtu": 700}, reply=echo
    )
    assert exchange(tunnel, [bytes(5000)]) == [bytes(5000)]
    assert "replies: repair within 800ms" in tunnel.recv.log
    assert tunnel.recv.metric("code_peers", code="4,4,1") == 1
    assert tunnel.send.metric("code_peers", code="6,3,2") == 1
    assert largest_ip_packet(tunnel.relay.backward) <= 700
    assert max(map(len, tunnel.relay.forward.slots)) > 700


@pytest.mark.parametrize(
    ("send", "recv", "order"),
    [
        (None, None, [b"lost", b"next"]),
        ("immediate", None, [b"next", b"lost"]),
        ("immediate", "ordered", [b"lost", b"next"]),
    ],
)
def test_only_ordered_release_holds_datagrams_behind_a_gap(bench, send, recv, order):
    # This code repairs only with its last slot, which leaves near the deadline.
    flags = {"code": "4,4,1", "deadline": "3s", "release": send}
    tunnel = bench.tunnel(send=flags, recv={"release": recv}, forward=drop_first())
    tunnel.put(b"lost")
    wait_for(lambda: tunnel.relay.forward.dropped, "the loss")
    tunnel.put(b"next")
    assert tunnel.target.wait_for(2) == order


@pytest.mark.parametrize("lossy", [False, True])
def test_datagrams_of_every_size_arrive_whole_within_the_mtu(bench, lossy):
    rule = drop_numbered(bursts(CODE)) if lossy else pass_all
    tunnel = bench.tunnel(send={"mtu": 1280}, forward=rule, reply=echo)
    rng = random.Random(2)
    datagrams = [rng.randbytes(size) for size in (0, 1, 1316, 1452, 9000, 0, 65_507)]
    assert exchange(tunnel, datagrams) == datagrams
    for direction in (tunnel.relay.forward, tunnel.relay.backward):
        assert largest_ip_packet(direction) <= 1280
    assert (tunnel.recv.metric("datagrams_repaired_total") > 0) == lossy


def test_a_slot_adds_at_most_40_bytes_besides_parity(bench):
    tunnel = bench.tunnel()
    tunnel.put(bytes(500))
    tunnel.target.wait_for(1)
    first_slot = tunnel.relay.forward.slots[0]  # nothing came before it, so it has no parity
    assert 500 < len(first_slot) <= 540


@pytest.mark.parametrize("last", [b"last", b""])
def test_the_last_datagram_before_silence_is_repaired(bench, last):
    tunnel = bench.tunnel(send={"deadline": "2s"})
    link, wide = tunnel.relay.forward, bytes(700)
    tunnel.put(b"first", wide)
    # Once T slots have followed the wide one, the next is sure to be the last datagram's.
    wait_for(lambda: any(len(slot) > len(wide) for slot in link.slots[: -CODE.T]), "silence")
    link.rule = drop_first()

    tunnel.put(last)

    assert tunnel.target.wait_for(3) == [b"first", wide, last]
    assert tunnel.recv.metric("datagrams_repaired_total") == 1


def test_reordered_and_duplicated_slots_yield_each_datagram_once_in_order(bench):
    held = []

    def reverse_threes_and_repeat(packet):
        if not is_slot(packet):
            return [packet]
        held.append(packet)
        return [held.pop() for _ in range(3)] * 2 if len(held) == 3 else []

    tunnel = bench.tunnel(forward=reverse_threes_and_repeat)
    datagrams = [bytes([number]) * 700 for number in range(60)]
    tunnel.put(*datagrams)
    tunnel.target.wait_for(len(datagrams))
    tunnel.put(b"end")
    assert tunnel.target.wait_for(len(datagrams) + 1) == [*datagrams, b"end"]
    assert tunnel.recv.metric("drops_total", reason="replayed") > 0


@pytest.mark.parametrize(
    ("spec", "seed"),
    [
        ("iid:10%", 1),
        ("iid:10%", 2),
        ("ge:alpha=0.05,beta=0.6,eps=0.005", 3),
        ("fritchman:alpha=0.03,beta=0.6,eps=0.005,m=3", 4),
    ],
)
def test_loss_drops_the_packets_that_its_seed_picks(bench, spec, seed):
    tunnel = bench.tunnel(send={"loss": spec, "seed": seed})
    for count in range(50, 300, 50):
        tunnel.put(*[bytes(700)] * 50)
        tunnel.send.wait_for_metric("datagrams_in_total", count)
        metrics = tunnel.send.scrape()
        sent = int(metrics.value("wire_packets_total", direction="sent"))
        survivors = Channel(parse_loss(spec), seed).survivors([b""] * sent, 0.0)
        assert metrics.value("drops_total", reason="injected") == sent - len(survivors)
    tunnel.recv.wait_for_metric("link_lost_packets_total")
    tunnel.recv.wait_for_metric("datagrams_repaired_total")
