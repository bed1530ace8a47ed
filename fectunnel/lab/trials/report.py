"""The outcomes of trials as text, CSV and JSON."""

import csv
import io
from collections.abc import Sequence
from itertools import islice

from fectunnel.lab.trials.meter import START_UP
from fectunnel.lab.trials.trial import Outcome
from fectunnel.units import format_duration, format_share

HIGHEST = f"highest (after {format_duration(START_UP)})"
_CODES_SHOWN = 4


def as_dict(outcome: Outcome) -> dict[str, object]:
    settings, link = outcome.settings, outcome.link
    return {
        "code": _name(outcome),
        "traffic": outcome.traffic,
        "loss": str(link.loss),
        "reverse_loss": str(link.reverse_loss),
        "round_trip": link.round_trip,
        "deadline": settings.deadline,
        "overhead": None if settings.code else settings.overhead,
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
    }


def as_csv(outcomes: Sequence[Outcome]) -> str:
    rows = [
        as_dict(outcome)
        | {"codes": " ".join(f"{code}={share:.4g}" for code, share in _codes(outcome).items())}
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
        baseline(first),
        "",
    ]
    rows = [
        ["code", "loss before", "loss after", "95% interval", "repair", HIGHEST, "wire", "added"],
        *(_row(outcome) for outcome in outcomes),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).strip() for row in rows]
    for outcome in outcomes:
        if outcome.settings.code is None:
            cap = format_share(outcome.settings.overhead)
            lines += ["", f"auto, with an overhead of {cap}, used {codes_used(outcome)}"]
    return "\n".join(lines)


def baseline(outcome: Outcome) -> str:
    return (
        f"with no tunnel {format_share(outcome.bare_loss)} miss the deadline; "
        f"the limit, which any tunnel must lose, is {format_share(outcome.limit)}"
    )


def codes_used(outcome: Outcome, most: int = _CODES_SHOWN) -> str:
    codes = _codes(outcome)
    shown = [f"{code} ({share:.0%})" for code, share in islice(codes.items(), most)]
    return ", ".join(shown) + (f" and {len(codes) - most} more" if len(codes) > most else "")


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


def _name(outcome: Outcome) -> str:
    return str(outcome.settings.code or "auto")


def _codes(outcome: Outcome) -> dict[str, float]:
    return {str(code or "none"): share for code, share in outcome.codes.items()}
