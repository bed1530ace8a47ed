"""The applications: clients that come and go, and targets that answer them."""

import asyncio
from ipaddress import IPv4Address
from time import monotonic
from typing import NamedTuple

from benchmarks.soak.ledger import Ledger
from benchmarks.soak.network import Port

_TICK = 0.01
_LONGEST_CATCH_UP = 0.1
_MEAN_FLOW_LIFE = 20.0
_FIRST_CLIENT = IPv4Address("127.128.0.1")
_CLIENT_ADDRESSES = 1 << 22


class Path(NamedTuple):
    """One route of one sender."""

    sender: str
    entrance: tuple
    target: tuple


class Flow(NamedTuple):
    path: Path
    client: tuple


class Traffic:
    """Every request is answered, so one that leaves by another flow's port shows in its reply."""

    def __init__(self, paths, flows, rng):
        self.requests = Ledger("requests", rng)
        self.replies = Ledger("replies", rng)
        self.ledgers = self.requests, self.replies
        self.flows_opened = 0
        self.answered_at = dict.fromkeys(paths, 0.0)
        self._paths = paths
        self._rng = rng
        self._targets = [Port(target, self._answer) for target in {path.target for path in paths}]
        self._clients = [self._open_client() for _ in range(flows)]

    async def run(self, rate):
        """Send `rate` requests a second until cancelled, or fewer if the machine is too busy."""
        requests_due = changes_due = 0.0
        while True:
            before = monotonic()
            await asyncio.sleep(_TICK)
            passed = min(monotonic() - before, _LONGEST_CATCH_UP)
            changes, changes_due = divmod(
                changes_due + passed * len(self._clients) / _MEAN_FLOW_LIFE, 1
            )
            requests, requests_due = divmod(requests_due + passed * rate, 1)
            for _ in range(int(changes)):
                self._replace_client()
            for _ in range(int(requests)):
                self._request()

    def _open_client(self):
        # Each has its own address: a new client on an old one's port would rightly get its replies.
        host = _FIRST_CLIENT + self.flows_opened % _CLIENT_ADDRESSES
        port = Port((str(host), 0), self._take_reply)
        path = self._paths[self.flows_opened % len(self._paths)]
        self.flows_opened += 1
        return port, Flow(path, port.address)

    def _replace_client(self):
        index = self._rng.randrange(len(self._clients))
        self._clients[index][0].close()
        self._clients[index] = self._open_client()

    def _request(self):
        port, flow = self._rng.choice(self._clients)
        port.send(self.requests.issue(flow, flow.path.target, monotonic()), flow.path.entrance)

    def _answer(self, port, payload, source):
        now = monotonic()
        if flow := self.requests.judge(payload, port.address, now):
            port.send(self.replies.issue(flow, flow.client, now), source)

    def _take_reply(self, port, payload, _source):
        now = monotonic()
        if flow := self.replies.judge(payload, port.address, now):
            self.answered_at[flow.path] = now
