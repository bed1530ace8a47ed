"""Relay any UDP traffic through an emulated link. It needs no root.

Each impairment acts on the way from --listen to --to, and has a --reverse-* twin for replies.
The way back is clean by default, but has the same --delay. SPEC is one of:

  none
  iid:5%
  ge:alpha=1e-4,beta=0.6,eps=0.005
  fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3
  gemodel:p=1%,r=25%,1-h=90%,1-k=0.1%    as in netem
  worst:W=8,B=6,N=2                      the densest loss that (W,B,N) allows
  trace:FILE                             0 arrived, 1 lost; or the output of ping

Add ,tick=10ms to step by the clock rather than per packet.

example:
  fectunnel emulate --listen 127.0.0.1:6000 --to 127.0.0.1:7000 --loss iid:5% --delay 20ms
"""

import secrets
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import uvloop

from fectunnel.channels import parse_loss
from fectunnel.channels.emulation import MAX_HELD_PACKETS
from fectunnel.channels.way import Impairments
from fectunnel.daemons import logs
from fectunnel.lab.emulator import relay
from fectunnel.net.addresses import HostPort
from fectunnel.units import parse_bit_rate, parse_duration, parse_share

_Value = TypeVar("_Value")
_LONGEST_DELAY = 60.0
_EVERY_ADDRESS = ("", "0.0.0.0", "::")
_THIS_HOST = ("localhost", "127.0.0.1", "::1")


def _within(
    parse: Callable[[str], float], low: float, high: float, what: str
) -> Callable[[str], float]:
    def checked(text: str) -> float:
        if not low <= (value := parse(text)) <= high:
            raise ValueError(f"{text!r} is not {what}")
        return value

    return checked


def _integer(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number") from None


def _count(low: int, high: int) -> Callable[[str], float]:
    return _within(_integer, low, high, f"from {low} to {high}")


_time = _within(parse_duration, 0, _LONGEST_DELAY, f"{_LONGEST_DELAY:g}s or less")
_share = _within(parse_share, 0, 1, "from 0% to 100%")
_rate = _within(parse_bit_rate, 1e3, 1e12, "from 1kbit to 1000Gbit")


class _Flag(NamedTuple):
    metavar: str
    parse: Callable[[str], Any]
    help: str
    needs: str | None = None


_IMPAIRMENTS = {
    "loss": _Flag("SPEC", parse_loss, "which packets to lose (none)"),
    "delay": _Flag("TIME", _time, "one-way delay (0ms)"),
    "jitter": _Flag("TIME", _time, "vary the delay by up to this much, which reorders (0ms)"),
    "reorder": _Flag("SHARE", _share, "hold this share back, for others to overtake (0%%)"),
    "reorder_delay": _Flag("TIME", _time, "how long to hold them back (10ms)", needs="reorder"),
    "duplicate": _Flag("SHARE", _share, "send this share twice (0%%)"),
    "mtu": _Flag("BYTES", _count(68, 65_575), "drop larger IP packets (no limit)"),
    "rate": _Flag("RATE", _rate, "bits of IP packets per second, like 2Mbit (no limit)"),
    "queue": _Flag(
        "PACKETS", _count(1, MAX_HELD_PACKETS), "how many may wait for --rate (100)", needs="rate"
    ),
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
    forward = parser.add_argument_group("from --listen to --to")
    reverse = parser.add_argument_group("the way back")
    for name, flag in _IMPAIRMENTS.items():
        forward.add_argument(_spelled(name), metavar=flag.metavar, help=flag.help)
        reverse.add_argument(_spelled(f"reverse_{name}"), metavar=flag.metavar)


def run(arguments: Namespace) -> None:
    def given(name: str, parse: Callable[[str], _Value]) -> _Value | None:
        return None if getattr(arguments, name) is None else _read(arguments, name, parse)

    if arguments.reverse_delay is None:
        arguments.reverse_delay = arguments.delay
    seed = given("seed", _integer)
    setup = relay.Setup(
        listen=_read(arguments, "listen", HostPort.parse),
        to=_read(arguments, "to", HostPort.parse),
        forward=_impairments(arguments, ""),
        reverse=_impairments(arguments, "reverse_"),
        seed=secrets.randbits(32) if seed is None else seed,
        metrics=given("metrics", HostPort.parse),
        max_clients=int(_read(arguments, "max_clients", _count(1, 1 << 15))),
    )
    _check_target(setup.listen, setup.to)
    logs.set_up(arguments.log_format)
    uvloop.run(relay.serve(setup))


def _impairments(arguments: Namespace, prefix: str) -> Impairments:
    values = {
        name: _read(arguments, prefix + name, flag.parse)
        for name, flag in _IMPAIRMENTS.items()
        if getattr(arguments, prefix + name) is not None
    }
    for name in values:
        if (needs := _IMPAIRMENTS[name].needs) and needs not in values:
            raise ValueError(f"{_spelled(prefix + name)} needs {_spelled(prefix + needs)}")
    return Impairments(**values)


def _check_target(listen: HostPort, to: HostPort) -> None:
    if not (to.host and to.port):
        raise ValueError(f"--to: {to} needs both a host and a port, like 127.0.0.1:7000")
    is_same_host = to.host == listen.host or (
        listen.host in _EVERY_ADDRESS and to.host in _THIS_HOST
    )
    if is_same_host and to.port == listen.port:
        raise ValueError("--to is where --listen listens, so datagrams would go round in circles")


def _read(arguments: Namespace, name: str, parse: Callable[[str], _Value]) -> _Value:
    try:
        return parse(getattr(arguments, name))
    except ValueError as error:
        raise ValueError(f"{_spelled(name)}: {error}") from None


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")
