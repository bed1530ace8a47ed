"""One run: two senders with two routes and two paths each, one receiver, and the restarts."""

import asyncio
import os
import random
import signal
from ipaddress import IPv4Address
from itertools import chain
from time import monotonic

from benchmarks.soak import report
from benchmarks.soak.daemons import Service, SoakError
from benchmarks.soak.network import BadLink
from benchmarks.soak.traffic import Path, Traffic
from tests.support.waiting import PATIENCE

# Daemons come back on the same ports, so the run has an address of its own, and ports that are
# below those that the kernel hands out.
_HOST = str(IPv4Address("127.64.0.0") + os.getpid())
_RECEIVER = (_HOST, 20_000)
_TARGETS = (_HOST, 20_001), (_HOST, 20_002)
_SENDER_PORTS = {"steady send": 20_010, "restarted send": 20_020}

_FLOW_TIMEOUT = "15s"  # so that the tables of flows level off early, and a leak stands out
_RECEIVER_RESTARTS = (0.07, 0.14, 0.86, 0.93)  # shares of the run, with a long life in between
_SENDER_RESTART_INTERVAL = (5.0, 25.0)
_FLAP_INTERVAL = (2.0, 10.0)
_DOWN_TIMES = (0.05, 0.3, 1.0, 5.0)
_ROWS = 20
_POLL = 0.1
_SETTLE = 1.0


def _flags(listen, to, second_route):
    route = "second={}:{}".format(*second_route)
    return {"listen": listen, "to": to, "route": route, "flow_timeout": _FLOW_TIMEOUT}


class Soak:
    def __init__(self, options, bench):
        self._options = options
        self._duration = options.minutes * 60
        self._seeds = random.Random(options.seed)
        self._failures = []
        flags = _flags(_RECEIVER, *_TARGETS) | options.recv_flags
        self._receiver = Service("recv", bench, "recv", flags)
        self._senders, self._links, paths = [], [], []
        for name, port in _SENDER_PORTS.items():
            first, second, *entrances = ((_HOST, port + offset) for offset in range(4))
            both = ["name=first", "name=second,to={}:{}".format(*second)]
            flags = _flags(entrances[0], first, entrances[1]) | {"path": both} | options.send_flags
            self._senders.append(Service(name, bench, "send", flags))
            self._links.append(
                [BadLink(at, _RECEIVER, options.loss, self._new_rng()) for at in (first, second)]
            )
            paths += [Path(name, *ends) for ends in zip(entrances, _TARGETS, strict=True)]
        self._services = [self._receiver, *self._senders]
        self._traffic = Traffic(paths, options.flows, self._new_rng())
        self._timeline = report.Timeline(self._services, self._traffic)

    async def run(self):
        """Return the reasons why it failed."""
        asyncio.get_running_loop().set_exception_handler(self._note_harness_error)
        try:
            await self._exercise()
        except* SoakError as errors:
            self._failures += map(str, errors.exceptions)
        self._timeline.print_growth()
        report.print_totals(self._traffic, chain(*self._links), self._services)
        return [*self._failures, *report.delivery_failures(self._traffic)]

    async def _exercise(self):
        for service in self._services:
            await service.start()
        start = monotonic()
        async with asyncio.TaskGroup() as tasks:
            traffic = tasks.create_task(self._traffic.run(self._options.rate / 2))
            watch = tasks.create_task(self._watch())
            await asyncio.wait(
                [
                    tasks.create_task(self._sample(start)),
                    tasks.create_task(self._restart_receiver(start)),
                    tasks.create_task(self._restart_sender(start, self._new_rng())),
                    *(
                        tasks.create_task(self._flap(links, start, self._new_rng()))
                        for links in self._links
                    ),
                ]
            )
            await self._await_recovery()
            traffic.cancel()
            watch.cancel()
        await asyncio.sleep(_SETTLE)
        for service in reversed(self._services):
            await service.stop(signal.SIGTERM)

    async def _watch(self):
        while True:
            for service in self._services:
                service.check_alive()
            await asyncio.sleep(_POLL)

    async def _sample(self, start):
        self._timeline.print_heading()
        for row in range(1, _ROWS + 1):
            await asyncio.sleep(start + self._duration * row / _ROWS - monotonic())
            self._timeline.print_row(monotonic() - start)

    async def _restart_receiver(self, start):
        for share in _RECEIVER_RESTARTS:
            await asyncio.sleep(start + self._duration * share - monotonic())
            await self._receiver.restart()

    async def _restart_sender(self, start, rng):
        end = start + self._duration
        while monotonic() + (pause := rng.uniform(*_SENDER_RESTART_INTERVAL)) < end:
            await asyncio.sleep(pause)
            await self._senders[-1].restart()

    async def _flap(self, links, start, rng):
        """One of a sender's paths at a time goes down."""
        while monotonic() + (pause := rng.uniform(*_FLAP_INTERVAL)) < start + self._duration:
            await asyncio.sleep(pause)
            link = rng.choice(links)
            link.is_up = False
            link.counts["outages"] += 1
            await asyncio.sleep(rng.choice(_DOWN_TIMES))
            link.is_up = True

    async def _await_recovery(self):
        """After the last restart, every route of every sender must work again."""
        since, answered_at = monotonic(), self._traffic.answered_at
        while silent := [path for path, when in answered_at.items() if when < since]:
            if monotonic() - since > PATIENCE:
                raise SoakError(f"no reply for {PATIENCE:g} s on {silent}")
            await asyncio.sleep(_POLL)

    def _new_rng(self):
        return random.Random(self._seeds.getrandbits(64))

    def _note_harness_error(self, loop, context):
        if not self._failures:
            loop.default_exception_handler(context)
            self._failures.append(f"the harness failed: {context.get('exception')!r}")
