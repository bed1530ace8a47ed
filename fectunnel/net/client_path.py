"""One path of the connecting end: a socket that follows the far end, and is renewed on silence."""

import logging
from collections import Counter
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
        self.is_blocked = False  # the system refused a new socket: asking again costs no packet
        self._number = number
        self._initiator = initiator
        self._options = options
        self._drops = drops
        self._readers = readers
        self._address: SocketAddress | None = None
        self._moved_at = -inf
        self._patience = FIRST_PATIENCE
        self._complaints: set[str] = set()
        self._resolver = Resolver(far_end, self._follow_name)
        self._title = f"{far_end} by path {spec.name}" if spec.name else str(far_end)

    def watch(self, now: float) -> None:
        silent_since = self._initiator.path_silent_since(self._number)
        if self.socket is None or (self.is_blocked and silent_since <= now):
            self._move(now)
        elif silent_since > now:
            if self._initiator.has_heard(self._number, since=self._moved_at):
                self._patience = FIRST_PATIENCE
                if self._complaints:
                    log.info("%s answers", self._title)
                    self._complaints.clear()
        elif now - max(silent_since, self._moved_at) > self._patience:
            if self._initiator.silent_since < now:
                self._complain(
                    f"no answer from {self._title}: check that `fectunnel recv` runs there "
                    "with the same key, and that UDP gets through"
                )
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
            self._resolver.refresh()
            self._move(now)

    def retire(self, now: float) -> None:
        """Leave the connection. What is in flight still arrives, until `close`."""
        self._resolver.close()
        self._initiator.remove_path(self._number, now)
        if self.spec.source is not None and self.spec.source.port:
            self._discard_socket()  # its successor may need the port

    def close(self) -> None:
        self._resolver.close()
        self._discard_socket()

    def _on_packets(self, received: Received, now: float) -> None:
        for _, packets in received:
            self._initiator.handle_packets(self.token, packets, now)

    def _follow_name(self) -> None:
        if self._address not in self._resolver.addresses:
            self._move(monotonic())

    def _move(self, now: float) -> None:
        """Take the next address and a new socket: a NAT may have gone dark on the old port, or
        the interface may have a new address, or have been made again."""
        spec, addresses = self.spec, self._resolver.addresses
        if spec.source is not None and spec.source.host:
            is_ipv6 = ":" in spec.source.host
            addresses = [each for each in addresses if (":" in each[0]) == is_ipv6] or addresses
        if not addresses:
            return
        at = addresses.index(self._address) + 1 if self._address in addresses else 0
        self._address = addresses[at % len(addresses)]
        self._moved_at = now
        if spec.source is not None and spec.source.port:
            self._discard_socket()  # the new socket needs its port
        try:
            socket = UdpSocket.connect(
                self._address,
                self._drops,
                is_link=True,
                options=self._options,
                source=spec.source,
                interface=spec.interface,
            )
        except OSError as error:
            self._complain(f"cannot reach {self._title}: {error.strerror}")
            self.is_blocked = True
            return
        self.is_blocked = False
        self._discard_socket()
        self.socket = socket
        self._readers.add(socket, self._on_packets)
        overhead = ip_overhead(pack_address(self._address))
        self._initiator.change_path(
            self.token, overhead, now, self._number, spec.label, spec.backup
        )

    def _discard_socket(self) -> None:
        if self.socket is not None:
            self._readers.discard(self.socket)
            self.socket = None

    def _complain(self, cause: str) -> None:
        if cause not in self._complaints:
            self._complaints.add(cause)
            log.warning("%s; still trying", cause)
