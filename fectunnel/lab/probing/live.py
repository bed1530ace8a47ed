"""Runs a probe on a socket."""

import select
import socket
from collections import Counter
from collections.abc import Callable
from time import monotonic

from fectunnel.lab.probing.findings import Findings
from fectunnel.lab.probing.probe import Probe, Request
from fectunnel.net.addresses import HostPort, SocketAddress, ip_overhead, pack_address
from fectunnel.net.path_specs import PathSpec
from fectunnel.net.sockets import UdpSocket


def measure(
    far_end: HostPort,
    path: PathSpec,
    key: bytes,
    request: Request,
    progress: Callable[[float], None],
) -> Findings:
    try:
        address = _look_up(far_end)
        link = UdpSocket.connect(
            address, Counter(), is_link=True, source=path.source, interface=path.interface
        )
    except OSError as error:
        raise ValueError(f"cannot reach {far_end}: {error.strerror}") from None
    probe = Probe(key, request, ip_overhead(pack_address(address)), monotonic())
    try:
        while True:
            probe.handle_timer(monotonic())
            if probe.findings:
                return probe.findings
            if packets := probe.take_packets():
                link.send(packets, None)
            progress(probe.progress)
            if select.select([link], [], [], max(probe.wake_at - monotonic(), 0))[0]:
                for _, answers in link.receive(0.0, monotonic()):
                    probe.handle_packets(answers, monotonic())
    except ValueError as error:
        raise ValueError(f"{far_end}: {error}") from None
    finally:
        probe.close(monotonic())
        link.send(probe.take_packets(), None)
        link.close()


def _look_up(name: HostPort) -> SocketAddress:
    """IPv4 first, as `send` does."""
    found = socket.getaddrinfo(name.host, name.port, type=socket.SOCK_DGRAM)
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
