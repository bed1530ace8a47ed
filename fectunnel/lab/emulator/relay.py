"""`fectunnel emulate`: relays UDP both ways through a pair of emulated links."""

import errno
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from fectunnel import limits
from fectunnel.channels import emulation
from fectunnel.channels.emulation import EmulatedLink
from fectunnel.channels.timeline import Timeline
from fectunnel.channels.way import Impairments
from fectunnel.net import sockets
from fectunnel.net.addresses import Address, HostPort, SocketAddress, ip_overhead
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.open_files import make_room_for_sockets
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received, Timer

MAX_CLIENTS = 4096
DROP_REASONS = (*emulation.DROP_REASONS, "flow_limit", "no_target", *sockets.DROP_REASONS)

_ON_RECEIVING = ("kernel", "stale", "truncated")  # a socket's other drops are of what it sends
_UPKEEP_INTERVAL = 1.0


@dataclass(frozen=True)
class Setup:
    listen: HostPort
    to: HostPort
    forward: Impairments
    reverse: Impairments
    seed: int
    metrics: HostPort | None = None
    max_clients: int = MAX_CLIENTS
    timeline: Timeline = field(default_factory=Timeline)


@dataclass(slots=True, kw_only=True)
class _Client(Flow):
    key: Address
    overhead: int
    socket: UdpSocket  # connected to the target


class Emulator:
    """All clients share the two links, as they would share a real one."""

    def __init__(self, setup: Setup, target: SocketAddress) -> None:
        self._target = target
        self._forward = EmulatedLink[_Client](
            setup.forward, f"{setup.seed} forward", setup.timeline
        )
        self._reverse = EmulatedLink[_Client](
            setup.reverse, f"{setup.seed} reverse", setup.timeline
        )
        self.links = {"forward": self._forward, "reverse": self._reverse}
        self._clients = FlowTable[_Client](
            make_room_for_sockets(setup.max_clients), limits.FLOW_TIMEOUT, self._end
        )
        self._refused: Counter[str] = Counter()
        self._client_side_drops: Counter[str] = Counter()
        self._target_side_drops: Counter[str] = Counter()
        try:
            self._socket = UdpSocket.listen(setup.listen, self._client_side_drops)
        except OSError as error:
            raise ValueError(f"cannot listen on {setup.listen}: {error.strerror}") from None
        self.listening_on = HostPort(*self._socket.local_address[:2])
        self._readers = Readers()
        self._readers.add(self._socket, self._take_from_clients)
        self._timer = Timer(self._wake)
        self._upkeep_at = 0.0
        self._wake(monotonic())

    @property
    def client_count(self) -> int:
        return len(self._clients)

    def drops(self) -> dict[str, Counter[str]]:
        """By direction and reason."""
        self._count_drops()
        forward = self._forward.counts.drops + self._refused
        reverse = +self._reverse.counts.drops
        for reason, count in self._client_side_drops.items():
            (forward if reason in _ON_RECEIVING else reverse)[reason] += count
        for reason, count in self._target_side_drops.items():
            (reverse if reason in _ON_RECEIVING else forward)[reason] += count
        return {"forward": forward, "reverse": reverse}

    def summary(self) -> str:
        parts = []
        for direction, drops in self.drops().items():
            counts = self.links[direction].counts
            reasons = ", ".join(f"{reason} {count}" for reason, count in (+drops).most_common())
            parts.append(
                f"{direction}: {counts.taken} in, {counts.passed} out, "
                f"{counts.duplicated} duplicated, {counts.reordered} reordered, "
                f"{drops.total()} dropped" + (f" ({reasons})" if reasons else "")
            )
        return "; ".join(parts)

    def close(self) -> None:
        self._readers.finish(self._socket)
        for client in list(self._clients.all()):
            self._readers.finish(client.socket)
        self._timer.cancel()
        self._clients.end(self._clients.all())
        self._socket.close()
        self._readers.close()
        for link in self.links.values():
            link.close()

    def _take_from_clients(self, batch: Received, now: float) -> None:
        for address, datagrams in batch:
            client = self._clients.get(address) or self._admit(address, now)
            if isinstance(client, str):
                self._refused[client] += len(datagrams)
            else:
                client.used_at = now
                self._forward.take(client, list(datagrams), client.overhead, now)
        self._release(now)

    def _take_from_target(self, client: _Client, batch: Received, now: float) -> None:
        client.used_at = client.answered_at = now
        for _, datagrams in batch:
            self._reverse.take(client, list(datagrams), client.overhead, now)
        self._release(now)

    def _release(self, now: float) -> None:
        for client, datagrams in self._forward.release(now):
            client.used_at = now
            client.socket.send(datagrams)
        for client, datagrams in self._reverse.release(now):
            self._socket.send(datagrams, client.key)
        wake_at = min(self._forward.next_release, self._reverse.next_release, self._upkeep_at)
        self._timer.wake_by(wake_at, now)

    def _wake(self, now: float) -> None:
        if now >= self._upkeep_at:
            self._upkeep_at = now + _UPKEEP_INTERVAL
            self._clients.end_idle(now)
        self._release(now)

    def _admit(self, address: Address, now: float) -> _Client | str:
        """Return the new client, or the reason for dropping its datagrams."""
        if not self._clients.make_room(now):
            return "flow_limit"
        try:
            socket = UdpSocket.connect(self._target, self._target_side_drops)
        except OSError as error:
            return "flow_limit" if error.errno in (errno.EMFILE, errno.ENFILE) else "no_target"
        client = _Client(key=address, used_at=now, overhead=ip_overhead(address), socket=socket)
        self._readers.add(socket, partial(self._take_from_target, client))
        return self._clients.add(client)

    def _end(self, client: _Client) -> None:
        self._readers.discard(client.socket)

    def _count_drops(self) -> None:
        self._socket.count_drops()
        for client in self._clients.all():
            client.socket.count_drops()
