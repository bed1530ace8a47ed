"""The league's rows: a named link, or two, and some traffic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from fectunnel.channels import parse_loss
from fectunnel.channels.capacity import read_capacity
from fectunnel.channels.delays import read_delays
from fectunnel.channels.link import Link
from fectunnel.channels.periodic import ARRIVED, LOST

DEADLINE = 0.1  # seconds, beyond the least one-way delay
EXCERPT = 45.0  # seconds
# The profile called voice has silences, and this one has none.
TRAFFIC = {"video": "video", "voice": "steady:rate=50pps,size=172"}

_TEST_LINK = "ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms"
_NEAR_MS, _USUAL_MS, _FAR_MS = (20, 40, 60, 80), 40, 160

# From the folder of traces, if there is one, and a seed.
Maker = Callable[[Path | None, int], Link]


class NoTrace(Exception):
    """A row needs a recording that is not there."""


@dataclass(frozen=True)
class Row:
    link: str
    traffic: str

    @property
    def name(self) -> str:
        return f"{self.link}/{self.traffic}"

    def links(self, traces: Path | None, seed: int) -> list[Link]:
        return [make(traces, seed) for make in LINKS[self.link]]


def _find(traces: Path | None, name: str) -> Path:
    if traces is None:
        raise NoTrace("give --traces")
    if not (traces / name).is_file():
        raise NoTrace(f"there is no {traces / name}")
    return (traces / name).resolve()


@cache
def _recorded_outages(path: Path):
    return parse_loss(f"trace:{path},tick=10ms")


def _test_link(ms: int, traces: Path | None, seed: int) -> Link:
    return Link(round_trip=ms / 1e3, outages=parse_loss(_TEST_LINK))


def _independent(percent: int, ms: int, traces: Path | None, seed: int) -> Link:
    loss = parse_loss(f"iid:{percent}%")
    return Link(loss, ms / 1e3, loss)


def _full(traces: Path | None, seed: int) -> Link:
    return Link(round_trip=_USUAL_MS / 1e3, capacity=2.4e6, queue_time=0.1)


def _excerpt(link: Link, seed: int, tick: float, lost: bytes) -> Link:
    """Seed n is the nth excerpt of the second half that loses at least their mean, with no tunnel.

    The milder ones come next, and then the recording goes on from its end to its beginning.
    """
    size, half = round(EXCERPT / tick), len(lost) // 2
    counts = {at: lost.count(LOST, at, at + size) for at in range(half, len(lost) - size + 1, size)}
    firsts = sorted(counts, key=lambda at: counts[at] * len(counts) < sum(counts.values()))
    first = firsts[seed - 1] if seed <= len(firsts) else (half + (seed - 1) * size) % len(lost)
    return replace(link, start=first * tick)


def _wifi(name: str, ms: int, traces: Path | None, seed: int) -> Link:
    trace = _recorded_outages(_find(traces, f"{name}.loss"))
    return _excerpt(Link(round_trip=ms / 1e3, outages=trace), seed, trace.tick, trace.steps)


def _delays(name: str, traces: Path | None, seed: int) -> Link:
    trace = read_delays(_find(traces, f"{name}.delay"))
    latest = min(trace.delays) + DEADLINE
    lost = b"".join(LOST if delay > latest else ARRIVED for delay in trace.delays)
    return _excerpt(Link(delays=trace), seed, trace.tick, lost)


def _cellular(name: str, traces: Path | None, seed: int) -> Link:
    """These recordings are too short to choose from, so excerpts follow on from the middle."""
    trace = read_capacity(_find(traces, f"{name}.mahimahi"))
    start = (trace.length / 2 + (seed - 1) * EXCERPT) % trace.length
    return Link(round_trip=_USUAL_MS / 1e3, capacity=trace, start=start)


def _half_a_lap_on(make: Maker, traces: Path | None, seed: int) -> Link:
    link = make(traces, seed)
    return replace(link, start=(link.start + link.length / 2) % link.length)


def _at_the_time_of(first: Maker, make: Maker, traces: Path | None, seed: int) -> Link:
    """For two recordings that were made together."""
    return replace(make(traces, seed), start=first(traces, seed).start)


def _named_links() -> dict[str, tuple[Maker, ...]]:
    kinds = {
        "test": _test_link,
        "wifi-30": partial(_wifi, "wifi-30"),
        "wifi-70": partial(_wifi, "wifi-70"),
        "iid-10": partial(_independent, 10),
    }
    single = {f"{name}@{ms}": partial(kinds[name], ms) for name in kinds for ms in _NEAR_MS}
    kinds["iid-5"] = partial(_independent, 5)
    single |= {f"{name}@{_FAR_MS}": partial(make, _FAR_MS) for name, make in kinds.items()}
    single |= {name: partial(_delays, name) for name in ("starlink-up", "starlink-victoria")}
    single |= {name: partial(_cellular, name) for name in ("verizon-lte-up", "nyc-timessquare")}
    single["full"] = _full
    wifi, verizon = single[f"wifi-70@{_USUAL_MS}"], single["verizon-lte-up"]
    atnt, tmobile = partial(_delays, "drive-atnt"), partial(_delays, "drive-tmobile")
    return {name: (make,) for name, make in single.items()} | {
        "wifi+wifi": (wifi, partial(_half_a_lap_on, wifi)),
        "wifi+verizon": (wifi, verizon),
        "verizon+wifi": (verizon, wifi),
        "atnt+tmobile": (atnt, partial(_at_the_time_of, atnt, tmobile)),
    }


LINKS = _named_links()  # @ gives the round trip in ms
LEAGUE = [
    *("test@40", "wifi-30@40", "wifi-70@40", "iid-10@40", "test@80"),
    *("test@160", "wifi-70@160", "iid-10@160"),
    *("starlink-up", "starlink-victoria", "verizon-lte-up", "nyc-timessquare", "full"),
    *("wifi+wifi", "wifi+verizon", "atnt+tmobile"),
]
