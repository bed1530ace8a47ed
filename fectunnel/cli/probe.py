"""Measure the path to a running `fectunnel recv`: loss each way, bursts, round trip and MTU.

It measures one direction and then the other, each for --duration. Nothing reaches recv's target.
Each model that it prints is a SPEC for --loss, and so is trace:FILE for a saved trace.
The file of --save-delays is for --delays.

example:
  fectunnel probe --to far.example:7000 --key-file key --duration 60s --save path.loss
"""

import json
import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel import limits
from fectunnel.channels import write_trace
from fectunnel.channels.delays import write_round_trips
from fectunnel.channels.periodic import LOST
from fectunnel.cli import _daemon, _quantities
from fectunnel.cli._progress import Progress
from fectunnel.cli._simulation import check_writable
from fectunnel.config import sources
from fectunnel.lab.probing import live
from fectunnel.lab.probing.exchange import SMALLEST_SLOT
from fectunnel.lab.probing.probe import Request
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration

_MAX_PACKETS = 2_000_000
_MAX_RATE = 10_000
_LONGEST = 86_400


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--to", metavar="HOST:PORT", help="where `fectunnel recv` listens")
    add("--config", type=Path, metavar="FILE.toml", help="take --to, --mtu and the key from here")
    for flag, metavar, kind, default, meaning in (
        ("--duration", "TIME", _quantities.duration(0.1, _LONGEST), "10s", "for each direction"),
        ("--rate", "RATE", _quantities.packet_rate(1, _MAX_RATE), "100pps", "packets a second"),
        ("--size", "BYTES", _quantities.size(SMALLEST_SLOT, limits.MAX_MTU), "200", "UDP payload"),
        ("--timeout", "TIME", _quantities.duration(1, 60), "5s", "give up after this much silence"),
    ):
        add(flag, metavar=metavar, type=kind, default=default, help=f"{meaning} ({default})")
    add("--mtu", metavar="BYTES", help="the largest IP packet to try (1500)")
    add("--save", type=Path, metavar="FILE", help="write the losses on the way there as a trace")
    add("--save-reverse", type=Path, metavar="FILE", help="the same for the way back")
    add("--save-delays", type=Path, metavar="FILE", help="write the round trips as a delay trace")
    add("--json", action="store_true", help="print one object")
    _daemon.add_key_arguments(parser)


def run(arguments: Namespace) -> None:
    config, key = sources.load(vars(arguments), os.environ, arguments.config)
    far_end = config.far_end() or config.paths[0].to
    assert far_end is not None
    count = max(round(arguments.duration * arguments.rate), 1)
    if count > _MAX_PACKETS:
        raise ValueError(
            f"that is {count:,} packets each way, and the most is {_MAX_PACKETS:,}: "
            "lower --duration or --rate"
        )
    paths = list(filter(None, (arguments.save, arguments.save_reverse, arguments.save_delays)))
    for path in paths:
        check_writable(path)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError("two of --save, --save-reverse and --save-delays name the same file")
    mtu = config.choices.over(Settings()).mtu
    request = Request(count, arguments.rate, arguments.size, mtu, arguments.timeout)
    with Progress("probe") as progress:
        findings = live.measure(far_end, _daemon.require_key(key), request, progress.update)
    print(json.dumps(findings.as_dict(), indent=2) if arguments.json else findings.as_text())
    for path, direction, what in (
        (arguments.save, findings.forward, f"{request.size}-byte packets to {far_end}"),
        (arguments.save_reverse, findings.reverse, f"answers from {far_end}"),
    ):
        if path:
            comment = f"{what}, one every {format_duration(1 / request.rate)}; 1 is lost"
            write_trace(path, (step == LOST[0] for step in direction.pattern), comment)
    if arguments.save_delays:
        write_round_trips(arguments.save_delays, findings.delays, 1 / request.rate)
