"""Two network namespaces, joined by emulated links that carry any IP packet."""

import fcntl
import multiprocessing
import os
import select
import struct
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from time import monotonic

from benchmarks.live.script import link_seed
from fectunnel.channels.emulation import EmulatedLink
from fectunnel.channels.link import Link
from tests.support.namespaces import Namespace

FAR_HOST = "192.0.2.1"
LEAD = 6.0  # seconds in which a subject starts and connects

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_MTU = 1500


class Network:
    """A link's way out leads from `near` to `far`, or back if `is_down`. Its recordings reach
    their start at `starts_at`, on the monotonic clock."""

    def __init__(
        self, cleanup: ExitStack, links: list[Link], seed: int, starts_at: float, is_down: bool
    ) -> None:
        self.links = links
        self.near, self.far = (cleanup.enter_context(closing(Namespace())) for _ in range(2))
        self.interfaces = [f"link{number}" for number in range(len(links))]
        self.addresses = [f"198.51.100.{4 * number + 2}" for number in range(len(links))]
        self.far.ip(f"address add {FAR_HOST}/32 dev lo")
        ways = []
        for number, link in enumerate(links):
            ends = self._plug(cleanup, number)
            source, sink = reversed(ends) if is_down else ends
            timeline = link.timeline(link_seed(seed, number))
            timeline.begin(starts_at - LEAD)
            timeline.start += link.length - LEAD if link.length else 0.0  # a lap on, less the lead
            ways += [
                (source, EmulatedLink(link.forward, f"{seed} {number} out", timeline), sink),
                (sink, EmulatedLink(link.reverse, f"{seed} {number} back", timeline), source),
            ]
        relay = multiprocessing.get_context("fork").Process(target=_relay, args=[ways])
        relay.start()
        cleanup.callback(relay.join)
        cleanup.callback(relay.kill)

    def bytes_on_links(self) -> list[int]:
        """All that has entered each, both ways."""
        near, far = _bytes_sent(self.near), _bytes_sent(self.far)
        return [near[name] + far[name] for name in self.interfaces]

    def _plug(self, cleanup: ExitStack, number: int) -> list[int]:
        name, address, ends = self.interfaces[number], self.addresses[number], []
        for host in self.near, self.far:
            with host.entered():
                Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("2")
                ends.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            cleanup.callback(os.close, ends[-1])
            request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(ends[-1], _TUNSETIFF, request)
            host.ip(f"link set {name} mtu {_MTU} up")
        self.far.ip(f"route add {address} dev {name} src {FAR_HOST}")
        table = number + 1
        self.near.ip(
            f"address add {address}/32 dev {name}",
            f"route add {FAR_HOST} dev {name} src {address} metric {table}",
            f"route add {FAR_HOST} dev {name} table {table}",
            f"rule add from {address} table {table}",
        )
        return ends


def _bytes_sent(host: Namespace) -> dict[str, int]:
    with host.entered():
        rows = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
    return {row.split()[0].rstrip(":"): int(row.split()[9]) for row in rows}


def _relay(ways: list[tuple[int, EmulatedLink[None], int]]) -> None:
    sources = [source for source, _, _ in ways]
    while True:
        wait = min(link.next_release for _, link, _ in ways) - monotonic()
        ready, _, _ = select.select(sources, [], [], min(max(wait, 0), 1))
        for source, link, sink in ways:
            with suppress(BlockingIOError):
                while source in ready:
                    packet = os.read(source, _MTU)
                    if packet[0] >> 4 == 4:  # IPv6 is only the kernel's own chatter
                        link.take(None, [packet], 0, monotonic())
            for _, packets in link.release(monotonic()):
                for packet in packets:
                    os.write(sink, packet)
