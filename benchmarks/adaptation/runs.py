"""What is measured. Each public function is one job for a worker process, and returns rows."""

from dataclasses import replace
from functools import partial
from random import Random
from typing import Any, NamedTuple

from benchmarks.adaptation import rivals, rule
from benchmarks.adaptation.rivals import SPACING, Best, Losses
from fectunnel.channels.periodic import LOST
from fectunnel.codes.parameters import Code
from fectunnel.lab.trials import Link, Outcome, Trial, parse_traffic
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority

Row = dict[str, Any]

TRAFFIC = {
    "video": "video:rate=2Mbit,fps=30",
    "steady": f"steady:rate={1 / SPACING:g}pps,size={rivals.SIZE}",
    "voice": "steady:rate=50pps,size=172",
}
FRESH_SECONDS = 45.0
_LATEST_TIMER, _STALL = 0.008, 0.03
# Four later datagrams fit in the deadline, and a fifth slot costs only a filler.
_VOICE_CODES = [
    Code(T, B, N)
    for T in (4, 5)
    for B in range(1, T + 1)
    for N in range(1, B + 1)
    if B + N <= T + 2
]
_SAME_BYTES = 0.05


class Case(NamedTuple):
    name: str
    link: Link
    traffic: str
    seconds: float
    settings: Settings = Settings()
    seed: int = 1
    second_link: Link | None = None
    has_busy_hosts: bool = False

    def scaled(self, scale: float) -> "Case":
        """A recording is played at most once, or until a longer one beside it ends."""
        seconds = max(self.seconds * scale, 1.0)
        lengths = (link.length for link in (self.link, self.second_link) if link and link.length)
        return self._replace(seconds=min(seconds, max(lengths, default=seconds)))

    def run(self) -> Outcome:
        traffic = parse_traffic(TRAFFIC.get(self.traffic, self.traffic))
        more = [(self.second_link, Priority.MAIN)] if self.second_link else []
        trial = Trial(self.settings, self.link, traffic, self.seconds, self.seed, more_links=more)
        if self.has_busy_hosts:
            play_on_busy_hosts(trial, self.seconds, self.seed)
        return trial.finish()


def tunnel(case: Case) -> list[Row]:
    return [_row(case, case.run())]


def advised(case: Case) -> list[Row]:
    """Fixed video, the same with `--late drop`, and video that follows the advised rate."""
    dropping = case._replace(settings=Settings(late="drop")).run()
    following = case._replace(traffic="adaptive").run()
    more = {"dropping": dropping.residual_loss, "following": following.residual_loss}
    return [_row(case, case.run()) | more | {"bit_rate": following.bit_rate}]


def busy_hosts(case: Case) -> list[Row]:
    busy = case._replace(has_busy_hosts=True).run()
    return [
        _row(case, case.run()) | {"busy_left": busy.residual_loss, "busy_added": busy.added_share}
    ]


def play_on_busy_hosts(trial: Trial, seconds: float, seed: int) -> None:
    """Every timer is late, and each second one of the two hosts stalls."""
    tunnel, rng = trial.tunnel, Random(f"hosts {seed}")
    machines = tunnel.sender_machine, tunnel.receiver_machine
    for machine in machines:
        machine.timer_delay = partial(rng.uniform, 0, _LATEST_TIMER)
    for second in range(int(seconds)):
        trial.play_until(second + rng.random())
        tunnel.stall(machines[second % 2], _STALL)


def wifi(case: Case) -> list[Row]:
    """One connection over the whole trace, and a fresh one every 45 s. Each is told by halves."""
    steps, whole = case.link.outages.steps, case.run()
    half, parts = whole.datagrams // 2, len(whole.missing_by_part) // 2
    rows = []
    for name, first, missing in (
        ("first half", 0, sum(whole.missing_by_part[:parts])),
        ("second half", half, sum(whole.missing_by_part[parts:])),
    ):
        counts = {"bare_loss": steps[first : first + half].count(LOST), "left": missing}
        counts |= _fresh(case, first, first + half)
        rows.append({"part": name} | {key: count / half for key, count in counts.items()})
    means = {key: (rows[0][key] + rows[1][key]) / 2 for key in counts}
    rows.append({"part": "whole", **means, "added": whole.added_share, "limit": whole.limit})
    return [
        {"link": case.name, **row, "fresh_ratio": _ratio(row["fresh_left"], row["rule_left"])}
        for row in rows
    ]


def beside_other_codes(case: Case) -> list[Row]:
    ours = case.run()
    losses = Losses(case.link.loss, case.seed, ours.datagrams)
    repairs = rivals.repairs_per_source(ours.wire_share)
    block = losses.best(rivals.block_codes(repairs))
    window = losses.best(rivals.window_codes(repairs))
    least = min((best.loss for best in (block, window) if best), default=0.0)
    others = {"block": _rival(block), "window": _rival(window)}
    return [_row(case, ours) | others | {"ratio": _ratio(ours.residual_loss, least)}]


def paper_beside_window(case: Case) -> list[Row]:
    """The best streaming code within the budget, an ideal window, and the tunnel's own choice."""
    settings = case.settings
    losses = Losses(case.link.loss, case.seed, round(case.seconds / SPACING))
    code = losses.best(rivals.streaming_codes(settings.least_overhead)).code
    fixed = case._replace(settings=replace(settings, code=code)).run()
    window = losses.best(rivals.window_codes(rivals.repairs_per_source(fixed.wire_share)))
    return [
        _row(case, case.run())
        | {
            "fixed": _rival(Best(code, fixed.missing, fixed.residual_loss)),
            "fixed_wire": fixed.wire_share,
            "window": _rival(window),
        }
    ]


def beside_fixed_codes(case: Case) -> list[Row]:
    """The tunnel's own choice for voice, and the best code in the tunnel for no more bytes."""
    ours = case.run()
    fixed = [case._replace(settings=Settings(code=code)).run() for code in _VOICE_CODES]
    within = [each for each in fixed if each.added_share <= ours.added_share + _SAME_BYTES]
    row = _row(case, ours)
    if best := min(within, key=lambda each: (each.missing, each.added_share), default=None):
        row["fixed"] = _rival(Best(best.settings.code, best.missing, best.residual_loss))
        row["fixed_added"] = best.added_share
    return [row]


def _fresh(case: Case, first: int, end: int) -> dict[str, float]:
    """Return counts of datagrams. Bytes are counted in datagrams' worth."""
    counts = dict.fromkeys(("fresh_left", "fresh_repair", "rule_left", "rule_repair"), 0.0)
    length = round(FRESH_SECONDS / SPACING)
    for start in range(first, end, length):
        stop = min(start + length, end)
        link = replace(case.link, start=start * SPACING)
        ours = case._replace(link=link, seconds=(stop - start - 0.5) * SPACING).run()
        tally = rule.follow(link.outages.steps, start, stop, link.round_trip)
        counts["fresh_left"] += ours.missing
        counts["fresh_repair"] += ours.repair_share * ours.datagrams
        counts["rule_left"] += tally.missing
        counts["rule_repair"] += tally.repeated
    return counts


def _row(case: Case, ours: Outcome) -> Row:
    return {
        "link": case.name,
        "round_trip": 2 * case.link.forward.clean_delay,
        "traffic": case.traffic,
        "seconds": case.seconds,
        "overhead": case.settings.least_overhead,
        "datagrams": ours.datagrams,
        "bare_loss": ours.bare_loss,
        "limit": ours.limit,
        "left": ours.residual_loss,
        "missing": ours.missing,
        "interval": ours.interval,
        "repair": ours.repair_share,
        "wire": ours.wire_share,
        "added": ours.added_share,
        "methods": ours.methods,
    }


def _rival(best: Best | None) -> Row | None:
    return best and {"code": str(best.code), "missing": best.missing, "left": best.loss}


def _ratio(ours: float, theirs: float) -> float | None:
    return ours / theirs if theirs else None
