"""Reads the sizes and times of one direction's UDP datagrams from a pcap or pcapng file."""

import struct
import warnings
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import dpkt
import numpy as np

from fectunnel.lab.trials.sightings import Sightings
from fectunnel.lab.trials.traffic import Traffic, looped

MAX_DATAGRAMS = 5_000_000  # the rest of a longer capture is not read
MAX_DESTINATIONS = 65_536  # further ones are ignored

_UDP_HEADER = 8
_LOOPBACK_HEADER = 4
_PORTS_LISTED = 5
_USUAL_MTU = 1500
_COMPARED_BYTES = 64
_OLD_COOKED = 113  # the link type of `tcpdump -i any` before 4.99, which names no interface
_PLACE_FIELDS = {_OLD_COOKED: slice(0, 2), 276: slice(4, 11)}  # direction, and any interface
_BRIDGE_CROSSING = 0.001
# dpkt lets all of these out on damaged input.
_DAMAGED = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, RecursionError)


def _raw(frame: bytes) -> object:
    return dpkt.ip6.IP6(frame) if frame[0] >> 4 == 6 else dpkt.ip.IP(frame)


# By link type, how to get at a frame's IP packet
_UNWRAP: dict[int, Callable[[bytes], object]] = {
    1: lambda frame: dpkt.ethernet.Ethernet(frame).data,
    113: lambda frame: dpkt.sll.SLL(frame).data,
    276: lambda frame: dpkt.sll2.SLL2(frame).data,
    **dict.fromkeys((0, 108), lambda frame: _raw(frame[_LOOPBACK_HEADER:])),
    **dict.fromkeys((12, 14, 101, 228, 229), _raw),
}


class _Stream:
    def __init__(self) -> None:
        self.times = array("d")
        self.sizes = array("H")
        self.oversized = 0


class _Datagram(NamedTuple):
    destination: tuple[bytes, int]
    size: int
    start: bytes
    ip_id: int
    hops_left: int
    is_oversized: bool  # too large for a usual link, yet in one piece


def read_capture(
    path: Path, port: int | None = None, warn: Callable[[str], object] = warnings.warn
) -> Traffic:
    """Takes the destination that got the most bytes, among those with `port` if it is given."""
    try:
        with path.open("rb") as file:
            streams = _streams(file)
        address, port = _busiest(streams, port)
    except OSError as error:
        raise ValueError(f"cannot read the capture {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"cannot read the capture {path}: {error}") from None
    stream = streams[address, port]
    if stream.oversized:
        warn(
            f"{stream.oversized} of the {len(stream.sizes)} datagrams in {path} exceed an MTU of "
            f"{_USUAL_MTU} but are not fragmented, so offloads (GSO or GRO) may have joined "
            "several into each. They are replayed as captured. To see them apart, capture on "
            "another host, or after `ethtool -K INTERFACE tx-udp-segmentation off gro off`"
        )
    order = np.argsort(stream.times, kind="stable")
    return looped(
        f"{path} (to {ip_address(address)} port {port})",
        array("d", np.take(stream.times, order).tobytes()),
        array("H", np.take(stream.sizes, order).tobytes()),
    )


def _busiest(streams: dict[tuple[bytes, int], _Stream], port: int | None) -> tuple[bytes, int]:
    if not streams:
        raise ValueError("it holds no UDP datagrams")
    ranked = sorted(streams, key=lambda destination: -sum(streams[destination].sizes))
    for destination in ranked:
        if port in (None, destination[1]):
            return destination
    busiest = list(dict.fromkeys(str(other) for _, other in ranked))[:_PORTS_LISTED]
    raise ValueError(f"nothing goes to UDP port {port}; the busiest are {', '.join(busiest)}")


def _streams(file: BinaryIO) -> dict[tuple[bytes, int], _Stream]:
    streams: dict[tuple[bytes, int], _Stream] = {}
    for _, (time, datagram) in zip(range(MAX_DATAGRAMS), _datagrams(file), strict=False):
        destination = datagram.destination
        if destination not in streams and len(streams) < MAX_DESTINATIONS:
            streams[destination] = _Stream()
        if stream := streams.get(destination):
            stream.times.append(time)
            stream.sizes.append(datagram.size)
            stream.oversized += datagram.is_oversized
    return streams


def _datagrams(file: BinaryIO) -> Iterator[tuple[float, _Datagram]]:
    try:
        reader = dpkt.pcap.UniversalReader(file)
    except _DAMAGED:
        raise ValueError("it is not a pcap or pcapng file") from None
    unwrap = _UNWRAP.get(reader.datalink())
    if unwrap is None:
        raise ValueError(
            f"its link type is {reader.datalink()}, not Ethernet, Linux cooked, loopback or raw IP"
        )
    place_fields = _PLACE_FIELDS.get(reader.datalink(), slice(0))
    sightings = Sightings()
    last: tuple[float, _Datagram | None] = (0.0, None)
    with suppress(*_DAMAGED, MemoryError):  # an interrupted capture ends within a record
        for time, frame in reader:
            with suppress(*_DAMAGED):
                if (found := _udp(unwrap(frame))) is None:
                    continue
                # Old cooked captures show a bridge and its port as one place, but an IP id is not
                # used twice. IPv6 has no id, so there it counts twice.
                is_bridged = found == last[1] and float(time) - last[0] < _BRIDGE_CROSSING
                last = float(time), found
                if is_bridged and found.ip_id and reader.datalink() == _OLD_COOKED:
                    continue
                # The source is left out, since NAT changes it on the way.
                content = found.destination, found.size, found.start, found.ip_id
                if sightings.is_first(content, (frame[place_fields], found.hops_left), float(time)):
                    yield float(time), found


def _udp(packet: Any) -> _Datagram | None:
    """The size is the header's, so it is right for a cut frame or a first fragment too."""
    if not isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
        return None
    if isinstance(packet, dpkt.ip6.IP6):
        fragment = packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
        if fragment is not None and fragment.frag_off:
            return None
        ip_id, hops_left, header, is_whole = 0, packet.hlim, 40, fragment is None
    else:
        ip_id, hops_left, header, is_whole = packet.id, packet.ttl, 20, not packet.mf
    udp = packet.data
    if not isinstance(udp, dpkt.udp.UDP) or udp.ulen < _UDP_HEADER:
        return None
    size, start = udp.ulen - _UDP_HEADER, bytes(udp.data[:_COMPARED_BYTES])
    is_oversized = is_whole and header + udp.ulen > _USUAL_MTU
    return _Datagram((packet.dst, udp.dport), size, start, ip_id, hops_left, is_oversized)
