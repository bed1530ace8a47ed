"""A socket's membership of a multicast group, which ends silently with its interface."""

import contextlib
import errno
import socket
import struct

from fectunnel._native import Endpoint
from fectunnel.net.addresses import pack_address
from fectunnel.net.interfaces import is_member
from fectunnel.net.multicast import IP_MREQN, Multicast

_IPV6_MREQ = struct.Struct("=16sI")  # group, interface index
_ALREADY_JOINED = (errno.EADDRINUSE, errno.EADDRNOTAVAIL)  # for any source, and for one


class Membership:
    """Joins when it is made.

    The socket cannot tell whether it is still a member: Linux refuses a second join even if the
    first is dead. So this asks the system about the interface.
    """

    def __init__(
        self, member: socket.socket, endpoint: Endpoint, group: str, multicast: Multicast
    ) -> None:
        self._member = member
        self._endpoint = endpoint
        self._group = group
        self._multicast = multicast
        self._interface = multicast.interface_for(group)
        self._join()
        self._was_listed = is_member(self._interface, group)

    def is_current(self) -> bool:
        """Whether it is alive, and on the interface that a new socket would choose."""
        try:
            if self._multicast.interface_for(self._group) != self._interface:
                return False
            if self._was_listed:
                return not self._is_dead()
            self._join()  # where the system lists nothing, a refusal is the only sign of life
        except OSError as error:
            return error.errno in _ALREADY_JOINED
        return False

    def forget_if_dead(self) -> None:
        """Call before another socket joins.

        An interface can come back with its old index. Closing this socket would then cancel the
        other one's membership.
        """
        if not self._is_dead():
            return
        group = socket.inet_pton(self._member.family, self._group)
        with contextlib.suppress(OSError):
            if self._member.family == socket.AF_INET6:
                request = _IPV6_MREQ.pack(group, self._interface)
                self._member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_LEAVE_GROUP, request)
            else:
                request = IP_MREQN.pack(group, bytes(4), self._interface)
                self._member.setsockopt(socket.IPPROTO_IP, socket.IP_DROP_MEMBERSHIP, request)

    def _is_dead(self) -> bool:
        return self._was_listed and not is_member(self._interface, self._group)

    def _join(self) -> None:
        source = self._multicast.source
        packed_source = None if source is None else pack_address((source, 0))
        self._endpoint.join(pack_address((self._group, 0)), packed_source, self._interface)
