"""Which runs make up each table."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from benchmarks.adaptation import links, runs
from benchmarks.adaptation.links import Recordings
from benchmarks.adaptation.runs import Case, Row
from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from fectunnel.protocol.settings import USUAL_OVERHEAD, Settings

Jobs = Iterator[tuple[Callable[[Case], list[Row]], Case]]

_MODEL_SECONDS = 600.0
_CLEAN_SECONDS = 120.0
_NEAR, _FAR = 0.04, 0.16
# For the steady stream: ten later datagrams fit in the deadline, and a copy on demand does not.
_STEADY_SETTINGS, _STEADY_ROUND_TRIP = Settings(deadline=0.105), 0.12
_WIFI_LOADS = 10, 30, 50, 70
_PAIRS = (
    ("wifi-70", "itself, shifted"),
    ("wifi-70", "verizon-lte-up"),
    ("verizon-lte-up", "wifi-70"),
    ("drive-atnt", "drive-tmobile"),
)
# Seconds for some hundreds of datagrams to stay lost. The first two would need many hours.
_CHANNELS = {
    "iid:1%": 120,
    "iid:5%": 1200,
    "iid:10%": 1800,
    "ge:alpha=0.01,beta=0.6,eps=0.01": 1800,
    "ge:alpha=0.005,beta=0.25,eps=0.005": 600,
    "ge:alpha=0.02,beta=0.4,eps=0.03": 600,
    "fritchman:alpha=0.005,beta=0.6,eps=0.005,m=3": 600,
}
_PAPER_LINKS = (
    ("worst:W=100,B=5,N=1,tick=10ms", 0.5),
    (links.TEST_OUTAGES, 1.0),
    (links.TEST_OUTAGES, 0.5),
    ("iid:10%", 0.5),
)
_SHORT_BURSTS = (
    "worst:W=50,B=2,N=1,tick=20ms",
    "worst:W=50,B=3,N=1,tick=20ms",
    "ge:alpha=0.02,beta=0.7,eps=0.02,tick=20ms",
)


class Table(NamedTuple):
    jobs: Callable[[Recordings], Jobs]
    columns: list[str]


def _resending(recordings: Recordings) -> Jobs:
    named = links.TEST | recordings.wifi(30, 70) | links.independent("10%") | links.CLEAN
    for name, traffic, round_trip in product(named, ("voice", "video"), (0.02, 0.04, 0.06, 0.08)):
        yield runs.tunnel, _case(name, named[name], round_trip, traffic)


def _hard_links(recordings: Recordings) -> Jobs:
    for name, link in (recordings.cellular() | recordings.starlink() | links.FULL).items():
        yield runs.tunnel, _case(name, link, 0.0 if link.delays else _NEAR, "video")


def _two_links(recordings: Recordings) -> Jobs:
    named = recordings.wifi(70) | recordings.cellular()
    named = {name: replace(link, round_trip=_NEAR) for name, link in named.items()}
    named |= {name: replace(link, round_trip=0.0) for name, link in recordings.drive().items()}
    if wifi := named.get("wifi-70"):
        named["itself, shifted"] = replace(wifi, start=wifi.length / 2)
    for first, second in _PAIRS:
        if first in named and second in named:
            pair = named[first], named[second]
            seconds = max(link.length for link in pair)
            case = Case(f"{first} + {second}", pair[0], "video", seconds, second_link=pair[1])
            yield runs.tunnel, case


def _busy_hosts(recordings: Recordings) -> Jobs:
    named = links.TEST | recordings.wifi(70) | links.independent("10%")
    for name, traffic, round_trip in product(named, ("voice", "video"), (_NEAR, 0.08, _FAR)):
        yield runs.busy_hosts, _case(name, named[name], round_trip, traffic)


def _far(recordings: Recordings) -> Jobs:
    named = links.TEST | links.independent("5%", "10%") | links.CLEAN
    for name, traffic, overhead in product(named, runs.TRAFFIC, (0.2, 0.5)):
        case = _case(name, named[name], _FAR, traffic)
        yield runs.tunnel, case._replace(settings=Settings(overhead=overhead))


def _wifi(recordings: Recordings) -> Jobs:
    for name, link in recordings.wifi(*_WIFI_LOADS).items():
        yield runs.wifi, _steady(name, link, link.length, USUAL_OVERHEAD)


def _other_codes(recordings: Recordings) -> Jobs:
    """Only the way out loses, since the other codes have no way back."""
    for (spec, seconds), tick in product(_CHANNELS.items(), ("", ",tick=10ms")):
        link = Link(parse_loss(spec + tick))
        yield runs.beside_other_codes, _steady(f"`{link.loss}`", link, seconds, 0.5)
    for (name, link), overhead in product(recordings.wifi(*_WIFI_LOADS).items(), (0.35, 1.0)):
        yield runs.beside_other_codes, _steady(name, Link(link.outages), link.length, overhead)


def _paper(recordings: Recordings) -> Jobs:
    for spec, overhead in _PAPER_LINKS:
        case = _steady(f"`{spec}`", Link(parse_loss(spec)), _MODEL_SECONDS, overhead)
        yield runs.paper_beside_window, case


def _thin(recordings: Recordings) -> Jobs:
    named = links.TEST | links.independent("2%", "10%") | recordings.wifi(70)
    named |= {f"`{spec}`": Link(parse_loss(spec)) for spec in _SHORT_BURSTS}
    for name, link in named.items():
        yield runs.beside_fixed_codes, _case(name, link, _FAR, "voice")


def _advice(recordings: Recordings) -> Jobs:
    """The second half of each recording, which nothing was tuned on."""
    named = {
        name: replace(link, round_trip=_NEAR, start=link.length / 2)
        for name, link in recordings.cellular().items()
    }
    for name, link in named.items():
        yield runs.advised, Case(name, link, "video", link.length / 2)
    if len(named) == 2:
        first, second = named.values()
        yield runs.advised, Case("both", first, "video", first.length / 2, second_link=second)


def _case(name: str, link: Link, round_trip: float, traffic: str) -> Case:
    seconds = link.length or (_CLEAN_SECONDS if name in links.CLEAN else _MODEL_SECONDS)
    return Case(name, replace(link, round_trip=round_trip), traffic, seconds)


def _steady(name: str, link: Link, seconds: float, overhead: float) -> Case:
    link = replace(link, round_trip=_STEADY_ROUND_TRIP)
    return Case(name, link, "steady", seconds, replace(_STEADY_SETTINGS, overhead=overhead))


_LOSS = ["bare_loss", "limit", "left", "missing"]
_FRESH = ["fresh_left", "fresh_repair", "rule_left", "rule_repair", "fresh_ratio"]
_BUSY = ["busy_left", "busy_added"]
_OTHERS = ["block", "window", "ratio"]
TABLES = {
    "resending": Table(_resending, ["link", "traffic", "round_trip", *_LOSS, "added", "methods"]),
    "hard-links": Table(_hard_links, ["link", "round_trip", *_LOSS, "added", "methods"]),
    "two-links": Table(_two_links, ["link", *_LOSS, "added"]),
    "busy-hosts": Table(_busy_hosts, ["link", "traffic", "round_trip", "left", "added", *_BUSY]),
    "far": Table(_far, ["link", "traffic", "overhead", *_LOSS, "repair", "added", "methods"]),
    "wifi": Table(_wifi, ["link", "part", "bare_loss", "limit", "left", "added", *_FRESH]),
    "other-codes": Table(
        _other_codes, ["link", "overhead", "wire", "left", "missing", "methods", *_OTHERS]
    ),
    "thin": Table(_thin, ["link", "bare_loss", "left", "added", "methods", "fixed", "fixed_added"]),
    "advice": Table(_advice, ["link", "bare_loss", "left", "dropping", "following", "bit_rate"]),
    "paper": Table(
        _paper, ["link", "bare_loss", "fixed_wire", "fixed", "window", "left", "wire", "methods"]
    ),
}
