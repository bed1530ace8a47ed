"""Bursts, overload, many flows and many senders."""

import gc
import os
import socket
import sys
from contextlib import ExitStack

import pytest

from fectunnel.daemons import daemon
from fectunnel.daemons.receiver import Receiver
from fectunnel.daemons.sender import Sender
from tests.support.endpoints import numbers
from tests.support.waiting import wait_for

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports its drops")


def udp_socket():
    return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)


@pytest.fixture(autouse=True)
def quick_upkeep(monkeypatch):
    monkeypatch.setattr(daemon, "_UPKEEP_INTERVAL", 0.02)


def connect(in_process, target, **settings):
    recv = in_process.recv(target.address, **settings)
    send = in_process.send(recv.listening_on, **settings)
    wait_for(lambda: recv.link.connections(), "a connection")
    return send, recv


@linux_only
@pytest.mark.parametrize("small_buffer", [False, True])
def test_a_burst_arrives_or_the_kernels_drops_are_counted(in_process, bench, small_buffer):
    target = bench.application()
    send, recv = connect(in_process, target)
    entrance = send._routes[0].socket.socket
    if small_buffer:
        entrance.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)

    def burst():
        with udp_socket() as client:
            for number in range(500):
                client.sendto(str(number).encode().ljust(1316), entrance.getsockname())

    in_process.call(burst)  # on the daemons' own thread, so nothing is read meanwhile
    wait_for(lambda: send.stats.taken + send.stats.drops["kernel"] == 500, "all to be counted")
    wait_for(lambda: recv.stats.delivered + recv.stats.lost == send.stats.taken, "the far end")
    assert recv.stats.lost == 0 or recv.stats.drops["kernel"] > 0
    if small_buffer:
        assert numbers(target.wait_for(send.stats.taken)) == list(range(send.stats.taken))
        assert send.stats.drops["kernel"] > 0
    elif os.geteuid() == 0:  # others get only as much buffer as net.core.rmem_max allows
        assert recv.stats.delivered == 500


@linux_only
def test_twice_the_load_is_shed_and_counted_and_delay_levels_off(in_process, bench, monkeypatch):
    """Two datagrams are offered for each one taken, and delay is measured in datagrams taken."""
    total, offered, delays = 24_000, [], []
    take = Sender._take

    def offer(count):
        for _ in range(min(count, total - len(offered))):
            offered.append(send.stats.taken)
            client.sendto(str(offered[-1]).encode().ljust(1000), entrance)

    def take_and_offer(self, route, batch, now):
        take(self, route, batch, now)
        offer(2 * sum(len(datagrams) for _, datagrams in batch))

    def deliver(self, peer, runs, now):
        if len(offered) < total:
            delays.extend(send.stats.taken - n for _, run in runs for n in numbers(run))

    monkeypatch.setattr(Sender, "_take", take_and_offer)
    monkeypatch.setattr(Receiver, "_deliver", deliver)
    send, _ = connect(in_process, bench.application())
    entrance = send.listening_on[0]
    with udp_socket() as client:
        in_process.call(lambda: offer(32))
        wait_for(lambda: send.stats.taken + send.stats.drops["kernel"] == total, "all counted")
    assert send.stats.drops["kernel"] > total / 4
    # With no bound it would grow by a fifth between these two.
    tenth = len(delays) // 10
    assert max(delays[-tenth:]) < 1.1 * max(delays[-3 * tenth : -2 * tenth])


def test_descriptors_and_memory_level_off_as_flows_come_and_go(in_process, bench):
    send, recv = connect(in_process, bench.application(), flow_timeout=0.05)
    entrance, waves, flows = send.listening_on[0], 25, 200

    def usage():
        gc.collect()
        return len(os.listdir("/dev/fd")), len(gc.get_objects())

    for wave in range(1, waves + 1):
        with ExitStack() as clients:
            for _ in range(flows):
                clients.enter_context(udp_socket()).sendto(b"hello", entrance)
        wait_for(lambda count=wave * flows: recv.stats.delivered == count, "the wave")
        wait_for(lambda: send.flow_count == recv.flow_count == 0, "the flows to end")
        if wave == 2:
            descriptors_before, objects_before = in_process.call(usage)
    descriptors, objects = in_process.call(usage)
    assert descriptors <= descriptors_before
    assert objects - objects_before < waves * flows / 5  # a leak would keep one or more a flow
    assert recv.stats.drops["flow_limit"] == 0


def test_flows_beyond_the_limit_are_counted_and_the_rest_carry_on(in_process, bench):
    target = bench.application()
    send, _ = connect(in_process, target, max_flows=3)
    clients = [bench.application() for _ in range(4)]
    for client in (*clients, clients[0]):
        client.send(b"%d" % clients.index(client), send.listening_on[0])
    assert numbers(target.wait_for(4)) == [0, 1, 2, 0]
    assert send.stats.drops["flow_limit"] == 1


def test_one_recv_serves_many_senders(in_process, bench):
    target, client = bench.application(bytes.upper), bench.application()
    recv = in_process.recv(target.address)
    senders = {b"sender %d" % n: in_process.send(recv.listening_on) for n in range(50)}
    for name, send in senders.items():
        client.send(name, send.listening_on[0])
    client.wait_for(len(senders))
    replies = {name.upper(): send.listening_on[0] for name, send in senders.items()}
    assert dict(zip(client.received, client.sources, strict=True)) == replies
    assert len(set(target.sources)) == len(recv.link.connections()) == len(senders)
