"""What every subject of a row is given to carry, and how much of it no tunnel could deliver."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import takewhile
from random import Random

from benchmarks.live.rows import DEADLINE, TRAFFIC
from fectunnel.channels.link import Link
from fectunnel.lab.trials import parse_traffic
from fectunnel.lab.trials.links import Baseline, VirtualLink
from fectunnel.lab.trials.traffic import Frame

IP_HEADERS = 28
NUMBER_SIZE = 4
PROBE = b"\xff" * 100  # its number is no datagram's
# Traffic goes on after the counted time, since some tunnels see a gap only by what follows it.
TAIL = 0.5

_LARGEST = 65_507
_NOISE_OFFSETS = 4093
_NOISE = Random(0).randbytes(_NOISE_OFFSETS + _LARGEST)


@dataclass(frozen=True)
class Script:
    """Times are in seconds, and 0 is when the link turns bad."""

    traffic: str
    seed: int
    clean_for: float
    seconds: float

    @cached_property
    def datagrams(self) -> list[tuple[float, int]]:
        """The time and size of each. They are those of a trial in virtual time with this seed."""
        traffic = parse_traffic(TRAFFIC.get(self.traffic, self.traffic))
        endless = traffic.datagrams(Random(f"traffic {self.seed}"))
        timed = ((time - self.clean_for, max(_fixed(size), NUMBER_SIZE)) for time, size in endless)
        return list(takewhile(lambda each: each[0] < self.seconds + TAIL, timed))

    @cached_property
    def counted(self) -> range:
        return range(*(bisect_left(self.datagrams, (time, 0)) for time in (0, self.seconds)))

    @property
    def largest(self) -> int:
        return max(len(PROBE), *(size for _, size in self.datagrams))

    @property
    def bare_bytes(self) -> int:
        return sum(self.datagrams[number][1] + IP_HEADERS for number in self.counted)

    def payload(self, number: int) -> bytes:
        first, size = number % _NOISE_OFFSETS, self.datagrams[number][1]
        return number.to_bytes(NUMBER_SIZE) + _NOISE[first : first + size - NUMBER_SIZE]

    def hopeless(self, links: list[Link]) -> int:
        ways = [VirtualLink(link, link_seed(self.seed, at), 0.0) for at, link in enumerate(links)]
        baseline = Baseline(ways, least_delay(links) + DEADLINE)
        for number in self.counted:
            time, size = self.datagrams[number]
            baseline.send([size], time)
        return baseline.hopeless


shared_script = cache(Script)


def least_delay(links: list[Link]) -> float:
    return min(link.forward.least_delay for link in links)


def link_seed(seed: int, number: int) -> int:
    return seed + (number << 32)


def _fixed(size: int | Frame) -> int:
    if callable(size):
        raise ValueError("every subject must carry the same traffic, so it cannot be adaptive")
    return size
