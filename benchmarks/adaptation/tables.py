"""A Markdown table for each target."""

from collections.abc import Iterable, Sequence

from benchmarks.adaptation.rivals import Best
from benchmarks.adaptation.runs import WIFI_GOALS, WIFI_OVERHEAD, Contest, Settled
from fectunnel.lab.trials import Outcome
from fectunnel.lab.trials.report import HIGHEST, codes_used, highest
from fectunnel.units import format_bit_rate, format_duration
from fectunnel.units import format_share as share

WIFI_REPAIR = 0.2
MOST_OVER_FIXED = 1.3
CLEAN_REPAIR = 0.12
ENOUGH_LOSSES = 100
TOO_FEW = "too few to tell"


def wifi(contests: Sequence[Contest]) -> str:
    def row(contest: Contest) -> list[str]:
        ours, goal = contest.ours, WIFI_GOALS.get(contest.name, 0)  # only for a whole trace
        is_judged = goal and ours.settings.overhead == WIFI_OVERHEAD
        is_met = ours.residual_loss <= goal and ours.repair_share <= WIFI_REPAIR
        return [
            contest.name,
            format_duration(ours.duration),
            share(ours.settings.overhead),
            *map(share, (ours.raw_loss, ours.residual_loss, ours.repair_share)),
            highest(ours),
            *([share(goal), _verdict(is_met)] if is_judged else ["", ""]),
        ]

    heading = f"Trace|Length|Overhead|Raw loss|Left|Repair|{HIGHEST.capitalize()}|Goal|Met"
    return _table("1. Wi-Fi traces", heading, map(row, contests))


def steady(contests: Sequence[Contest]) -> str:
    def row(contest: Contest) -> list[str]:
        ours, fixed = contest.ours, contest.fixed
        assert fixed is not None
        can_tell = max(fixed.missing, ours.missing / MOST_OVER_FIXED) >= ENOUGH_LOSSES
        return [
            contest.name,
            format_duration(ours.duration),
            share(ours.raw_loss),
            _left(ours),
            share(ours.repair_share),
            codes_used(ours, most=2),
            _best(fixed),
            f"{ours.residual_loss / fixed.loss:.2f}" if fixed.loss else "",
            _verdict(ours.residual_loss <= MOST_OVER_FIXED * fixed.loss) if can_tell else TOO_FEW,
        ]

    heading = "Channel|Length|Raw loss|Left|Repair|Codes used|Best fixed code|Ratio|Met"
    return _table("2. Steady channels", heading, map(row, contests))


def clean(results: Sequence[Settled]) -> str:
    rows = (
        [
            f"`{outcome.traffic}`",
            format_duration(outcome.duration),
            share(outcome.repair_share),
            share(settled),
            codes_used(outcome, most=2),
            _verdict(settled < CLEAN_REPAIR),
        ]
        for outcome, settled in results
    )
    return _table("3. A clean link", "Traffic|Length|Repair|In the last half|Codes used|Met", rows)


def budget(outcomes: Sequence[Outcome]) -> str:
    rows = (
        [
            ours.traffic,
            format_bit_rate(8 * ours.application_bytes / ours.duration),
            f"`{ours.link.loss}`",
            *map(share, (ours.settings.overhead, ours.raw_loss, ours.residual_loss)),
            share(ours.repair_share),
            highest(ours),
            share(ours.wire_share),
            _budget_verdict(ours),
        ]
        for ours in outcomes
    )
    heading = f"Traffic|Rate|Link|Overhead|Raw loss|Left|Repair|{HIGHEST.capitalize()}|Wire|Met"
    return _table("4. The budget on real bytes", heading, rows)


def baselines(contests: Sequence[Contest]) -> str:
    rows = (
        [
            contest.name,
            share(contest.ours.settings.overhead),
            share(contest.ours.wire_share),
            _left(contest.ours),
            _best(contest.block),
            _best(contest.window),
            _winner(contest),
        ]
        for contest in contests
    )
    heading = "Link|Overhead|Wire|fectunnel|Reed-Solomon|Sliding window|Least loss"
    return _table("5. Other codes at the same wire bytes", heading, rows)


def _budget_verdict(ours: Outcome) -> str:
    if ours.highest_settled is None:
        return "too short to tell"
    return _verdict(max(ours.repair_share, ours.highest_settled) <= ours.settings.overhead)


def _winner(contest: Contest) -> str:
    rivals = {"Reed-Solomon": contest.block, "sliding window": contest.window}
    entries = [(contest.ours.residual_loss, contest.ours.missing, "fectunnel")]
    entries += [(best.loss, best.missing, name) for name, best in rivals.items() if best]
    return min(entries)[2] if max(entries)[1] >= ENOUGH_LOSSES else TOO_FEW


def _left(ours: Outcome) -> str:
    return f"{share(ours.residual_loss)} ({ours.missing:,})"


def _best(best: Best | None) -> str:
    return f"{share(best.loss)} ({best.missing:,}) `{best.code}`" if best else "none fits"


def _verdict(is_met: bool) -> str:
    return "yes" if is_met else "**no**"


def _table(title: str, heading: str, rows: Iterable[list[str]]) -> str:
    names = heading.split("|")
    lines = (f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *rows))
    return f"## {title}\n\n" + "\n".join(lines)
