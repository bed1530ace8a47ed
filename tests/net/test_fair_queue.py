"""Senders share the CPU by the time that they take, which here is make-believe."""

import asyncio
import socket
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial

import pytest

from fectunnel import limits
from fectunnel.net import fair_queue
from fectunnel.net.addresses import HostPort
from fectunnel.net.fair_queue import FairQueue
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers
from fectunnel.protocol.settings import Choices
from fectunnel.protocol.stats import Stats
from tests.support import hostile
from tests.support.ends import KEY
from tests.support.reference_peer import ReferencePeer, chunk, stamp


class Core:
    """Each sender has a rate of packets, and a cost for each."""

    def __init__(self, monkeypatch, **senders):
        self.now, self.jobs, self.senders = 0.0, 0, senders
        self.offered, self.drops = Counter(), Counter()
        self.waits = {name: [] for name in senders}
        monkeypatch.setattr(fair_queue, "thread_time", lambda: self.now)

    async def run(self, seconds):
        self.seconds, self.queue = seconds, FairQueue(self.drops, self.read)
        while self.now < seconds or self.queue.waiting:
            self.now += 0.0 if self.queue.waiting else 0.001
            self.read()
            await asyncio.sleep(0)

    def read(self):
        for name, (rate, _) in self.senders.items():
            while (came_at := self.offered[name] / rate) < min(self.now, self.seconds):
                self.offered[name] += 1
                self.queue.offer(name, None, partial(self.handle, name), came_at, 1, 200)

    def handle(self, name, times, now):
        self.jobs += 1
        self.waits[name] += [self.now - came_at for came_at in times]
        self.now += self.senders[name][1] * len(times)

    def share(self, name):
        return len(self.waits[name]) * self.senders[name][1] / self.now


def test_a_sender_within_its_share_loses_nothing_and_the_others_share_the_rest(monkeypatch):
    core = Core(monkeypatch, call=(100, 1e-4), many=(20_000, 1e-4), costly=(2_000, 5e-4))
    asyncio.run(core.run(2.0))
    assert len(core.waits["call"]) == core.offered["call"]
    assert max(core.waits["call"]) < 64 * (5e-4 + 1e-4) + 0.005  # a job of each other
    assert core.share("many") == pytest.approx(0.495, abs=0.02)
    assert core.share("costly") == pytest.approx(0.495, abs=0.02)
    handled = sum(map(len, core.waits.values()))
    assert core.drops == {"overload": core.offered.total() - handled}


def test_a_queue_that_stands_is_kept_short_so_that_what_passes_is_in_time(monkeypatch):
    core = Core(monkeypatch, **{str(number): (200, 1e-3) for number in range(8)})
    asyncio.run(core.run(4.0))
    assert max(wait for waits in core.waits.values() for wait in waits[-50:]) < 0.1
    assert min(map(core.share, core.senders)) > 0.1


def test_senders_that_take_little_do_not_wait_behind_one_that_takes_much(monkeypatch):
    calls = {str(number): (50, 1e-5) for number in range(100)}
    core = Core(monkeypatch, flood=(20_000, 1e-4), **calls)
    queued, add = Counter(), FairQueue.add
    monkeypatch.setattr(FairQueue, "add", lambda *all: (queued.update([all[1]]), add(*all)))
    asyncio.run(core.run(1.0))
    assert queued.keys() == {"flood"}
    assert all(len(core.waits[name]) == core.offered[name] for name in calls)


def test_a_costly_job_that_is_served_at_once_is_paid_for_later(monkeypatch):
    core = Core(monkeypatch, many=(20_000, 1e-4), rare=(20, 0.035))
    asyncio.run(core.run(4.0))
    assert core.share("many") > 0.45


def test_a_burst_is_not_shed(monkeypatch):
    core = Core(monkeypatch, burst=(1e6, 1e-4))
    asyncio.run(core.run(0.002))
    assert len(core.waits["burst"]) == 2000
    assert not core.drops
    assert core.jobs < 2000 / 32


def test_a_full_queue_keeps_room_for_light_senders_and_for_timers():
    async def fill():
        drops, served, size = Counter(), [], 1 << 16
        queue = FairQueue(drops, lambda: None)

        def add(sender, item, packets):
            queue.add(sender, item, lambda items, now: served.extend(items), item, packets, size)

        for _ in range(1000):
            add("heavy", "heavy", 1)
        add("light", "light", 1)
        add("heavy", "timer", 0)
        add("gone", "gone", 5)
        queue.forget("gone")
        queue.finish()
        served = Counter(served)
        assert 0 < served["heavy"] * size <= limits.MAX_QUEUED_BYTES / 2
        assert (served["light"], served["timer"], served["gone"]) == (1, 1, 0)
        assert drops == {"overload": 1000 - served["heavy"] + 5}

    asyncio.run(fill())


def test_a_datagram_behind_another_senders_flood_does_not_wait_for_all_of_it(monkeypatch):
    flood, delivered = 400, []
    monkeypatch.setattr(fair_queue, "thread_time", lambda: len(delivered) * 0.0005)

    def deliver(peer, runs, now):
        for datagram in (each for _, datagrams in runs for each in datagrams):
            time.sleep(0.0002)  # a slower machine only falls behind sooner
            delivered.append(datagram)

    async def connect(address, cleanup):
        own, peer = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)), ReferencePeer(KEY)
        own.setblocking(False)
        own.connect(address)
        own.send(peer.initiation())
        peer.take_response(await asyncio.get_running_loop().sock_recv(own, 2000))
        own.send(peer.control())
        return own, peer

    async def serve(cleanup):
        stats, readers = Stats(), Readers()
        listening = UdpSocket.listen(HostPort("127.0.0.1", 0), stats.drops)
        link = ServerLink(KEY, Choices(), ["default"], listening, stats, readers, deliver, id)
        cleanup.callback(readers.close)
        cleanup.callback(link.close)
        senders = [await connect(listening.local_address, cleanup) for _ in range(3)]
        while len(link.connections()) < 3:
            await asyncio.sleep(0.001)
        for number in range(flood):
            own, peer = senders[number % 2]
            own.send(hostile.uncoded(peer, stamp(number // 2) + chunk(b"flood")))
        own, peer = senders[2]
        own.send(hostile.uncoded(peer, stamp(0) + chunk(b"call")))
        while len(delivered) <= flood:
            await asyncio.sleep(0.001)

    async def main():
        with ExitStack() as cleanup:
            await serve(cleanup)

    asyncio.run(main())
    assert delivered.index(b"call") < flood * 2 / 3
