"""What is measured: each part is one table, and each case a row of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks.speed.load import Traffic
from benchmarks.speed.measure import Figures, cost, cost_and_memory, highest_rate
from benchmarks.speed.subjects import CODE, Subject, fectunnel, floor, many_senders, srt, udpspeeder
from benchmarks.speed.tunnel import Tunnel

SENDERS = 200

_SETTLING = 2.0  # for adaptive mode to choose its code
_FIXED = ("--code", CODE)
_LOSSY = ("--loss", "iid:5%", "--seed", "1")
_SRT = {"tsbpdmode": "false", "tlpktdrop": "false", "maxbw": 10**10}

OURS = fectunnel("fectunnel", *_FIXED)
LOSSY = fectunnel("fectunnel, 5% loss", *_FIXED, *_LOSSY)
SCRAPED = fectunnel("fectunnel, scraped", *_FIXED, scraped=True)
ADAPTIVE = fectunnel("fectunnel, adaptive")
ADAPTIVE_LOSSY = fectunnel("fectunnel, adaptive, 5% loss", *_LOSSY)
FLOOR = floor()
UDPSPEEDERS = tuple(
    udpspeeder(f"UDPspeeder mode {mode}", "--mode", mode, "-f", "20:10", "--timeout", "20")
    for mode in "01"
)
SRTS = (srt("SRT", **_SRT), srt("SRT with FEC", **_SRT, packetfilter="fec,cols:4,rows:4"))


@dataclass(frozen=True)
class Case:
    subject: Subject
    traffic: Traffic


@dataclass(frozen=True)
class Part:
    title: str
    cases: list[Case]
    columns: tuple[str, ...]
    measure: Callable[[Tunnel, Traffic], Figures] = cost


def _cases(traffic: Traffic, *subjects: Subject) -> list[Case]:
    settling = replace(traffic, warm_up=_SETTLING)
    return [
        Case(subject, settling if subject in (ADAPTIVE, ADAPTIVE_LOSSY) else traffic)
        for subject in subjects
    ]


def _flows(count: int) -> Case:
    traffic = Traffic("paced", rate=5000, flows=count, warm_up=0.3 + count / 5000)
    return Case(fectunnel(flows_name(count), *_FIXED), traffic)


def _senders(count: int, adaptive: bool) -> Case:
    subject = many_senders(senders_name(count, adaptive), count, *(() if adaptive else _FIXED))
    return Case(subject, Traffic("paced", rate=1000, warm_up=_SETTLING if adaptive else 0.5))


def flows_name(count: int) -> str:
    return f"fectunnel, {count:,} flow{'s' * (count > 1)}"


def senders_name(count: int, adaptive: bool = False) -> str:
    return f"fectunnel, {count} sender{'s' * (count > 1)}{', adaptive' * adaptive}"


_SATURATED = ("cpu", "near", "far", "rate", "lost", "wrong", "generator")
_VARIANTS = (LOSSY, SCRAPED, ADAPTIVE, ADAPTIVE_LOSSY)
_OTHERS = (FLOOR, *UDPSPEEDERS, *SRTS)

PARTS = {
    "large": Part(
        "1200-byte datagrams, saturated", _cases(Traffic(), OURS, *_VARIANTS, *_OTHERS), _SATURATED
    ),
    "small": Part(
        "172-byte datagrams, saturated",
        _cases(Traffic(size=172), OURS, LOSSY, *_OTHERS),
        _SATURATED,
    ),
    "paced": Part(
        "2,000 datagrams of 1200 bytes a second",
        _cases(Traffic("paced"), OURS, *_VARIANTS, *_OTHERS),
        ("cpu", "near", "far", "median", "p99", "lost", "wrong"),
    ),
    "rate": Part(
        "Highest rate with under 0.1% lost or late, 1200 bytes",
        _cases(Traffic(), OURS, *_OTHERS),
        ("highest",),
        highest_rate,
    ),
    "large-batch": Part(
        "1200-byte datagrams, saturated, without GSO and GRO",
        _cases(Traffic(offload=False), OURS, FLOOR, *UDPSPEEDERS),
        _SATURATED,
    ),
    "small-batch": Part(
        "172-byte datagrams, saturated, without GSO and GRO",
        _cases(Traffic(size=172, offload=False), OURS, FLOOR, *UDPSPEEDERS),
        _SATURATED,
    ),
    "flows": Part(
        "Many flows, 5,000 datagrams of 1200 bytes a second in all",
        [_flows(count) for count in (1, 1000, 10_000)],
        ("cpu", "near", "far", "lost", "memory"),
        cost_and_memory,
    ),
    "senders": Part(
        "Many senders on one `recv`, 1,000 datagrams of 1200 bytes a second in all",
        [_senders(count, adaptive) for adaptive in (False, True) for count in (1, SENDERS)],
        ("far", "rate", "lost", "far_memory"),
        cost_and_memory,
    ),
}
