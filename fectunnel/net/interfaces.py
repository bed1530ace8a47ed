"""What Linux can tell of multicast and interfaces. Elsewhere, the answer is that it is unknown."""

import ipaddress
import socket
import struct
import sys
from pathlib import Path

# See rtnetlink(7).
_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_ROUTE = struct.Struct("=BB10x")  # family, prefix length
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_RTM_NEWROUTE, _RTM_GETROUTE = 24, 26
_NLM_F_REQUEST = 1
_RTA_DST, _RTA_OIF = 1, 4
_LONGEST_ANSWER = 4096

_TABLES = Path("/proc/thread-self/net")


def routed_interface(host: str) -> int:
    """Return the index of the interface that the routing table gives for `host`, or else 0."""
    if sys.platform != "linux":
        return 0
    ip = ipaddress.ip_address(host)
    family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
    destination = _ATTRIBUTE.pack(_ATTRIBUTE.size + len(ip.packed), _RTA_DST) + ip.packed
    route = _ROUTE.pack(family, ip.max_prefixlen) + destination
    header = _HEADER.pack(_HEADER.size + len(route), _RTM_GETROUTE, _NLM_F_REQUEST, 0, 0)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
            kernel.send(header + route)
            answer = kernel.recv(_LONGEST_ANSWER, socket.MSG_DONTWAIT)  # it answers within send
    except OSError:
        return 0
    if _HEADER.unpack_from(answer)[1] != _RTM_NEWROUTE:
        return 0
    at = _HEADER.size + _ROUTE.size
    while at < len(answer):
        length, kind = _ATTRIBUTE.unpack_from(answer, at)
        if kind == _RTA_OIF:
            return int.from_bytes(answer[at + _ATTRIBUTE.size : at + length], sys.byteorder)
        at += length + -length % 4
    return 0


def is_member(interface: int, group: str) -> bool:
    """Whether the system lists the interface with this index as a member of `group`."""
    ip = ipaddress.ip_address(group)
    if ip.version == 6:
        table, wanted = "igmp6", ip.packed.hex()
    else:
        table, wanted = "igmp", f"{int.from_bytes(ip.packed, sys.byteorder):08X}"
    try:
        lines = (_TABLES / table).read_text("latin-1").splitlines()
    except OSError:
        return False
    index = ""
    for line in lines:
        words = line.split()
        if words and not line[0].isspace():  # IPv4 indents the groups under their interface
            index = words[0]
        if index == str(interface) and wanted in words:
            return True
    return False
