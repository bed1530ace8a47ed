"""Regenerate the paper's Table II and its two figures, at its sizes and in its field, GF(997).

The paper is "Optimal Streaming Codes for Channels with Burst and Arbitrary Erasures", by Fong
et al. This takes a minute or two and needs matplotlib.

example:
  fectunnel reproduce --out results
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel.cli._progress import Progress
from fectunnel.cli._simulation import check_writable, seed, write

_FULL_SIZES = 10**8, 3000
_QUICK_SIZES = 10**6, 100


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, default="reproduced", help="write here (reproduced)")
    add("--quick", action="store_true", help="1e6 slots and 100 samples, not 1e8 and 3000")
    add("--seed", type=seed, default=0, help="the same seed gives the same result (default: 0)")


def run(arguments: Namespace) -> None:
    # These need numpy, which --help and completion must do without.
    from fectunnel.lab import plots
    from fectunnel.lab.simulation.sweep import as_csv

    out: Path = arguments.out
    slots, samples = _QUICK_SIZES if arguments.quick else _FULL_SIZES
    plots.check_plot(out / "figure.png")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the directory {out}: {error.strerror or error}") from None
    check_writable(out / "table2.md")
    from fectunnel.lab import paper  # galois takes seconds to load

    with Progress("Table II") as progress:
        table = paper.success_table(samples, arguments.seed, progress.update)
    write(out / "table2.md", table)
    print(f"Table II from {samples} samples, with the paper's values in brackets:\n\n{table}")
    print(f"Wrote {out / 'table2.md'}", flush=True)
    for experiment in paper.EXPERIMENTS:
        with Progress(experiment.name) as progress:
            points = experiment.loss(slots, arguments.seed, progress.update)
        bursts = experiment.bursts(slots, arguments.seed)
        plot, values, lengths = (
            out / f"{experiment.name}{ending}" for ending in (".png", ".csv", "-bursts.csv")
        )
        title = f"{experiment.title}; GF({paper.FIELD}), {slots:,} slots a point"
        plots.plot_loss_and_bursts(plot, title, points, bursts)
        write(values, as_csv(points))
        rows = (f"{length},{count}\n" for length, count in enumerate(bursts) if length)
        write(lengths, "length,bursts\n" + "".join(rows))
        print(f"Wrote {plot}, {values} and {lengths}", flush=True)
