"""The flags and the start-up that `send` and `recv` share."""

import logging
import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel import limits
from fectunnel.cli import USAGE_ERROR
from fectunnel.cli._loop import run_loop
from fectunnel.config import sources
from fectunnel.daemons import logs, service
from fectunnel.daemons.daemon import Daemon

log = logging.getLogger(__name__)


def add_key_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("key (or set FECTUNNEL_KEY)")
    group.add_argument("--key-file", metavar="FILE", help="a file made by `fectunnel keygen`")
    group.add_argument(
        "--insecure", action="store_true", default=None, help="use a published key, for trials"
    )


def add_arguments(parser: ArgumentParser, route_help: str, reverse_help: str) -> None:
    add = parser.add_argument
    add("--route", dest="routes", action="append", metavar="NAME=HOST:PORT", help=route_help)
    add(
        "--reverse-route",
        dest="reverse_routes",
        action="append",
        metavar="NAME=HOST:PORT",
        help=reverse_help,
    )
    add("--config", type=Path, metavar="FILE.toml", help="read settings from this file")
    add_key_arguments(parser)

    add = parser.add_argument_group(
        "protection (recv takes what it is not given from send)"
    ).add_argument
    add("--deadline", metavar="TIME", help="the most latency that a repair may add (100ms)")
    add(
        "--overhead",
        metavar="SHARE",
        help="the most repair bytes to add, over a minute (50%% or 100 kbit/s, whichever is more)",
    )
    add("--code", metavar="T,B,N", help="FEC for a burst of B or any N in T+1 packets (auto)")
    add(
        "--resend",
        metavar="on|off",
        help="retransmit within the deadline? (on, but off with --code)",
    )
    add("--mtu", metavar="BYTES", help="the largest IP packet on the link (1500)")
    add("--release", metavar="MODE", help="ordered, immediate, or paced to remove jitter (ordered)")
    add(
        "--late",
        metavar="deliver|drop",
        help="under congestion, drop what would queue past the deadline? (deliver)",
    )

    add = parser.add_argument_group("operation").add_argument
    add(
        "--metrics",
        metavar="HOST:PORT",
        help="serve a status page, /metrics, /rate, /healthz and /readyz",
    )
    add("--log-format", metavar="text|json", help="how to write log lines (text)")
    add("--status-interval", metavar="TIME", help="time between summary lines (30s)")
    add("--flow-timeout", metavar="TIME", help=f"end idle flows ({limits.FLOW_TIMEOUT:.0f}s)")
    add("--max-flows", metavar="COUNT", help=f"the most flows at once ({limits.MAX_FLOWS})")

    add = parser.add_argument_group("network").add_argument
    add("--dscp", metavar="NAME|NUMBER", help="the priority of all datagrams sent, like EF or 46")
    add("--mark", metavar="NUMBER", help="the firewall mark of the link's packets (Linux)")
    add("--replies", metavar="strict|any|follow", help="who may answer for a target (strict)")
    add("--multicast-interface", metavar="NAME", help="for routes that name a multicast group")
    add("--multicast-ttl", metavar="HOPS", help="for targets that are multicast groups (1)")

    add = parser.add_argument_group("testing").add_argument
    add("--loss", metavar="SPEC", help="drop outgoing packets, like iid:5%% or ge:alpha=...")
    add("--seed", metavar="NUMBER", help="make --loss repeatable")


def load(arguments: Namespace) -> sources.Loaded:
    return sources.load(vars(arguments), os.environ, arguments.config)


def require_key(key: bytes | None) -> bytes:
    if key is None:
        raise ValueError(
            "a key is required: make one with `fectunnel keygen > key`, then give --key-file key "
            "or set FECTUNNEL_KEY; or give --insecure for a trial"
        )
    return key


def run(daemon_type: type[Daemon], arguments: Namespace) -> None:
    config, key = load(arguments)
    logs.set_up(config.log_format)

    async def serve() -> None:
        daemon = daemon_type(config, require_key(key))
        for warning in sources.warnings(config):
            log.warning(warning)
        await service.serve(daemon, lambda: load(arguments))

    try:
        run_loop(serve())
    except ValueError as error:
        if config.log_format != "json":
            raise
        log.error("%s", error)
        raise SystemExit(USAGE_ERROR) from None
