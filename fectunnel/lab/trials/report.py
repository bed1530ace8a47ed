"""The outcomes of trials as text, CSV and JSON."""

import csv
import io
from collections.abc import Sequence
from itertools import islice

from fectunnel.lab.tables import aligned
from fectunnel.lab.trials.meter import START_UP
from fectunnel.lab.trials.trial import Outcome
from fectunnel.protocol.wire import Priority
from fectunnel.units import format_duration, format_share

HIGHEST = f"highest (after {format_duration(START_UP)})"
_MOST_LISTED = 4
_SLIGHT = 0.005  # would be shown as 0%


def as_dict(outcome: Outcome) -> dict[str, object]:
    settings, link = outcome.settings, outcome.link
    return {
        "code": _name(outcome),
        "traffic": outcome.traffic,
        "loss": str(link.loss),
        "reverse_loss": str(link.reverse_loss),
        "round_trip": link.round_trip,
        "deadline": settings.deadline,
        "overhead": None if settings.code else outcome.overhead,
        "release": settings.release,
        "mtu": settings.mtu,
        "duration": outcome.duration,
        "datagrams": outcome.datagrams,
        "missing": outcome.missing,
        "late": outcome.late,
        "raw_loss": outcome.raw_loss,
        "residual_loss": outcome.residual_loss,
        "residual_low": outcome.interval[0],
        "residual_high": outcome.interval[1],
        "application_bytes": outcome.application_bytes,
        "repair_share": outcome.repair_share,
        "wire_share": outcome.wire_share,
        "highest_average": outcome.highest_average,
        "highest_settled": outcome.highest_settled,
        "codes": _codes(outcome),
        "link": str(link),
        "bare_loss": outcome.bare_loss,
        "limit": outcome.limit,
        "added_share": outcome.added_share,
        "resend": settings.resends,
        "methods": outcome.methods,
        "paths": [
            {
                "link": str(path.link),
                "backup": path.priority is Priority.BACKUP,
                "standby": path.priority is Priority.STANDBY,
                "share": path.share,
            }
            for path in outcome.paths
        ],
        "late_mode": settings.late,
        "dropped": outcome.dropped,
        "bit_rate": outcome.bit_rate,
    }


def as_csv(outcomes: Sequence[Outcome]) -> str:
    rows = [
        as_dict(outcome)
        | {"codes": _cell(_codes(outcome)), "methods": _cell(outcome.methods)}
        | {"paths": _cell({str(n): path.share for n, path in enumerate(outcome.paths)})}
        for outcome in outcomes
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_text(outcomes: Sequence[Outcome]) -> str:
    """For trials that differ only in their code."""
    first = outcomes[0]
    lines = [
        f"{first.traffic} for {format_duration(first.duration)}: {first.datagrams:,} datagrams",
        f"{first.link}, deadline {format_duration(first.settings.deadline)}",
        *(
            f"{path.priority.name.lower() if path.priority else 'and'}: {path.link}"
            for path in first.paths[1:]
        ),
        baseline(first),
        "",
    ]
    rows = [
        ["code", "loss before", "loss after", "95% interval", "repair", HIGHEST, "wire", "added"],
        *(_row(outcome) for outcome in outcomes),
    ]
    lines += [aligned(rows), ""]
    for outcome in outcomes:
        settings, used = outcome.settings, f"repaired by {methods_used(outcome)}"
        if len(outcome.paths) > 1:
            shares = ", ".join(format_share(path.share) for path in outcome.paths)
            used += f"; bytes by path: {shares}"
        if settings.late == "drop":
            used += f"; {outcome.dropped:,} dropped as they would be late"
        if outcome.follows_advice:
            used += f"; {outcome.datagrams:,} datagrams at {outcome.bit_rate / 1e6:.3g} Mbit/s"
        if settings.code:
            lines.append(f"{settings.code} {used}")
            continue
        lines.append(f"auto, with an overhead of {settings.describe_budget()}, {used}")
        if any(outcome.codes):
            lines.append(f"  its codes: {_listed(_codes(outcome))}")
    return "\n".join(lines)


def baseline(outcome: Outcome) -> str:
    where = " on the best path" if len(outcome.paths) > 1 else ""
    return (
        f"with no tunnel{where} {format_share(outcome.bare_loss)} miss the deadline; "
        f"the limit, which any tunnel must lose, is {format_share(outcome.limit)}"
    )


def methods_used(outcome: Outcome) -> str:
    return _listed({name: share for name, share in outcome.methods.items() if share >= _SLIGHT})


def highest(outcome: Outcome) -> str:
    overall, settled = format_share(outcome.highest_average), outcome.highest_settled
    return overall if settled is None else f"{overall} ({format_share(settled)})"


def _row(outcome: Outcome) -> list[str]:
    return [
        _name(outcome),
        format_share(outcome.raw_loss),
        format_share(outcome.residual_loss),
        " to ".join(map(format_share, outcome.interval)),
        format_share(outcome.repair_share),
        highest(outcome),
        format_share(outcome.wire_share),
        format_share(outcome.added_share),
    ]


def _listed(shares: dict[str, float]) -> str:
    shown = [f"{name} ({share:.0%})" for name, share in islice(shares.items(), _MOST_LISTED)]
    more = len(shares) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def _cell(shares: dict[str, float]) -> str:
    return " ".join(f"{name}={share:.4g}" for name, share in shares.items())


def _name(outcome: Outcome) -> str:
    return str(outcome.settings.code or "auto")


def _codes(outcome: Outcome) -> dict[str, float]:
    return {str(code or "none"): share for code, share in outcome.codes.items()}
