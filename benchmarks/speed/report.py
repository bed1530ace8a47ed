"""Markdown tables of medians with their spread, and the line that names the machine."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from benchmarks.speed.comparisons import Outcome
from benchmarks.speed.measure import Rounds
from fectunnel import _native

# Each figure's heading, and whether its spread is shown.
_COLUMNS = {
    "cpu": ("CPU µs per datagram", True),
    "near": ("near end, µs", False),
    "far": ("far end, µs", True),
    "rate": ("Datagrams/s", True),
    "median": ("Median delay, µs", True),
    "p99": ("p99 delay, µs", True),
    "lost": ("Lost, %", True),
    "missing": ("Lost or late, %", True),
    "busiest": ("Busier end, % of a core", False),
    "far_share": ("Far end, % of a core", True),
    "wrong": ("Wrong or doubled", False),
    "generator": ("Generator, % of a core", False),
    "memory": ("Resident MB, both", False),
    "far_memory": ("Resident MB", False),
    "encode": ("Encode, µs", True),
    "decode": ("Decode, µs", True),
    "repair": ("Decode at 5% loss, µs", True),
    "repaired": ("Repaired, %", False),
}


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}, "
        f"{_native.kernels()[0]} kernel"
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    lines.insert(1, "|---" * len(headings) + "|")
    return "\n".join(lines)


def part_table(columns: Sequence[str], rounds: Rounds, missing: dict[str, str]) -> str:
    rows = [[name, *(_cell(column, runs) for column in columns)] for name, runs in rounds.items()]
    rows += [[name, f"missing: {why}", *[""] * (len(columns) - 1)] for name, why in missing.items()]
    return table(["", *(_COLUMNS[column][0] for column in columns)], rows)


def comparisons_table(outcomes: Iterable[Outcome]) -> str:
    rows = [
        [each.measure, _spread(each.values), f"{each.strained} of {len(each.values)}"]
        for each in outcomes
    ]
    return table(["Within a round", "Measured", "Rounds with over 1% lost or late"], rows)


def _cell(column: str, runs: list[dict[str, float]]) -> str:
    values = [figures[column] for figures in runs if column in figures]
    if column == "wrong":
        return f"{sum(values):,.0f}"
    return _spread(values if _COLUMNS[column][1] or not values else [median(values)])


def _spread(values: list[float]) -> str:
    if not values:
        return "-"
    middle = _number(median(values))
    if len(values) == 1:
        return middle
    return f"{middle} ({_number(min(values))}\N{EN DASH}{_number(max(values))})"


def _number(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"
