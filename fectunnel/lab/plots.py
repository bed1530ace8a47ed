"""Draws simulation results. matplotlib is an extra, so it is loaded only when it is needed."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fectunnel.lab.simulation.sweep import Point
from fectunnel.units import parse_share

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")
_MARKERS = "osD^Px*"
_DOTS_PER_INCH = 100


def check_plot(path: Path) -> None:
    """Call this before a long run, so that it does not end in an error."""
    if find_spec("matplotlib") is None:
        raise ValueError("plots need matplotlib: run `pip install matplotlib`")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot plot to {path}: the name must end in {', '.join(_FORMATS)}")


def plot_loss(path: Path, title: str, points: Sequence[Point]) -> None:
    figure = _figure(title, width=8)
    axes = figure.subplots()
    _draw_loss(axes, points, with_raw=True)
    axes.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    _save(figure, path)


def plot_loss_and_bursts(
    path: Path, title: str, points: Sequence[Point], bursts: NDArray[np.int64]
) -> None:
    """`bursts` counts the bursts of each length, from 0; its last entry includes longer ones."""
    figure = _figure(title, width=10)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    _draw_loss(left, points, with_raw=False)
    left.legend(fontsize=9)
    right.bar(range(1, len(bursts)), bursts[1:] / max(bursts.sum(), 1), color="0.45")
    right.set_xticks([*range(1, len(bursts) - 2, 2)])
    right.set(xlabel="burst length in slots, at eps = 0", ylabel="share of bursts")
    _save(figure, path)


def _figure(title: str, width: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 4.4), layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _draw_loss(axes: "Axes", points: Sequence[Point], with_raw: bool) -> None:
    places = _place_values(axes, list(dict.fromkeys(point.link.value for point in points)))
    axes.set(xlabel=points[0].link.parameter, yscale="log")
    axes.set_ylabel("loss left, with 95% interval")
    axes.grid(which="major", color="0.9")
    names = dict.fromkeys(point.name for point in points)
    for index, (name, marker) in enumerate(zip(names, cycle(_MARKERS))):
        own = [point for point in points if point.name == name]
        own.sort(key=lambda point: places[point.link.value])
        x = np.array([places[point.link.value] for point in own])
        y = np.array([point.result.residual_loss or np.nan for point in own])
        low, high = np.array([point.result.interval for point in own]).T
        color = f"C{index}"
        axes.errorbar(x, y, (y - low, high - y), color=color, marker=marker, ms=4, label=name)
        # Zero has no place on this scale, so show the bound that it lies below.
        axes.plot(x[np.isnan(y)], high[np.isnan(y)], "v", color=color, fillstyle="none")
        if with_raw and index == 0:
            raw = [point.result.raw_loss or np.nan for point in own]
            axes.plot(x, raw, ".--", color="0.4", label="no repair")


def _place_values(axes: "Axes", values: list[str]) -> dict[str, float]:
    """Numbers go at their value, and anything else, such as a tick, in the order given."""
    with suppress(ValueError):
        places = {value: parse_share(value) for value in values}
        if 0 < 10 * min(places.values()) <= max(places.values()):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xticks([], minor=True)
            axes.set_xticks(_round_numbers(min(places.values()), max(places.values())))
        return places
    axes.set_xticks(range(len(values)), values)
    return {value: index for index, value in enumerate(values)}


def _round_numbers(low: float, high: float) -> list[float]:
    exponents = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1)
    digits = "125" if len(exponents) <= 4 else "1"
    numbers = (float(f"{digit}e{exponent}") for exponent in exponents for digit in digits)
    return [number for number in numbers if low <= number <= high]


def _save(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path, dpi=_DOTS_PER_INCH)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None
