"""Relay any UDP traffic through an emulated link. It needs no root.

Most impairments act on the way from --listen to --to, and have a --reverse-* twin for replies.
The way back is clean by default, but has the same --delay. SPEC is one of:

  none
  iid:5%
  ge:alpha=1e-4,beta=0.6,eps=0.005
  fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3
  gemodel:p=1%,r=25%,1-h=90%,1-k=0.1%    as in netem
  worst:W=8,B=6,N=2                      the densest loss that (W,B,N) allows
  trace:FILE                             0 arrived, 1 lost; or the output of ping

Add ,tick=10ms to step by the clock rather than per packet.

examples:
  fectunnel emulate --listen 127.0.0.1:6000 --to 127.0.0.1:7000 --loss iid:5% --delay 20ms
  fectunnel emulate --listen 127.0.0.1:6000 --to 127.0.0.1:7000 --capacity 2.4Mbit --queue 100ms \\
      --outages trace:wifi.loss,tick=10ms --start 50% --clean-for 3s
"""

import secrets
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from fectunnel.channels.link import Link
from fectunnel.channels.way import Impairments
from fectunnel.cli import _link
from fectunnel.cli._link import FLAGS, Flag, read, spelled
from fectunnel.cli._loop import run_loop
from fectunnel.daemons import logs
from fectunnel.lab.emulator import relay, serving
from fectunnel.net.addresses import HostPort

_EVERY_ADDRESS = ("", "0.0.0.0", "::")
_THIS_HOST = ("localhost", "127.0.0.1", "::1")

_EACH_WAY = {
    "loss": FLAGS["loss"],
    "delay": Flag("TIME", _link.delay, "one-way delay (0ms)"),
    "jitter": FLAGS["jitter"],
    "reorder": Flag("SHARE", _link.share, "hold this share back, for others to overtake (0%%)"),
    "reorder_delay": Flag("TIME", _link.delay, "how long to hold them back (10ms)"),
    "duplicate": Flag("SHARE", _link.share, "send this share twice (0%%)"),
    "mtu": Flag("BYTES", _link.count(68, 65_575), "drop larger IP packets (no limit)"),
    "rate": Flag("RATE", _link.bit_rate, "bits of IP packets per second, like 2Mbit (no limit)"),
    "queue": FLAGS["queue"],
    "policer": FLAGS["policer"],
}
_WHOLE_LINK = {
    **{name: FLAGS[name] for name in ("outages", "delays", "capacity", "start")},
    **_link.CLEAN_START,
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", required=True, metavar="HOST:PORT", help="where clients send to")
    add("--to", required=True, metavar="HOST:PORT", help="where their datagrams go")
    add("--seed", metavar="NUMBER", help="repeat an earlier run's random choices")
    add("--metrics", metavar="HOST:PORT", help="serve /metrics, /healthz and /readyz")
    add(
        "--max-clients",
        default=str(relay.MAX_CLIENTS),
        metavar="COUNT",
        help="the most clients at once (%(default)s)",
    )
    add("--log-format", choices=("text", "json"), default="text", help="for log lines (text)")
    _link.add_flags(parser.add_argument_group("from --listen to --to"), _EACH_WAY)
    reverse = parser.add_argument_group("the way back")
    for name, flag in _EACH_WAY.items():
        reverse.add_argument(spelled(f"reverse_{name}"), metavar=flag.metavar)
    _link.add_flags(parser.add_argument_group("the whole link"), _WHOLE_LINK)


def run(arguments: Namespace) -> None:
    seed = (
        secrets.randbits(32) if arguments.seed is None else read(arguments, "seed", _link.integer)
    )
    link, forward, reverse = _read_link(arguments)
    setup = relay.Setup(
        listen=read(arguments, "listen", HostPort.parse),
        to=read(arguments, "to", HostPort.parse),
        forward=forward,
        reverse=reverse,
        seed=seed,
        metrics=None if arguments.metrics is None else read(arguments, "metrics", HostPort.parse),
        max_clients=int(read(arguments, "max_clients", _link.count(1, 1 << 15))),
        timeline=link.timeline(seed),
    )
    _check_target(setup.listen, setup.to)
    logs.set_up(arguments.log_format)
    run_loop(serving.serve(setup))


def _read_link(arguments: Namespace) -> tuple[Link, Impairments, Impairments]:
    """Also returns its two directions, with the impairments that only the emulator has."""
    if arguments.rate is not None and arguments.capacity is not None:
        raise ValueError("--rate and --capacity both limit the way out: give one of them")
    forward, reverse = _one_way(arguments, ""), _one_way(arguments, "reverse_")
    names = forward.keys() & {"loss", "queue", "queue_time", "queue_bytes"}
    shared = {name: forward[name] for name in names}
    if "loss" in reverse:
        shared["reverse_loss"] = reverse["loss"]
    link = _link.link_of(shared | _link.read_flags(arguments, _WHOLE_LINK))
    reverse["delay"] = reverse.get("delay", forward.get("delay", 0.0)) + link.reverse.delay
    return link, replace(link.forward, **forward), Impairments(**reverse)


def _one_way(arguments: Namespace, prefix: str) -> dict[str, Any]:
    limits = ["rate"] if prefix else ["rate", "capacity"]
    for name, needs in (("reorder_delay", ["reorder"]), ("queue", limits)):
        if _link.given(arguments, [name], prefix) and not _link.given(arguments, needs, prefix):
            needed = " or ".join(spelled(prefix + each) for each in needs)
            why = _link.why_no_queue(arguments, prefix) if name == "queue" else ""
            raise ValueError(f"{spelled(prefix + name)} needs {needed}{why}")
    return _link.read_flags(arguments, _EACH_WAY, prefix)


def _check_target(listen: HostPort, to: HostPort) -> None:
    if not (to.host and to.port):
        raise ValueError(f"--to: {to} needs both a host and a port, like 127.0.0.1:7000")
    is_same_host = to.host == listen.host or (
        listen.host in _EVERY_ADDRESS and to.host in _THIS_HOST
    )
    if is_same_host and to.port == listen.port:
        raise ValueError("--to is where --listen listens, so datagrams would go round in circles")
