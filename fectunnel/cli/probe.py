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
from fectunnel.lab.probing.findings import Findings
from fectunnel.lab.probing.probe import Request
from fectunnel.net.addresses import HostPort
from fectunnel.net.path_specs import PathSpec
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration

_MAX_PACKETS = 2_000_000
_MAX_RATE = 10_000
_LONGEST = 86_400


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--to", metavar="HOST:PORT", help="where `fectunnel recv` listens")
    add(
        "--path",
        dest="paths",
        action="append",
        metavar="KEY=VALUE,...",
        help="as for send; several are measured one after another",
    )
    add("--config", type=Path, metavar="FILE.toml", help="read the addresses, mtu and key")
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
    usual_end, specs = config.far_end(), config.paths or (PathSpec(),)
    count = max(round(arguments.duration * arguments.rate), 1)
    if count > _MAX_PACKETS:
        raise ValueError(
            f"that is {count:,} packets each way, and the most is {_MAX_PACKETS:,}: "
            "lower --duration or --rate"
        )
    files = [file for spec in specs for file in _files(arguments, spec) if file]
    for file in files:
        check_writable(file)
    if len(set(map(os.path.realpath, files))) < len(files):
        raise ValueError("two of --save, --save-reverse and --save-delays name the same file")
    mtu, key = config.choices.over(Settings()).mtu, _daemon.require_key(key)
    request = Request(count, arguments.rate, arguments.size, mtu, arguments.timeout)
    found: dict[str, Findings] = {}
    failures = []
    for spec in specs:
        far_end = spec.to or usual_end
        assert far_end is not None
        try:
            with Progress(f"probe {spec.name}".strip()) as progress:
                found[spec.name] = live.measure(far_end, spec, key, request, progress.update)
        except ValueError as error:
            failures.append(f"path {spec.name}: {error}" if spec.name else str(error))
        else:
            _save(found[spec.name], _files(arguments, spec), far_end, request)
    if found:
        print(_as_json(found) if arguments.json else _as_text(found))
    if failures:
        raise ValueError("\n".join(failures))


def _files(arguments: Namespace, spec: PathSpec) -> list[Path | None]:
    """Each path has its own, with its name before the suffix."""
    files: list[Path | None] = [arguments.save, arguments.save_reverse, arguments.save_delays]
    if not spec.name:
        return files
    return [file and file.parent / f"{file.stem}.{spec.name}{file.suffix}" for file in files]


def _as_json(found: dict[str, Findings]) -> str:
    objects = {name: findings.as_dict() for name, findings in found.items()}
    return json.dumps(objects.get("") or {"paths": objects}, indent=2)


def _as_text(found: dict[str, Findings]) -> str:
    return "\n\n".join(
        (f"path {name}\n" if name else "") + findings.as_text() for name, findings in found.items()
    )


def _save(
    findings: Findings, files: list[Path | None], far_end: HostPort, request: Request
) -> None:
    forward, reverse, delays = files
    for file, direction, what in (
        (forward, findings.forward, f"{request.size}-byte packets to {far_end}"),
        (reverse, findings.reverse, f"answers from {far_end}"),
    ):
        if file:
            comment = f"{what}, one every {format_duration(1 / request.rate)}; 1 is lost"
            write_trace(file, (step == LOST[0] for step in direction.pattern), comment)
    if delays:
        write_round_trips(delays, findings.delays, 1 / request.rate)
