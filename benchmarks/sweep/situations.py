"""What a seed stands for: links, traffic, settings, and a trouble that comes partway."""

from dataclasses import dataclass, fields, replace
from math import exp, log
from random import Random

from fectunnel.protocol.settings import Settings

HEADERS = 60  # IP, UDP and the tunnel's own, on each datagram
SLOWEST_LINK = 32e3  # bits a second: a trickle's share would be slower than any real link
RECOVERY = 10.0
JUDGED = 5.0  # seconds at the end of a run, in which it must have settled or recovered
_CALM_RUN = 15.0
_TROUBLE_STARTS = 3.0


class _Terse:
    def __str__(self) -> str:
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return " ".join(
            f"{field.name}={value:.3g}" if isinstance(value, float) else f"{field.name}={value}"
            for field, value in values
            if value != field.default
        )


@dataclass(frozen=True)
class Link(_Terse):
    """Both directions are alike, but for `lossy_ways`. Times are in seconds."""

    round_trip: float
    capacity: float  # times the traffic, with its headers
    queue: float
    counts_packets: bool = False  # the queue holds so many packets of the traffic's usual size
    is_policed: bool = False  # `queue` is then the depth of the bucket, and nothing waits
    loss: float = 0.0
    outage: float = 0.0  # the mean length of one
    outage_interval: float = 0.0
    lossy_ways: str = "both"
    jitter: float = 0.0  # either side of the delay
    jitter_reorders: bool = False
    stragglers: float = 0.0  # the share that is held back
    straggler_delay: float = 0.0
    duplicates: float = 0.0
    rival: float = 0.0  # the period in which someone else fills the queue, as TCP does


@dataclass(frozen=True)
class Traffic(_Terse):
    kind: str  # steady, mixed, random or video
    rate: float  # datagrams a second
    size: int  # on average
    ways: str  # out, back or both

    @property
    def bit_rate(self) -> float:
        return self.rate * (self.size + HEADERS) * 8


@dataclass(frozen=True)
class Trouble:
    kind: str
    start: float
    end: float
    link: Link  # what the first link is meanwhile


@dataclass(frozen=True)
class Situation:
    seed: int
    settings: Settings
    traffic: Traffic
    links: tuple[Link, ...]
    trouble: Trouble | None

    @property
    def duration(self) -> float:
        return self.trouble.end + RECOVERY + JUDGED if self.trouble else _CALM_RUN

    @property
    def all_links(self) -> tuple[Link, ...]:
        return (*self.links, self.trouble.link) if self.trouble else self.links

    def __str__(self) -> str:
        lines = [
            f"deadline={self.settings.deadline:.3g} release={self.settings.release}",
            f"traffic: {self.traffic}",
            *(f"link: {link}" for link in self.links),
        ]
        if trouble := self.trouble:
            changed = f": {trouble.link}" if trouble.link != self.links[0] else ""
            lines.append(f"{trouble.kind} from {trouble.start:g} to {trouble.end:.1f} s{changed}")
        return "\n".join(lines)


def draw(seed: int) -> Situation:
    rng = Random(f"situation {seed}")
    deadline = 0.1 if rng.random() < 0.3 else round(_spread(rng, 0.02, 5), 3)
    release = rng.choice(["ordered", "ordered", "immediate", "paced"])
    is_lossless = rng.random() < 0.25
    count = rng.choices([1, 2, 3, 4], [14, 4, 1, 1])[0]
    links = tuple(_link(rng, is_lossless) for _ in range(count))
    trouble = _trouble(rng, links[0]) if rng.random() < 0.5 else None
    return Situation(seed, Settings(deadline, release=release), _traffic(rng), links, trouble)


def _spread(rng: Random, low: float, high: float) -> float:
    """Draw so that each doubling is as likely as any other."""
    return exp(rng.uniform(log(low), log(high)))


def _traffic(rng: Random) -> Traffic:
    kind = rng.choice(["steady", "steady", "mixed", "random", "video"])
    # The highest rates take long to play, so they come less often.
    low, high = rng.choices([(1, 20), (20, 400), (400, 5000)], [3, 16, 1])[0]
    rate, size = _spread(rng, low, high), round(_spread(rng, 60, 1400))
    if kind == "video":
        rate, size = max(rate, 60.0), 1200
    return Traffic(kind, rate, size, rng.choice(["out", "out", "out", "back", "both"]))


def _link(rng: Random, is_lossless: bool) -> Link:
    # Most harm is done near a link's capacity, and on a round trip that the deadline feels.
    capacity = _spread(rng, *rng.choice([(0.5, 100), (0.8, 2.5)]))
    round_trip = _spread(rng, *rng.choice([(0.001, 0.8), (0.03, 0.8)]))
    link = Link(round_trip, capacity, _spread(rng, 0.01, 3))
    if rng.random() < 0.15:
        link = replace(link, is_policed=True)
    elif rng.random() < 0.3:
        link = replace(link, counts_packets=True)
    if rng.random() < 0.3:
        jitter = min(_spread(rng, 0.001, 0.03), link.round_trip / 2)
        link = replace(link, jitter=jitter, jitter_reorders=rng.random() < 0.5)
    if rng.random() < 0.1:
        delay = _spread(rng, 0.005, 0.5)
        link = replace(link, stragglers=_spread(rng, 0.0005, 0.02), straggler_delay=delay)
    if rng.random() < 0.1:
        link = replace(link, duplicates=_spread(rng, 0.001, 0.05))
    if is_lossless:
        return link
    if rng.random() < 0.7:
        link = replace(link, loss=_spread(rng, 0.002, 0.2))
    if rng.random() < 0.4:
        outage = _spread(rng, 0.01, 0.3)
        link = replace(link, outage=outage, outage_interval=outage * _spread(rng, 10, 100))
    if rng.random() < 0.08 and not link.is_policed:
        link = replace(link, rival=_spread(rng, 1, 10))
    return replace(link, lossy_ways=rng.choice(["both", "both", "out", "back"]))


def _trouble(rng: Random, link: Link) -> Trouble:
    narrow = min(link.capacity / 2, _spread(rng, 0.5, 1.5))
    links = {
        "narrowing": replace(link, capacity=max(narrow, 0.5)),
        "policing": replace(link, capacity=max(narrow, 0.5), is_policed=True, rival=0.0),
        "crowding": replace(link, rival=_spread(rng, 1, 10), is_policed=False),
        "detour": replace(link, round_trip=min(link.round_trip + _spread(rng, 0.02, 0.5), 0.8)),
        "loss": replace(link, loss=_spread(rng, 0.05, 0.5)),
        "death": replace(link, loss=1.0, lossy_ways="both"),
        "roaming": link,
        "idling": link,
        "stalls": link,
    }
    kind = rng.choice(list(links))
    length = _spread(rng, 1, 20 if kind == "idling" else 8)
    return Trouble(kind, _TROUBLE_STARTS, _TROUBLE_STARTS + length, links[kind])
