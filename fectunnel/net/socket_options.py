"""What users can ask of a socket: priority, a firewall mark, multicast and a shared port."""

import errno
import socket
import sys
from typing import NamedTuple

from fectunnel.net.capabilities import how_to_get
from fectunnel.net.multicast import Multicast

_HIGHEST_DSCP = 63
_HIGHEST_MARK = 0xFFFFFFFF
_DSCP_NAMES = {
    "EF": 46,
    "VA": 44,
    "LE": 1,
    **{f"CS{level}": 8 * level for level in range(8)},
    **{f"AF{level}{drop}": 8 * level + 2 * drop for level in range(1, 5) for drop in range(1, 4)},
}


class SocketOptions(NamedTuple):
    dscp: int | None = None
    mark: int | None = None
    multicast: Multicast = Multicast()
    reuse_port: bool = False

    def apply(self, udp: socket.socket) -> None:
        """Call before binding or connecting, since the mark chooses the route."""
        if self.dscp:
            _set_dscp(udp, self.dscp)
        if self.mark:
            _set_mark(udp, self.mark)
        if self.reuse_port:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    def check(self) -> None:
        """Raise ValueError if this process may not set them, which no retry would mend."""
        with socket.socket(type=socket.SOCK_DGRAM) as trial:
            try:
                self.apply(trial)
            except OSError as error:
                raise ValueError(error.strerror) from None


def parse_dscp(text: str) -> int:
    value = _DSCP_NAMES.get(text.strip().upper(), _number(text))
    if value is None or not 0 <= value <= _HIGHEST_DSCP:
        raise ValueError(
            f"{text!r} is not a DSCP: give a number from 0 to {_HIGHEST_DSCP} (the TOS byte "
            "divided by 4), or one of EF, VA, LE, CS0 to CS7 and AF11 to AF43"
        )
    return value


def describe_dscp(value: int) -> str:
    names = [name for name, number in _DSCP_NAMES.items() if number == value]
    return f"{value} ({names[0]})" if names else str(value)


def parse_mark(text: str) -> int:
    value = _number(text)
    if value is None or not 0 <= value <= _HIGHEST_MARK:
        raise ValueError(
            f"{text!r} is not a firewall mark: give a number from 0 to {_HIGHEST_MARK:#x}, "
            "like 51820 or 0xca6c"
        )
    return value


def _number(text: str) -> int | None:
    try:
        return int(text, 16 if "x" in text.lower() else 10)
    except ValueError:
        return None


def _set_dscp(udp: socket.socket, dscp: int) -> None:
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
    # On Linux a dual-stack socket's IPv4 packets follow the IPv4 option. macOS refuses it.
    if udp.family == socket.AF_INET or sys.platform == "linux":
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)


def _set_mark(udp: socket.socket, mark: int) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "--mark works only on Linux")
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark.to_bytes(4, sys.byteorder))
    except PermissionError:
        raise OSError(errno.EPERM, f"--mark needs {how_to_get('NET_ADMIN')}") from None
