"""Show the trade-off between bytes added and loss left, and the command to run.

The traffic is evenly spaced datagrams of one size. SPEC is a loss model such as iid:5% or
trace:FILE, or one that `fectunnel probe` has fitted to your path. With any link flag besides
--loss, it also tries the advice on the whole link, in virtual time.

example:
  fectunnel plan --loss ge:alpha=0.01,beta=0.5,eps=0.005 --deadline 100ms --rate 50pps --size 172
"""

import json
from argparse import ArgumentParser, Namespace

from fectunnel import limits
from fectunnel.channels.link import Link
from fectunnel.cli import _link, _quantities
from fectunnel.lab.planning import display
from fectunnel.lab.planning.search import Plan, make_plan, overhead_for
from fectunnel.lab.planning.shortlist import Workload
from fectunnel.lab.trials import Outcome, report, steady
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration, format_share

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
        help="find the cheapest setting that leaves at most this, like 0.01%%",
    )
    add("--json", action="store_true", help="print one object")
    _link.add_flags(parser.add_argument_group("the link"), _link.FLAGS)


def run(arguments: Namespace) -> None:
    link = _link.read_link(arguments)
    model = steady.as_loss(link, arguments.rate, arguments.size, arguments.deadline)
    work = Workload(model, arguments.deadline, arguments.rate, arguments.size, arguments.mtu)
    plan = make_plan(work, arguments.target_loss)
    trial = None if _link.given(arguments) == ["loss"] else _try_advice(plan, link)
    if arguments.json:
        tried = {
            "loss": str(link.loss),
            "link": str(link),
            "trial": trial and report.as_dict(trial),
        }
        print(json.dumps(display.as_dict(plan) | tried, indent=2))
    else:
        print(display.as_text(plan) + (f"\n\n{_as_text(trial)}" if trial else ""))


def _try_advice(plan: Plan, link: Link) -> Outcome | None:
    """The table knows only of loss, so it cannot show added bytes filling a queue."""
    if plan.advice is None:
        return None
    settings = Settings(
        plan.advice.deadline, None, overhead_for(plan.advice.outcome), plan.work.mtu
    )
    return steady.try_settings(settings, link, plan.work.rate, plan.work.size)


def _as_text(trial: Outcome) -> str:
    is_worse = trial.interval[0] > trial.bare_loss
    return (
        f"Tried for {format_duration(trial.duration)} on the whole link, "
        f"--overhead {trial.settings.overhead:.0%} adds {trial.added_share:.0%} "
        f"and leaves {format_share(trial.residual_loss)}:\n  {report.baseline(trial)}"
    ) + ("\nThat is worse than no tunnel, so the table does not hold here." if is_worse else "")
