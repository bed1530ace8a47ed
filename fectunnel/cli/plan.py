"""Show the trade-off between bytes added and loss left, and the command to run.

It tries the defaults, other budgets and deadlines, and fixed codes, in virtual time. The traffic is
evenly spaced datagrams of one size. SPEC is a loss model such as iid:5% or trace:FILE, or one that
`fectunnel probe` has fitted to your path. Give the round trip: it decides whether resending helps.

example:
  fectunnel plan --loss ge:alpha=0.01,beta=0.5,eps=0.005 --round-trip 40ms --rate 50pps --size 172
"""

import json
from argparse import ArgumentParser, Namespace

from fectunnel import limits
from fectunnel.cli import _link, _quantities
from fectunnel.cli._progress import Progress
from fectunnel.cli._simulation import silence_simulated_daemons

_LOWEST_TARGET = 1e-6  # a few seconds of simulation say nothing of rarer loss


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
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
        help="find a setting that leaves at most this, like 0.01%%",
    )
    add("--json", action="store_true", help="print one object")
    _link.add_flags(parser.add_argument_group("the link"), _link.FLAGS)


def run(arguments: Namespace) -> None:
    # These need numpy, which --help and completion must do without.
    from fectunnel.lab.planning import display
    from fectunnel.lab.planning.advice import advise
    from fectunnel.lab.planning.search import make_plan
    from fectunnel.lab.planning.shortlist import Workload
    from fectunnel.lab.trials import steady

    link = _link.read_link(arguments)
    model = steady.as_loss(link, arguments.rate, arguments.size, arguments.deadline)
    work = Workload(model, arguments.deadline, arguments.rate, arguments.size, arguments.mtu)
    silence_simulated_daemons()
    plan = make_plan(work, arguments.target_loss)
    with Progress("plan") as progress:
        verdict = advise(plan, link, progress.update)
    if arguments.json:
        print(json.dumps(display.as_dict(plan, verdict), indent=2))
    else:
        print(display.as_text(plan, verdict))
