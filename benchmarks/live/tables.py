"""The league as Markdown: each peer at its best, and then every setting of every row."""

from benchmarks.live.results import (
    NEAR_POINTS,
    SPENDER,
    League,
    Outcome,
    best,
    best_near_our_bytes,
    limit,
)
from benchmarks.live.subjects import NO_TUNNEL, OURS, PEERS, family
from benchmarks.speed.report import table

_DISTURBED = " \N{DAGGER}"


def summary(league: League) -> str:
    families = (OURS, *PEERS)
    lines = []
    for row, outcomes in league.items():
        bare, any_one = best(outcomes, NO_TUNNEL), outcomes[0]
        lines.append(
            [
                row.name,
                f"{any_one.sent:,}",
                _missing(bare) if bare else "",
                _share(limit(outcomes), any_one.sent),
                *(_score(best(outcomes, name)) for name in families),
                _score(best_near_our_bytes(outcomes)),
                _best_peer(outcomes),
            ]
        )
    thrifty = f"{SPENDER}, at most {NEAR_POINTS} points over our bytes"
    text = table(["Row", "Datagrams", "No tunnel", "Limit", *families, thrifty, "Best peer"], lines)
    if _DISTURBED in text:
        text += f"\n\n{_DISTURBED.strip()} The machine itself made datagrams late in this run."
    return text


def every_setting(league: League) -> list[str]:
    headings = ["Subject", "Missing", "Never came", "Bytes added", "Median delay added", ""]
    return [
        f"### {row.name}\n\n{table(headings, [_line(each, outcomes) for each in outcomes])}"
        for row, outcomes in league.items()
    ]


def _line(outcome: Outcome, row: list[Outcome]) -> list[str]:
    name = family(outcome.subject)
    notes = (
        name in PEERS and outcome is best(row, name) and f"{name}'s best",
        outcome.wrong_or_doubled and f"{outcome.wrong_or_doubled} wrong or doubled",
        outcome.version,
    )
    return [
        outcome.subject,
        _missing(outcome),
        f"{outcome.never_delivered:,}",
        _added(outcome),
        f"{outcome.median_delay_ms:.0f} ms" if outcome.never_delivered < outcome.sent else "",
        ", ".join(filter(None, notes)),
    ]


def _best_peer(outcomes: list[Outcome]) -> str:
    peers = [each for name in PEERS if (each := best(outcomes, name))]
    peers.sort(key=lambda each: (each.missing, each.wire_bytes))
    return f"`{peers[0].subject}`" if peers else ""


def _share(count: int, sent: int) -> str:
    return f"{count:,} ({count / sent:.2%})"


def _missing(outcome: Outcome) -> str:
    return _share(outcome.missing, outcome.sent) + _DISTURBED * outcome.is_disturbed


def _added(outcome: Outcome) -> str:
    return f"{round(outcome.added_percent):+}%"


def _score(outcome: Outcome | None) -> str:
    return f"{_missing(outcome)}, {_added(outcome)}" if outcome else ""
