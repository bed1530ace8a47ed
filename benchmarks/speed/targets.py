"""The targets, and how each follows from the figures."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from benchmarks.speed import parts
from benchmarks.speed.measure import Figures
from benchmarks.speed.parts import FLOOR, OURS, SENDERS, flows_name, senders_name

Rounds = dict[str, list[Figures]]  # by subject

_OVERLOAD = 1.0  # percent lost


@dataclass(frozen=True)
class Target:
    part: str
    measure: str
    values: Callable[[Rounds], list[float]]  # one for each round that has what it takes
    limit: float
    at_least: bool = False

    def is_met(self, values: list[float]) -> bool:
        return median(values) >= self.limit if self.at_least else median(values) <= self.limit


def _pairs(rounds: Rounds, figure: str, name: str, other: str) -> list[tuple[float, float]]:
    pairs = zip(rounds.get(name, ()), rounds.get(other, ()), strict=False)
    return [(a[figure], b[figure]) for a, b in pairs if figure in a and b.get(figure)]


def _ratio(figure: str, name: str, *others: str, worst=max):
    """Of several others, compare with the one that is hardest to beat."""

    def values(rounds: Rounds) -> list[float]:
        ratios = [[a / b for a, b in _pairs(rounds, figure, name, other)] for other in others]
        return worst(filter(None, ratios), key=median, default=[])

    return values


def _ratio_at_one_rate(figure: str, name: str, other: str):
    """Count only rounds in which both kept up: an overload makes batches, which flatter."""

    def values(rounds: Rounds) -> list[float]:
        pairs = zip(rounds.get(name, ()), rounds.get(other, ()), strict=False)
        return [a[figure] / b[figure] for a, b in pairs if max(a["lost"], b["lost"]) < _OVERLOAD]

    return values


def _p99(rounds: Rounds) -> list[float]:
    return [figures["p99"] for figures in rounds.get(OURS.name, ()) if "p99" in figures]


def _kilobytes_per_sender(adaptive: bool):
    names = senders_name(SENDERS, adaptive), senders_name(1, adaptive)
    return lambda rounds: [
        1000 * (many - one) / (SENDERS - 1) for many, one in _pairs(rounds, "far_memory", *names)
    ]


def _targets():
    speeders = [subject.name for subject in parts.UDPSPEEDERS]
    over_speeder = _ratio("cpu", OURS.name, *speeders)
    over_floor = _ratio("cpu", OURS.name, FLOOR.name)
    over_clean = _ratio("cpu", parts.LOSSY.name, OURS.name)
    yield Target("large", "1200 B saturated: CPU / UDPspeeder's", over_speeder, 0.25)
    yield Target("large", "1200 B saturated: CPU / the floor's", over_floor, 2)
    yield Target("small", "172 B saturated: CPU / UDPspeeder's", over_speeder, 0.5)
    yield Target("large", "1200 B at 5% loss: CPU / clean", over_clean, 1.3)
    yield Target("small", "172 B at 5% loss: CPU / clean", over_clean, 1.3)
    rates = _ratio("highest", OURS.name, *speeders, worst=min)
    yield Target("rate", "Highest rate / UDPspeeder's", rates, 3, at_least=True)
    yield Target("paced", "2,000/s: CPU / the floor's", over_floor, 1.6)
    delays = _ratio("median", OURS.name, FLOOR.name)
    yield Target("paced", "2,000/s: median delay / the floor's", delays, 2)
    yield Target("paced", "2,000/s: p99 delay, µs", _p99, 1000)
    for part, load in (("large", "saturated"), ("paced", "2,000/s")):
        for what, subject, fixed in (
            ("Adaptive", parts.ADAPTIVE, OURS),
            ("Adaptive at 5% loss", parts.ADAPTIVE_LOSSY, parts.LOSSY),
            ("Scraped", parts.SCRAPED, OURS),
        ):
            ratio = _ratio("cpu", subject.name, fixed.name)
            yield Target(part, f"{what}, {load}: CPU / a fixed code's", ratio, 1.1)
    flows = _ratio_at_one_rate("cpu", flows_name(1000), flows_name(1))
    yield Target("flows", "1,000 flows: CPU / one flow's", flows, 1.5)
    for adaptive, mode in ((False, "fixed code"), (True, "adaptive")):
        what = f"{SENDERS} senders, {mode}"
        ratio = _ratio_at_one_rate(
            "far", senders_name(SENDERS, adaptive), senders_name(1, adaptive)
        )
        yield Target("senders", f"{what}: `recv`'s CPU / with one", ratio, 1.5)
        yield Target("senders", f"{what}: kB per idle sender", _kilobytes_per_sender(adaptive), 250)


TARGETS = list(_targets())
