"""Bursts, overload, many flows and many senders."""

import asyncio
import gc
import itertools
import os
import socket
import sys
from collections import Counter
from contextlib import ExitStack
from math import inf

import pytest

from fectunnel import limits
from fectunnel.daemons.entrances import Entrances
from fectunnel.daemons.exits import Exits
from tests.support import clock
from tests.support.endpoints import echo, numbers
from tests.support.in_process import scrape
from tests.support.processes import ANY_PORT
from tests.support.waiting import wait_for

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports its drops")

SIZE = 800  # a packet has room for one, and a little more
FLOOD = 12_000  # more than a socket's buffer holds


def udp_socket():
    return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)


def connect(in_process, target, **settings):
    recv = in_process.recv(target, **settings)
    send = in_process.send(recv.listening_on, **settings)
    wait_for(lambda: in_process.metric(recv, "peers"), "a connection")
    return send, recv


class Load:
    """Takes turns with `send`, and lets `recv` catch up in each, so no scheduler sets the pace."""

    def __init__(self, in_process, bench, client, target):
        target.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        target.settimeout(0.1)
        target.bind(ANY_PORT)
        self.recv = bench.recv(target.getsockname(), key_file=None, insecure=True)
        self.send = in_process.send(self.recv.address, release="immediate")
        self.recv.wait_for_metric("peers")
        self._shed_by_recv = 0
        self.offered = self.taken = self.shed = 0
        self.arrived = []
        self.delays = []  # in datagrams that `send` took meanwhile
        self._taken_before = []
        self._client, self._target = client, target

    def offer(self, count):
        for number in range(self.offered, self.offered + count):
            self._client.sendto(str(number).encode().ljust(SIZE), self.send.listening_on[0])
        self.offered += count
        self._taken_before += [self.taken] * count

    async def turn(self):
        """Let `send` run once. Return how many it took."""
        await asyncio.sleep(0)
        metrics, before = scrape(self.send), self.taken
        self.taken = int(metrics.value("datagrams_in_total"))
        self.shed = sum(metrics.value("drops_total", reason=why) for why in ("kernel", "stale"))
        try:
            while self._on_their_way > 0:
                self.arrived.append(int(self._target.recv(SIZE)))
                self.delays.append(self.taken - self._taken_before[self.arrived[-1]])
        except TimeoutError:
            # Only a stall of the machine makes `recv` shed. A packet has parts of two at most.
            self._shed_by_recv = 2 * self.recv.metric("drops_total", reason="stale")
        return self.taken - before

    async def settle(self):
        """Return once each datagram has arrived, or has been counted as dropped."""
        while self.taken + self.shed < self.offered or self._on_their_way > 0:
            await self.turn()
        assert self.taken + self.shed == self.offered
        assert len(self.arrived) == len(set(self.arrived)) <= self.taken

    async def burst(self, count):
        with clock.held():  # this blocks the loop of `send`, which would take that for a pause
            self.offer(count)
        await self.settle()

    @property
    def _on_their_way(self):
        return self.taken - len(self.arrived) - self._shed_by_recv


@pytest.fixture
def load(bench, in_process):
    with udp_socket() as client, udp_socket() as target:
        yield Load(in_process, bench, client, target)


@linux_only
@pytest.mark.skipif(os.geteuid() != 0, reason="without root, net.core.rmem_max limits the buffer")
def test_a_burst_fits_the_buffer_and_arrives(in_process, load):
    in_process.run(load.burst(2000))
    assert in_process.metric(load.send, "drops_total", reason="kernel") == 0


@linux_only
def test_of_a_flood_the_first_arrive_and_the_rest_are_counted(in_process, load):
    in_process.run(load.burst(FLOOD))
    overflow = in_process.metric(load.send, "drops_total", reason="kernel")
    assert max(load.arrived) < FLOOD - overflow < FLOOD


@linux_only
def test_twice_the_load_is_shed_and_counted_and_delay_levels_off(in_process, load):
    """Two datagrams are offered for each one taken. The only queue may be the socket's buffer."""
    in_process.run(load.burst(FLOOD))
    buffer = FLOOD - int(in_process.metric(load.send, "drops_total", reason="kernel"))
    shed_before = load.shed

    async def overload():
        while load.offered < FLOOD + 8 * buffer:
            load.offer(max(2 * await load.turn(), 1))
        # In the same run, or `send` could empty its socket between the two, and outside any turn.
        await load.settle()

    in_process.run(overload())
    assert load.shed - shed_before > 2.5 * buffer  # half of the load, less what is left waiting
    assert max(load.delays) < 1.5 * buffer  # with no bound it would reach 4 buffers


def test_descriptors_and_memory_level_off_as_flows_come_and_go(in_process, bench):
    send, recv = connect(in_process, bench.application().address, flow_timeout=0.05)
    entrance, flows = send.listening_on[0], 200

    def usage():
        gc.collect()
        return len(os.listdir("/dev/fd")), len(gc.get_objects())

    def wait_until(daemon, name, value):
        wait_for(lambda: in_process.metric(daemon, name) == value, f"{name} of {value}", poll=0.05)

    def come_and_go(waves):
        for _ in range(waves):
            delivered = in_process.metric(recv, "datagrams_delivered_total")
            with clock.held(), ExitStack() as clients:  # or a slow machine would shed the backlog
                for _ in range(flows):
                    clients.enter_context(udp_socket()).sendto(b"hello", entrance)
                wait_until(recv, "datagrams_delivered_total", delivered + flows)
            wait_until(send, "flows", 0)
            wait_until(recv, "flows", 0)
        return in_process.call(usage)

    descriptors_before, objects_before = come_and_go(1)
    descriptors, objects = come_and_go(3)
    assert descriptors <= descriptors_before
    assert objects - objects_before < flows  # a leak would keep three times as many, or more
    assert in_process.metric(recv, "drops_total", reason="flow_limit") == 0


def test_flows_beyond_the_limit_are_counted_and_the_rest_carry_on(in_process, bench, monkeypatch):
    monkeypatch.setattr(limits, "FLOW_REST", inf)
    target = bench.application()
    send, _ = connect(in_process, target.address, max_flows=3)
    clients = [bench.application() for _ in range(4)]
    for client in (*clients, clients[0]):
        client.send(b"%d" % clients.index(client), send.listening_on[0])
    assert numbers(target.wait_for(4)) == [0, 1, 2, 0]
    assert in_process.metric(send, "drops_total", reason="flow_limit") == 1


def test_one_recv_serves_many_senders(in_process, bench):
    target, client = bench.application(bytes.upper), bench.application()
    recv = in_process.recv(target.address)
    senders = {b"sender %d" % n: in_process.send(recv.listening_on) for n in range(50)}
    wait_for(lambda: in_process.metric(recv, "peers") == len(senders), "every connection")
    with clock.held():  # or a slow machine would shed the backlog
        for name, send in senders.items():
            client.send(name, send.listening_on[0])
        client.wait_for(len(senders))
    replies = {name.upper(): send.listening_on[0] for name, send in senders.items()}
    assert dict(zip(client.received, client.sources, strict=True)) == replies
    assert len(set(target.sources)) == in_process.metric(recv, "peers") == len(senders)


def test_replies_take_turns_too_while_senders_share_the_core(in_process, bench):
    target, client = bench.application(echo), bench.application()
    send, recv = connect(in_process, target.address)
    queue, sizes = recv._server.queue, []
    offer = queue.offer

    def offer_and_note(*job):
        sizes.append(job[-1])
        offer(*job)

    def keep_busy(*_):
        if not client.received:
            queue.add("busy", None, keep_busy, None, 0, 0)

    queue.offer = offer_and_note

    in_process.call(keep_busy)
    client.send(b"call", send.listening_on[0])
    assert client.wait_for(1) == [b"call"]
    assert len(b"call") in sizes  # no packet is that small


def test_a_steady_flow_passes_both_daemons_without_their_python(in_process, bench, monkeypatch):
    calls = Counter()

    def count_calls(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *all: calls.update([owner]) or function(*all))

    for owner in Entrances, Exits:
        count_calls(owner, "_take")
        count_calls(owner, "deliver")
    target, client = bench.application(echo), bench.application()
    send, _ = connect(in_process, target.address, code=None, deadline=None)

    def exchange(count):
        for _ in range(count):
            client.send(b"call", send.listening_on[0])
            client.wait_for(next(replies))

    replies = itertools.count(1)
    exchange(1)
    assert calls.keys() == {Entrances, Exits}
    with clock.held():  # so only what is already due can end a step
        exchange(200)
    assert calls.total() < 100
