"""Show the trade-off between bytes added and loss left, and the command to run.

The traffic is evenly spaced datagrams of one size. SPEC is a loss model such as iid:5% or
trace:FILE, or one that `fectunnel probe` has fitted to your path.

example:
  fectunnel plan --loss ge:alpha=0.01,beta=0.5,eps=0.005 --deadline 100ms --rate 50pps --size 172
"""

import json
from argparse import ArgumentParser, Namespace

from fectunnel import limits
from fectunnel.channels import parse_loss
from fectunnel.cli import _quantities
from fectunnel.lab.planning import display
from fectunnel.lab.planning.search import make_plan
from fectunnel.lab.planning.shortlist import Workload

_LOWEST_TARGET = 1e-6  # a few seconds of simulation say nothing of rarer loss


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--loss", metavar="SPEC", required=True, help="the link's loss model")
    add(
        "--deadline",
        metavar="TIME",
        type=_quantities.duration(limits.MIN_DEADLINE, limits.MAX_DEADLINE),
        default="100ms",
        help="the longest that a repair may take (%(default)s)",
    )
    add(
        "--rate",
        type=_quantities.packet_rate(0.1, 1e6),
        required=True,
        help="the application's datagrams a second, like 50pps",
    )
    add(
        "--size",
        metavar="BYTES",
        type=_quantities.size(0, limits.MAX_DATAGRAM),
        required=True,
        help="the size of each",
    )
    add(
        "--mtu",
        metavar="BYTES",
        type=_quantities.size(limits.MIN_MTU, limits.MAX_MTU),
        default="1500",
        help="the largest IP packet on the link (%(default)s)",
    )
    add(
        "--target-loss",
        metavar="SHARE",
        type=_quantities.share(_LOWEST_TARGET, 1),
        help="find the cheapest setting that leaves at most this, like 0.01%%",
    )
    add("--json", action="store_true", help="print one object")


def run(arguments: Namespace) -> None:
    model = parse_loss(arguments.loss)
    work = Workload(model, arguments.deadline, arguments.rate, arguments.size, arguments.mtu)
    plan = make_plan(work, arguments.target_loss)
    print(json.dumps(display.as_dict(plan), indent=2) if arguments.json else display.as_text(plan))
