"""One panel for each traffic pattern and round trip."""

from collections import defaultdict
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.live.cells import Outcome
from benchmarks.live.contenders import CONTENDERS, NO_TUNNEL

_MARKERS = "ovsD^P"


def _family(name: str) -> str:
    return name.partition(":")[0]


_FAMILIES = list(dict.fromkeys(_family(each.name) for each in CONTENDERS if each is not NO_TUNNEL))


def plot(path: Path, title: str, outcomes: list[Outcome]) -> None:
    patterns = list(dict.fromkeys(outcome.pattern for outcome in outcomes))
    trips = sorted({outcome.round_trip_ms for outcome in outcomes})
    figure = Figure(figsize=(max(8, 5 * len(trips)), 1 + 3.2 * len(patterns)), layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    grid = figure.subplots(len(patterns), len(trips), squeeze=False, sharex="row", sharey="row")
    for row, pattern in zip(grid, patterns, strict=True):
        for axes, trip in zip(row, trips, strict=True):
            _draw(axes, [o for o in outcomes if (o.pattern, o.round_trip_ms) == (pattern, trip)])
            axes.set_title(f"{pattern}, round trip {trip} ms", fontsize=10)
        row[0].set_ylabel("missing at the deadline, %")
        row[0].set(xlim=(0, None), ylim=(0, None))
    handles, labels = grid[0][0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize=8)
    figure.savefig(path, dpi=100)


def _draw(axes: Axes, outcomes: list[Outcome]) -> None:
    lines = defaultdict(list)
    for outcome in outcomes:
        if outcome.subject == NO_TUNNEL.name:
            axes.axhline(outcome.missing_percent, color="0.4", ls="--", label=NO_TUNNEL.name)
        else:
            lines[_family(outcome.subject)].append((outcome.added_percent, outcome.missing_percent))
    for family, points in lines.items():
        style = _FAMILIES.index(family)
        added, missing = zip(*sorted(points), strict=True)
        marker = _MARKERS[style]
        axes.plot(added, missing, marker=marker, color=f"C{style}", label=family, clip_on=False)
    axes.set_xlabel("wire bytes added, both directions, %")
    axes.grid(alpha=0.3)
