"""What 0.2.0 added to the wire still works between its daemons and ours, both ways round.

Each test streams until it has seen what it looks for, so none needs anything to happen in time.
"""

import random
import time
from functools import partial

import pytest

from fectunnel.net.addresses import HostPort
from tests.compat.understanding import assert_understood
from tests.compat.versions import since
from tests.support.endpoints import LOOPBACK, Stream, echo, numbers
from tests.support.processes import Tunnel
from tests.support.relay import drop_numbered
from tests.support.waiting import wait_for

pytestmark = since("0.2.0")

REPAIRS = 10
PATIENT = {"code": None, "deadline": "5s", "overhead": "200%"}


def scattered_loss(seed):
    rng = random.Random(seed)
    return drop_numbered(lambda number: rng.random() < 0.1)


@pytest.fixture
def connect(bench, mixed):
    def connect(**flags):
        target = bench.application(echo)
        recv = mixed[1].start(bench, "recv", target.address)
        relay = bench.relay(recv.address, scattered_loss(1), scattered_loss(2))
        send = mixed[0].start(bench, "send", relay.address, **PATIENT | flags)
        recv.wait_for_log("connected; replies")
        return Tunnel(bench.application(), send, relay, recv, target)

    return connect


def streaming(client, entrance, size=300):
    return Stream(client, entrance, interval=0.005, size=size, count=20_000)


def assert_all_so_far_come_back(stream, client):
    count = len(stream.sent_at)
    assert numbers(client.wait_for(count))[:count] == list(range(count))


def test_each_end_resends_what_the_other_lacks(connect):
    tunnel = connect()

    def useful_copies(end):
        metrics = end.scrape()
        return metrics.value("copies_received_total") - metrics.value("copies_needless_total")

    with streaming(tunnel.client, tunnel.send.address) as stream:
        ends = (tunnel.send, tunnel.recv)
        wait_for(lambda: min(map(useful_copies, ends)) >= REPAIRS, "copies", poll=0.1)
        assert_all_so_far_come_back(stream, tunnel.client)
    assert_understood(tunnel)


def test_each_end_repairs_from_the_window_repair_of_the_other(connect):
    tunnel = connect(resend="off", deadline="1s")

    def repairs_by_window_alone(near, far):
        """An end may also try a code for a while, and such a stretch shows nothing."""
        near.wait_for_metric("repair_peers", method="window")
        goal = far.metric("datagrams_repaired_total") + REPAIRS
        far.wait_for_metric("datagrams_repaired_total", goal)
        return near.metric("repair_peers", method="window")

    size = 1200  # repair for smaller datagrams may ride with data, where no series shows it
    with streaming(tunnel.client, tunnel.send.address, size):
        for near, far in (tunnel.send, tunnel.recv), (tunnel.recv, tunnel.send):
            wait_for(partial(repairs_by_window_alone, near, far), "window repair")
            far.wait_for_metric("wire_packets_total", direction="received", kind="repair")
            assert far.metric("copies_received_total") == 0
    arrived = numbers(tunnel.client.received)
    assert arrived == sorted(set(arrived))
    assert all(each == b"%-*d" % (size, int(each)) for each in tunnel.client.received)
    assert_understood(tunnel)


def test_either_of_two_paths_can_die_and_nothing_is_lost(bench, mixed):
    target, client = bench.application(echo), bench.application()
    recv = mixed[1].start(bench, "recv", target.address)
    relays = {name: bench.relay(recv.address) for name in ("first", "second")}
    paths = [f"to={HostPort(*relay.address)},name={name}" for name, relay in relays.items()]
    send = mixed[0].start(bench, "send", None, path=paths, **PATIENT)
    with streaming(client, send.address) as stream:
        for name, relay in relays.items():
            for end in (send, recv):
                end.wait_for_metric("path_up", 2)
            relay.target = None
            wait_for(lambda name=name: not send.metric("path_up", path=name), "its end", poll=0.1)
            assert_all_so_far_come_back(stream, client)
            relay.target = recv.address
    assert_understood(Tunnel(client, send, None, recv, target))


def test_a_reverse_route_carries_a_stream_and_its_replies_through_loss(bench, mixed):
    source, player = bench.application(), bench.application(echo)
    recv = mixed[1].start(bench, "recv", None, reverse_route=f"tv={LOOPBACK}:0")
    relay = bench.relay(recv.address, scattered_loss(1), scattered_loss(2))
    flags = PATIENT | {"listen": None, "reverse_route": f"tv={HostPort(*player.address)}"}
    send = mixed[0].start(bench, "send", relay.address, **flags)
    recv.wait_for_metric("peers")
    port = int(recv.wait_for_log(r"reverse route tv: .*:(\d+)")[1])
    with streaming(source, (LOOPBACK, port)) as stream:
        for end in (send, recv):
            end.wait_for_metric("datagrams_repaired_total", REPAIRS)
        assert_all_so_far_come_back(stream, source)
    assert_understood(Tunnel(source, send, relay, recv, player))


def test_paced_release_holds_every_datagram_back_at_both_ends(connect):
    """A slow machine can only make a datagram later, so this looks at the least delay."""
    tunnel, deadline, count = connect(release="paced", deadline="1s"), 1.0, 50
    started = time.time()
    with streaming(tunnel.client, tunnel.send.address):
        for end in (tunnel.send, tunnel.recv):
            end.wait_for_metric("datagrams_repaired_total")
        arrived = numbers(tunnel.client.wait_for(count))
    assert arrived == sorted(set(arrived))
    at_target = dict(zip(numbers(tunnel.target.received), tunnel.target.times, strict=False))
    back = zip(arrived, tunnel.client.times, strict=False)
    assert min(at_target.values()) - started > deadline / 2
    assert min(at - at_target[number] for number, at in back) > deadline / 2
    assert_understood(tunnel)
