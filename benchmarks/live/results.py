"""What was measured, in a file that later runs add to, and its sums over seeds."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median

from benchmarks.live.rows import LINKS, TRAFFIC, Row
from benchmarks.live.subjects import NO_TUNNEL, OURS, PEERS, family
from benchmarks.speed.load import BenchError

# Its best setting is nearly always its dearest, so it is also judged at a cost like ours.
SPENDER, NEAR_POINTS = "UDPspeeder", 10

_SUMMED = (
    "sent",
    "missing",
    "never_delivered",
    "hopeless",
    "wrong_or_doubled",
    "bare_bytes",
    "wire_bytes",
)


@dataclass(frozen=True)
class Outcome:
    link: str
    traffic: str
    subject: str
    seed: int
    seconds: float
    clean_for: float
    sent: int
    missing: int  # at the deadline
    never_delivered: int
    hopeless: int  # any tunnel must leave at least so many missing
    wrong_or_doubled: int
    bare_bytes: int  # the traffic's own, with IP and UDP headers
    wire_bytes: int  # all that entered the links, in both directions
    median_delay_ms: float  # beyond the least that the links take
    is_disturbed: bool  # by the machine
    version: str  # of fectunnel, if that is the subject
    hardware: str

    @property
    def key(self) -> tuple:
        return self.link, self.traffic, self.subject, self.seed, self.seconds, self.clean_for

    @property
    def missing_percent(self) -> float:
        return 100 * self.missing / self.sent

    @property
    def added_percent(self) -> float:
        return 100 * (self.wire_bytes / self.bare_bytes - 1)


League = dict[Row, list[Outcome]]


def load(path: Path) -> list[Outcome]:
    if not path.exists():
        return []
    try:
        return [Outcome(**each) for each in json.loads(path.read_bytes())["outcomes"]]
    except (ValueError, KeyError, TypeError):
        raise BenchError(f"{path} holds no league: move it, or give another --output") from None


def add(path: Path, outcomes: list[Outcome]) -> None:
    """Each replaces an earlier one of the same row, subject, seed and length."""
    merged = {each.key: asdict(each) for each in (*load(path), *outcomes)}
    lines = ",\n".join(map(json.dumps, merged.values()))
    fresh = path.with_suffix(f".{os.getpid()}")
    fresh.write_text(f'{{"outcomes": [\n{lines}\n]}}\n')
    fresh.replace(path)


def league(outcomes: Iterable[Outcome], seeds: list[int]) -> League:
    """Sum each subject over these seeds. One that lacks any met other outages, and is left out."""
    runs = defaultdict(list)
    for each in sorted(outcomes, key=_place):
        if each.seed in seeds and each.link in LINKS:
            runs[Row(each.link, each.traffic), each.subject].append(each)
    rows = defaultdict(list)
    for (row, _), parts in runs.items():
        if len(parts) == len(seeds):
            rows[row].append(_sum(parts))
    return dict(rows)


def best(outcomes: list[Outcome], of: str) -> Outcome | None:
    """The family's setting that missed least, and then sent least. Ours plays at its defaults."""
    own = [
        each for each in outcomes if (each.subject if of == OURS else family(each.subject)) == of
    ]
    return min(own, key=lambda each: (each.missing, each.wire_bytes), default=None)


def limit(outcomes: list[Outcome]) -> int:
    """Each is a lower bound, and one that an older version saved may be looser."""
    return max(each.hopeless for each in outcomes)


def best_near_our_bytes(outcomes: list[Outcome]) -> Outcome | None:
    ours = best(outcomes, OURS)
    near = [o for o in outcomes if ours and o.added_percent <= ours.added_percent + NEAR_POINTS]
    return best(near, SPENDER)


def finalists(outcomes: list[Outcome]) -> list[str]:
    winners = [*(best(outcomes, peer) for peer in PEERS), best_near_our_bytes(outcomes)]
    return [each.subject for each in winners if each]


def _place(outcome: Outcome) -> tuple:
    def rank(name: str, names: Iterable[str]) -> int:
        return [*names, name].index(name)

    return (
        rank(outcome.traffic, TRAFFIC),
        outcome.traffic,
        rank(outcome.link, LINKS),
        rank(family(outcome.subject), (NO_TUNNEL, OURS, *PEERS)),
        outcome.subject,
    )


def _sum(parts: list[Outcome]) -> Outcome:
    return replace(
        parts[0],
        **{name: sum(getattr(part, name) for part in parts) for name in _SUMMED},
        median_delay_ms=median(part.median_delay_ms for part in parts),
        is_disturbed=any(part.is_disturbed for part in parts),
    )
