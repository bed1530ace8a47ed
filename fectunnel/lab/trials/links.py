"""Links in virtual time, and what they do to traffic that has no tunnel."""

from collections.abc import Sequence

from fectunnel.channels.link import Link
from fectunnel.channels.way import Way
from fectunnel.lab.trials.ledger import TOLERANCE
from fectunnel.lab.trials.limit import Limit
from fectunnel.lab.virtual import IP_OVERHEAD, Path, lossy_path

_USUAL_SPACING = 0.01
_REVERSE_SEEDS = 1 << 64


class WeighedPath:
    """One direction, as a path for `VirtualTunnel`. It weighs all the IP packets put on it."""

    def __init__(self, way: Way) -> None:
        self.bytes = 0
        self._arrivals = way.arrivals

    def __call__(self, packet: bytes, now: float) -> list[float]:
        size = len(packet) + IP_OVERHEAD
        self.bytes += size
        return [arrival - now for arrival in self._arrivals(size, now)]


class VirtualLink:
    """`bare` is a second copy of the way out. It meets the same outages, but has its own queue."""

    def __init__(self, link: Link, seed: int, now: float) -> None:
        timeline = link.timeline(seed)
        ticks = [each.tick for each in (*link.models, link.delays) if each and each.tick]
        # Early, so that steady datagrams fall within ticks and not on their edges.
        timeline.begin(now - min([_USUAL_SPACING, *ticks]) / 2)
        self.forward = WeighedPath(Way(link.forward, timeline, f"{seed} forward", seed))
        self.backward = WeighedPath(
            Way(link.reverse, timeline, f"{seed} reverse", seed + _REVERSE_SEEDS)
        )
        self.bare = Way(link.forward, timeline, f"{seed} forward", seed)


def without_loss(link: Link) -> tuple[Path, Path]:
    """Return both ways as they are while the ends connect. Probes then show a fixed capacity."""
    delay = link.forward.clean_delay
    is_fixed = isinstance(link.capacity, float | int) and not link.clean_for
    narrow = Link(round_trip=2 * delay, capacity=link.capacity)
    forward = VirtualLink(narrow, 0, 0.0).forward if is_fixed else lossy_path(delay)
    return forward, lossy_path(delay)


def misses(way: Way, size: int, now: float, due: float) -> bool:
    """Send a datagram with no tunnel, and say whether it is lost or late."""
    arrivals = way.arrivals(size + IP_OVERHEAD, now)
    return not arrivals or min(arrivals) > due


class Baseline:
    """Counts the datagrams that each link misses with no tunnel, and that any tunnel must miss."""

    def __init__(self, links: Sequence[VirtualLink], allowed_delay: float) -> None:
        self.missing = [0] * len(links)
        self._ways = [link.bare for link in links]
        self._allowed_delay = allowed_delay + TOLERANCE
        self._limit = Limit(self._ways, self._allowed_delay)

    @property
    def hopeless(self) -> int:
        return self._limit.missing

    def send(self, sizes: list[int], now: float) -> None:
        due = now + self._allowed_delay
        for number, way in enumerate(self._ways):
            for size in sizes:
                self.missing[number] += misses(way, size, now, due)
        self._limit.send(sizes, now)
