"""The league as one picture: a line for each link, and a pair of panels for each traffic."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.live.results import League, Outcome, best, limit
from benchmarks.live.rows import LINKS, Row
from benchmarks.live.subjects import NO_TUNNEL, OURS

# Marker, colour, and how far below its line each stands, so that equals hide nothing.
_STYLES = {
    NO_TUNNEL: ("X", "0.25", 0.0),
    OURS: ("o", "#0072b2", 0.0),
    "SRT": ("^", "#e69f00", -0.25),
    "RIST": ("v", "#cc79a7", 0.25),
    "UDPspeeder": ("s", "#009e73", 0.12),
}
_LINEAR_BELOW = 0.03  # percent: a logarithmic scale has no place for none


def plot(path: Path, title: str, league: League) -> None:
    links = [link for link in LINKS if any(row.link == link for row in league)]
    traffics = list(dict.fromkeys(row.traffic for row in league))
    size = (2 + 6 * len(traffics), 2 + 0.3 * len(links))
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    panels = figure.subplots(1, 2 * len(traffics), sharey=True, width_ratios=[2, 1] * len(traffics))
    for traffic, missing, added in zip(traffics, panels[::2], panels[1::2], strict=True):
        for line, link in enumerate(links):
            if outcomes := league.get(Row(link, traffic)):
                _draw(missing, added, line, outcomes)
        missing.set_title(f"{traffic}: missing at the deadline", fontsize=10)
        missing.set_xscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.4)
        missing.set_xticks([0, 0.1, 1, 10, 100])
        missing.set_xlim(-_LINEAR_BELOW / 4, 130)
        added.set_title("bytes added", fontsize=10)
        added.set_xlim(0, 1.05 * added.get_xlim()[1])
    for axes in panels:
        axes.xaxis.set_major_formatter("{x:g}%")
        axes.tick_params(which="minor", bottom=False)
        axes.grid(axis="x", alpha=0.3)
        for line in range(0, len(links), 2):
            axes.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=0)
    names = [f"{link.replace('@', ', ')} ms" if "@" in link else link for link in links]
    panels[0].set_yticks(range(len(links)), names)
    panels[0].set_ylim(len(links) - 0.5, -0.5)
    legend = {mark.get_label(): mark for axes in panels[::2] for mark in axes.lines}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    figure.savefig(path, dpi=100)


def _draw(missing: Axes, added: Axes, line: int, outcomes: list[Outcome]) -> None:
    least = 100 * limit(outcomes) / outcomes[0].sent
    missing.plot(least, line, "k|", markersize=16, label="limit")
    for name, (marker, colour, offset) in _STYLES.items():
        if outcome := best(outcomes, name):
            style = {"marker": marker, "color": colour, "linestyle": "", "label": name}
            style |= {"markersize": 9, "zorder": 1.9} if name == OURS else {"markersize": 6}
            missing.plot(outcome.missing_percent, line + offset, **style)
            if name != NO_TUNNEL:
                added.plot(outcome.added_percent, line + offset, **style)
