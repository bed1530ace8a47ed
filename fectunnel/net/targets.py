"""Where a route's datagrams are delivered: its addresses, and a socket for each flow."""

import errno
import logging
from collections import Counter
from collections.abc import Callable
from typing import Literal, NamedTuple

from fectunnel.net.addresses import Address, HostPort, SocketAddress, pack_address
from fectunnel.net.multicast import is_group
from fectunnel.net.resolver import Resolver
from fectunnel.net.socket_options import SocketOptions
from fectunnel.net.sockets import UdpSocket

log = logging.getLogger(__name__)

Replies = Literal["strict", "any", "follow"]


class Way(NamedTuple):
    """One flow's way to its target."""

    socket: UdpSocket
    to: Address | None  # None if the socket is connected
    address: SocketAddress
    interface: int  # of a multicast group; else 0


class Target:
    """Calls `on_change` when ways that it has opened may no longer be `is_current`."""

    def __init__(
        self,
        where: HostPort,
        options: SocketOptions,
        replies: Replies,
        drops: Counter[str],
        on_change: Callable[[], None],
    ) -> None:
        name, multicast = options.multicast.taking_from(where)
        self.resolver = Resolver(name, on_change)
        self._where = where
        self._options = options._replace(multicast=multicast)
        self._is_strict = replies == "strict"
        self._drops = drops
        self._on_change = on_change
        self._interface = 0
        self._complaint: str | None = None
        self.watch()

    def open(self) -> Way | str:
        """Return a new flow's way, or the reason for dropping its datagrams."""
        if not self.resolver.addresses:
            return "no_target"
        address = self.resolver.addresses[0]
        try:
            if self._is_strict:
                socket, to = UdpSocket.connect(address, self._drops, options=self._options), None
            else:
                socket = UdpSocket.open_to(address, self._drops, self._options)
                to = pack_address(address)
        except OSError as error:
            self._complain(error)
            return "flow_limit" if error.errno in (errno.EMFILE, errno.ENFILE) else "no_target"
        return Way(socket, to, address, self._interface)

    def is_current(self, way: Way) -> bool:
        return way.address in self.resolver.addresses and way.interface == self._interface

    def watch(self) -> None:
        """Call about once a second: a group's interface may be made again, with a new index."""
        groups = [address[0] for address in self.resolver.addresses if is_group(address[0])]
        if not groups:
            return
        try:
            interface = self._options.multicast.interface_for(groups[0])
        except OSError as error:
            interface = 0
            self._complain(error)
        if interface != self._interface:
            self._interface = interface
            self._on_change()

    def close(self) -> None:
        self.resolver.close()

    def _complain(self, error: OSError) -> None:
        if error.strerror != self._complaint:
            self._complaint = error.strerror
            log.warning("cannot deliver to %s: %s; still trying", self._where, error.strerror)
