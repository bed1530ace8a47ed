"""Rows as a Markdown table."""

from benchmarks.adaptation.runs import Row
from fectunnel.units import format_duration, format_share

_SLIGHT = 0.05  # ways of repair that were used less are only in the JSON


def _methods(shares: dict[str, float]) -> str:
    return ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= _SLIGHT)


def _rival(best: Row) -> str:
    return f"{format_share(best['left'])} ({best['missing']:,}) `{best['code']}`"


_COLUMNS = {
    "link": ("Link", str),
    "traffic": ("Traffic", str),
    "part": ("Part", str),
    "round_trip": ("Round trip", format_duration),
    "overhead": ("Overhead", format_share),
    "bare_loss": ("No tunnel", format_share),
    "limit": ("Limit", format_share),
    "left": ("Left", format_share),
    "missing": ("Missing", "{:,}".format),
    "repair": ("Repair", format_share),
    "wire": ("Wire", format_share),
    "added": ("All bytes added", format_share),
    "busy_left": ("Busy: left", format_share),
    "busy_added": ("Busy: added", format_share),
    "methods": ("Repair by", _methods),
    "fresh_left": ("Fresh: left", format_share),
    "fresh_repair": ("Fresh: repair", format_share),
    "rule_left": ("Rule: left", format_share),
    "rule_repair": ("Rule: repeated", format_share),
    "fresh_ratio": ("Fresh / rule", "{:.2f}".format),
    "block": ("Reed-Solomon", _rival),
    "window": ("Fixed window", _rival),
    "ratio": ("Left / the better", "{:.2f}".format),
    "fixed": ("Streaming code", _rival),
    "fixed_added": ("The code's bytes added", format_share),
    "dropping": ("`--late drop`", format_share),
    "following": ("Following the advice", format_share),
    "bit_rate": ("At Mbit/s", lambda rate: f"{rate / 1e6:.2f}"),
    "fixed_wire": ("The code's wire", format_share),
}


def table(title: str, columns: list[str], rows: list[Row]) -> str:
    cells = [[_COLUMNS[key][0] for key in columns], ["---"] * len(columns)]
    cells += [
        ["" if row.get(key) is None else _COLUMNS[key][1](row[key]) for key in columns]
        for row in rows
    ]
    return f"## {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in cells)
