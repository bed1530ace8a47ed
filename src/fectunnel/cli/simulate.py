"""Work out how much loss codes leave on a link, with a 95% confidence interval.

codes:
  T,B,N            a streaming code, as the daemons use it; 50,25,2x4 has four lanes
  ms:T,B           Martinian-Sundberg, for bursts only
  mds:T,N          an MDS code along diagonals
  midas:T,B,N      MiDAS-interleaved
  rs:K,R[,SPREAD]  Reed-Solomon: R repair packets after K sources, over SPREAD more slots
  rlc:K,R,WINDOW   random linear: R repair packets for K sources, over the latest WINDOW

example:
  fectunnel simulate --code 7,6,2 --loss ge:alpha=1e-4,beta=0.6,eps=0.005 --slots 1e8
"""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel.cli._progress import Progress
from fectunnel.cli._simulation import check_writable, count, positive_number, seed, write
from fectunnel.lab import plots
from fectunnel.lab.simulation import sweep


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--code", action="append", required=True, help="a code; repeat it to compare several")
    add("--loss", metavar="SPEC", required=True, help="the link's loss model, such as iid:5%%")
    add("--slots", type=count, default=10**7, help="source slots for each point (default: 1e7)")
    add("--sweep", metavar="NAME=A,B,...", help="vary one parameter of the loss model")
    add(
        "--deadline-slots",
        metavar="SLOTS",
        type=count,
        help="the latest that a repair counts (default: the longest T given, else the span)",
    )
    add(
        "--rate",
        type=positive_number,
        help="source slots a second, for a model with tick= (default: one a tick)",
    )
    add(
        "--field",
        metavar="Q",
        type=count,
        default=sweep.DAEMONS_FIELD,
        help="build T,B,N, ms and mds codes over GF(Q) (default: the daemons' GF(256) matrix)",
    )
    add("--seed", type=seed, default=0, help="the same seed gives the same result (default: 0)")
    add("--csv", metavar="FILE", type=Path, help="write a row for each point")
    add("--plot", metavar="FILE", type=Path, help="draw a .png, .svg or .pdf; needs matplotlib")
    add("--json", action="store_true", help="print one object, or a list for several points")


def run(arguments: Namespace) -> None:
    _compare_codes(arguments)


def _compare_codes(arguments: Namespace) -> None:
    links = sweep.swept_links(arguments.loss, arguments.sweep)
    if arguments.rate and links[0].model.tick is None:
        raise ValueError("--rate needs a loss model that steps by the clock: add tick=10ms to it")
    for path in filter(None, (arguments.csv, arguments.plot)):
        check_writable(path)
    if arguments.plot:
        plots.check_plot(arguments.plot)
    simulators = sweep.named_simulators(
        arguments.code, arguments.deadline_slots, arguments.field, arguments.seed
    )
    with Progress("simulate") as progress:
        points = sweep.run_sweep(
            simulators, links, arguments.slots, arguments.seed, arguments.rate, progress.update
        )
    deadline = points[0].simulator.deadline
    title = f"{arguments.loss}, {arguments.slots:,} slots, deadline {deadline} slots"
    if arguments.json:
        objects = [point.as_dict() for point in points]
        print(json.dumps(objects if len(objects) > 1 else objects[0], indent=2))
    else:
        print(f"{title}\n\n{sweep.as_table(points)}")
    if arguments.csv:
        write(arguments.csv, sweep.as_csv(points))
    if arguments.plot:
        plots.plot_loss(arguments.plot, title, points)
