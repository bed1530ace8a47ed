"""One path of the connecting end: a socket that follows the far end, and is renewed on silence.

A silence does not tell whether the link or the address has failed. So the address that last worked
keeps its socket, while a second socket, the scout, tries the name's other addresses in turn.
"""

import logging
from collections import Counter
from functools import partial
from math import inf
from time import monotonic

from fectunnel.net.addresses import HostPort, SocketAddress, ip_overhead, pack_address
from fectunnel.net.path_specs import PathSpec
from fectunnel.net.resolver import Resolver
from fectunnel.net.socket_options import SocketOptions
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.handshake.initiator import Initiator

log = logging.getLogger(__name__)

FIRST_PATIENCE = 1.0  # seconds without answers before trying another port and address
_LONGEST_PATIENCE = 4.0


class ClientPath:
    def __init__(
        self,
        number: int,
        spec: PathSpec,
        far_end: HostPort,
        initiator: Initiator,
        drops: Counter[str],
        readers: Readers,
        options: SocketOptions,
    ) -> None:
        self.spec = spec
        self.token = bytes([number])  # what the protocol knows it by: the socket is connected
        self.socket: UdpSocket | None = None
        self.scout: UdpSocket | None = None
        self.is_blocked = False  # the system refused a new socket: asking again costs no packet
        self._number = number
        self._initiator = initiator
        self._options = options
        self._drops = drops
        self._readers = readers
        self._address: SocketAddress | None = None  # the last that worked, or else the first
        self._scouted: SocketAddress | None = None
        self._address_of: dict[UdpSocket, SocketAddress] = {}  # for the socket and the scout
        self._announced: UdpSocket | None = None
        self._forwarded: UdpSocket | None = None  # which the core reads and writes by itself
        self._moved_at = self._scouted_at = -inf
        self._patience = FIRST_PATIENCE
        self._complaints: set[str] = set()
        self._resolver = Resolver(far_end, self._follow_name)
        self._title = f"{far_end} by path {spec.name}" if spec.name else str(far_end)

    @property
    def only_socket(self) -> UdpSocket | None:
        """None while there is a scout, as Python must then see which socket each packet takes."""
        return None if self.scout else self.socket

    def watch(self, now: float) -> None:
        silent_since = self._initiator.path_silent_since(self._number)
        if self.socket is None or (self.is_blocked and silent_since <= now):
            self._move(now)
        elif silent_since > now:
            if self._initiator.has_heard(self._number, since=self._moved_at):
                self._settle(now)
                self._patience = FIRST_PATIENCE
                if self._complaints:
                    log.info("%s answers", self._title)
                    self._complaints.clear()
        elif now - max(silent_since, self._moved_at) > self._patience:
            if self._initiator.silent_since < now:
                self._complain(
                    f"no answer from {self._title}: check that `fectunnel recv` runs there "
                    "with the same key, and that UDP gets through in both directions"
                )
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
            self._resolver.refresh()
            self._move(now, with_scout=True)

    def retire(self, now: float) -> None:
        """Leave the connection. What is in flight still arrives, until `close`."""
        self._resolver.close()
        self._initiator.remove_path(self._number, now)
        self._discard(self.scout)
        if self._has_fixed_port:
            self._discard(self.socket)  # its successor may need the port

    def close(self) -> None:
        self._resolver.close()
        self._discard(self.scout)
        self._discard(self.socket)

    @property
    def _has_fixed_port(self) -> bool:
        return self.spec.source is not None and self.spec.source.port != 0

    def _on_packets(self, socket: UdpSocket, received: Received, now: float) -> None:
        if socket is self.scout:  # whatever these packets call for must go back the same way
            self.socket, self.scout = socket, self.socket
        for _, packets in received:
            self._initiator.handle_packets(self.token, packets, now)
        if self.scout and self._initiator.has_heard(self._number, since=self._scouted_at):
            self._settle(now)

    def _settle(self, now: float) -> None:
        """The far end has answered, so stay with the address that it was heard from."""
        self._discard(self.scout)
        if self.socket:
            self._address = self._address_of[self.socket]
            self.is_blocked = False
            self._announce(now)

    def _follow_name(self) -> None:
        if self._address not in self._resolver.addresses:
            self._discard(self.scout)
            self._move(monotonic())

    def _usable_addresses(self) -> list[SocketAddress]:
        source, addresses = self.spec.source, self._resolver.addresses
        if source is None or not source.host:
            return addresses
        return [each for each in addresses if (":" in each[0]) == (":" in source.host)] or addresses

    def _move(self, now: float, *, with_scout: bool = False) -> None:
        """Take a new socket: a NAT may have gone dark on the old port, or the interface may have
        a new address, or have been made again."""
        if not (addresses := self._usable_addresses()):
            return
        if self._address is None or self._address not in addresses:
            self._address = addresses[0]
        self._moved_at = now
        if self._has_fixed_port and self.socket not in self._elsewhere():
            self._discard(self.socket)  # two sockets cannot have both ends in common
        socket = self._connect(self._address)
        self.is_blocked = socket is None
        if socket:
            self._discard(self.socket)
            self.socket = socket
        # A blocked path comes here several times a second, but a scout needs time for its answer.
        is_scouting = (
            self.socket and self._elsewhere() and now - self._scouted_at < _LONGEST_PATIENCE
        )
        if with_scout or (self.is_blocked and not is_scouting):
            self._move_scout(addresses, now)
        self._announce(now)

    def _elsewhere(self) -> list[UdpSocket]:
        """Return the sockets that go to another address than the one that last worked."""
        return [each for each, address in self._address_of.items() if address != self._address]

    def _move_scout(self, addresses: list[SocketAddress], now: float) -> None:
        """Try the next address that the system can reach. With no other socket, it takes all."""
        self._discard(self.scout)
        at = addresses.index(self._scouted) + 1 if self._scouted in addresses else 0
        for address in addresses[at:] + addresses[:at]:
            if address != self._address and (scout := self._connect(address)):
                self._scouted, self._scouted_at = address, now
                if self.socket in self._elsewhere():
                    self._discard(self.socket)
                if self.socket:
                    self.scout = scout
                else:
                    self.socket = scout
                return

    def _connect(self, address: SocketAddress) -> UdpSocket | None:
        try:
            socket = UdpSocket.connect(
                address,
                self._drops,
                is_link=True,
                options=self._options,
                source=self.spec.source,
                interface=self.spec.interface,
                beside=list(self._address_of) if self._has_fixed_port else [],
            )
        except OSError as error:
            if address == self._address:
                self._complain(f"cannot reach {self._title}: {error.strerror}")
            return None
        self._address_of[socket] = address
        self._readers.add(socket, partial(self._on_packets, socket))
        return socket

    def _announce(self, now: float) -> None:
        """Tell the protocol if the socket is another than it knows of."""
        self._choose_forwarding(now)
        if self.socket and self.socket is not self._announced:
            self._announced = self.socket
            overhead = ip_overhead(pack_address(self._address_of[self.socket]))
            self._initiator.change_path(
                self.token, overhead, now, self._number, self.spec.label, self.spec.priority
            )

    def _choose_forwarding(self, now: float) -> None:
        before, self._forwarded = self._forwarded, self.only_socket
        if self._forwarded is before:
            return
        initiator = self._initiator
        if before is not None and before in self._address_of:
            self._readers.add(before, partial(self._on_packets, before))
        if socket := self._forwarded:
            handle = partial(self._on_packets, socket)
            self._readers.add_link(
                socket, handle, initiator.inlets, initiator.handle_events, self.token
            )
        if initiator.connection:
            initiator.connection.end_step(now)

    def _discard(self, socket: UdpSocket | None) -> None:
        if socket is None:
            return
        del self._address_of[socket]
        self._readers.discard(socket)
        if socket is self.scout:
            self.scout = None
        else:
            self.socket = None

    def _complain(self, cause: str) -> None:
        if cause not in self._complaints:
            self._complaints.add(cause)
            log.warning("%s; still trying", cause)
