"""Work out how much loss is left on a link, with a 95% confidence interval.

With --traffic or --pcap, or without --code, it runs the whole tunnel in virtual time.
With only --code, it runs the codes alone on equal slots, which is far faster.

traffic (join several with +):
  steady:rate=100pps,size=300
  voice:rate=50pps,size=172            with silences
  video:rate=2Mbit,fps=30,size=1200    frames and key frames
  adaptive:rate=20Mbit,fps=30,size=1200    video at the advised rate, up to that one
  game:rate=20pps,size=100             sparse and jittered

codes:
  auto             the tunnel's own choice
  T,B,N            a streaming code, as the daemons use it; 50,25,2x4 has four lanes
codes that only run alone:
  ms:T,B           Martinian-Sundberg, for bursts only
  mds:T,N          an MDS code along diagonals
  midas:T,B,N      MiDAS-interleaved
  rs:K,R[,SPREAD]  Reed-Solomon: R repair packets after K sources, over SPREAD more slots
  rlc:K,R,WINDOW   random linear: R repair packets for K sources, over the latest WINDOW

examples:
  fectunnel simulate --traffic voice --loss iid:5% --deadline 150ms
  fectunnel simulate --traffic video --outages trace:wifi.loss,tick=10ms --round-trip 40ms
  fectunnel simulate --code 7,6,2 --loss ge:alpha=1e-4,beta=0.6,eps=0.005 --slots 1e8
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel.cli import _link
from fectunnel.cli._link import spelled
from fectunnel.cli._simulation import (
    count,
    positive_number,
    seed,
)
from fectunnel.codes.matrices import DAEMONS_FIELD
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration

# The options of each mode, and their defaults
_TUNNEL = {
    "traffic": "steady",
    "pcap": None,
    "port": None,
    "deadline": format_duration(Settings().deadline),
    "overhead": None,
    "duration": "5min",
    "release": Settings().release,
    "mtu": Settings().mtu,
    "resend": None,
    "late": Settings().late,
    "path": None,
    **dict.fromkeys(name for name in _link.FLAGS | _link.CLEAN_START if name != "loss"),
}
_CODES_ALONE = {
    "slots": 10**7,
    "sweep": None,
    "deadline_slots": None,
    "rate": None,
    "field": DAEMONS_FIELD,
    "plot": None,
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--code", action="append", help="a code; repeat it to compare several (default: auto)")
    add("--seed", type=seed, default=0, help="the same seed gives the same result (default: 0)")
    add("--csv", metavar="FILE", type=Path, help="write a row for each point")
    add("--json", action="store_true", help="print one object, or a list for several points")

    link = parser.add_argument_group("the link (codes alone take only --loss)")
    _link.add_flags(link, _link.FLAGS | _link.CLEAN_START)
    link.add_argument(
        "--path",
        action="append",
        metavar="'FLAG=VALUE ...'",
        help="another link, like 'loss=iid:5%% round-trip=60ms backup'; it can be repeated",
    )

    tunnel = parser.add_argument_group("the whole tunnel")
    add = tunnel.add_mutually_exclusive_group().add_argument
    add("--traffic", metavar="PROFILE", help="what the application sends (default: steady)")
    add("--pcap", metavar="FILE", type=Path, help="replay the UDP sizes and times of a capture")
    add = tunnel.add_argument
    add("--port", type=count, help="the capture's destination port (default: the busiest)")
    for name, metavar, meaning in (
        ("deadline", "TIME", "the most delay that repair may add"),
        ("duration", "TIME", "how much traffic to simulate"),
    ):
        add(spelled(name), metavar=metavar, help=_help(meaning, name))
    budget = Settings().describe_budget().replace("%", "%%")
    add("--overhead", metavar="SHARE", help=f"the cap on repair bytes for auto (default: {budget})")
    add("--late", choices=("deliver", "drop"), help=_help("what would queue too long", "late"))
    add("--release", choices=("ordered", "immediate"), help=_help("order of delivery", "release"))
    add(
        "--resend",
        type=str.lower,
        choices=("on", "off"),
        help="retransmit within the deadline? (default: on, but off with a fixed code)",
    )
    add("--mtu", metavar="BYTES", type=count, help=_help("the largest IP packet", "mtu"))

    add = parser.add_argument_group("codes alone").add_argument
    add("--slots", type=count, help="source slots for each point (default: 1e7)")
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
        help="build T,B,N, ms and mds codes over GF(Q) (default: the daemons' GF(256) matrix)",
    )
    add("--plot", metavar="FILE", type=Path, help="draw a .png, .svg or .pdf; needs matplotlib")


def run(arguments: Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    codes = [code.strip().lower() for code in given.setdefault("code", ["auto"])]
    is_tunnel = "traffic" in given or "pcap" in given or "auto" in codes
    for name in _CODES_ALONE if is_tunnel else _TUNNEL:
        if name in given:
            flag = spelled(name)
            raise ValueError(
                f"{flag} is for codes alone: give --code, but not auto, --traffic or --pcap"
                if is_tunnel
                else f"{flag} is for the whole tunnel: add --traffic or --pcap"
            )
    arguments = Namespace(**{**vars(arguments), **_TUNNEL, **_CODES_ALONE, **given})
    # This needs numpy, which --help and completion must do without.
    from fectunnel.cli._simulate_runs import compare_codes, run_tunnels

    (run_tunnels if is_tunnel else compare_codes)(arguments)


def _help(meaning: str, name: str) -> str:
    return f"{meaning} (default: {_TUNNEL[name]})".replace("%", "%%")
