"""Measure CPU per datagram, delay and memory on loopback, and their ratios within the run.

Set UDPSPEEDER to the path of a speederv2 binary to measure it too. The rows named "release" are
release 0.2.0, built from git history.

Each subject is two real processes. A generator in C sends into one, and checks every byte that
leaves the other. Saturated is a closed loop with 1,024 datagrams in flight, so no CPU goes to what
a full socket drops. CPU is user and system time for each datagram delivered, and delay runs from
the generator's send call to the kernel's timestamp. The sender injects any loss, at random.
"""

import argparse
import os
from contextlib import ExitStack
from dataclasses import asdict, replace
from fnmatch import fnmatch
from pathlib import Path

from benchmarks.speed import codec, command, release, report
from benchmarks.speed.measure import Rounds, measure
from benchmarks.speed.parts import HIGH_RATE, SENDERS_RATE, Case, Part, parts
from benchmarks.speed.tunnel import Tunnel

_NAMES = [*parts(), "codec"]


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_NAMES, default=_NAMES, metavar="PART", help=", ".join(_NAMES))
    add("--subjects", nargs="+", default=["*"], metavar="NAME", help="rows, like 'fectunnel*'")
    add("--seconds", type=command.duration, default=1.0, help="for most measurements (%(default)s)")
    add("--warm-up", type=command.duration, help="seconds before each (0.3, or 1 if it adapts)")
    add("--rounds", type=command.count, default=3, help="measurements of each row (%(default)s)")
    add(
        "--high-rate",
        type=command.count,
        default=HIGH_RATE,
        help="datagrams a second, for repair and paths (%(default)s)",
    )
    add("--senders-rate", type=command.count, default=SENDERS_RATE, help="in all (%(default)s)")
    add("--output", type=Path, default="build/bench", help="gains .md and .json (%(default)s)")
    options = parser.parse_args()
    options.parts = parts(options.high_rate, options.senders_rate)
    chosen = [part for name, part in options.parts.items() if name in options.only]
    if "codec" not in options.only and not any(_chosen(part, options) for part in chosen):
        parser.error("--subjects matches no row of these parts")
    return options


def _chosen(part: Part, options: argparse.Namespace) -> list[Case]:
    return [
        case
        for case in part.cases
        if any(fnmatch(case.subject.name, pattern) for pattern in options.subjects)
    ]


def _alternate(cases: list[Case], options: argparse.Namespace) -> Rounds:
    """All subjects stay up, and take turns, so that a slow spell of the machine hits each."""
    rounds: Rounds = {case.subject.name: [] for case in cases}
    with ExitStack() as cleanup:
        tunnels = [Tunnel(cleanup, case.subject, case.traffic) for case in cases]
        for tunnel in tunnels:
            tunnel.start()
        for tunnel in tunnels:
            tunnel.wait_until_it_carries()
        for _ in range(options.rounds):
            for tunnel in tunnels:
                warm_up = options.warm_up or tunnel.traffic.warm_up
                seconds = options.seconds * tunnel.traffic.seconds
                traffic = replace(tunnel.traffic, seconds=seconds, warm_up=warm_up)
                rounds[tunnel.subject.name].append(measure(tunnel, traffic))
                tunnel.recover()
            tunnels.reverse()
    return rounds


def _run_codec(options: argparse.Namespace, record: dict) -> str:
    runs = [codec.measure_codec(options.seconds) for _ in range(options.rounds)]
    rounds = record["parts"]["codec"] = {row: [run[row] for run in runs] for row in runs[0]}
    return f"### {codec.TITLE}\n\n{report.part_table(codec.COLUMNS, rounds, {})}"


def _run_part(name: str, options: argparse.Namespace, record: dict) -> str:
    """Add its figures to `record`, and return its section."""
    part = options.parts[name]
    cases = [Case(release.prepare(case.subject), case.traffic) for case in _chosen(part, options)]
    missing = {case.subject.name: case.subject.missing for case in cases if case.subject.missing}
    rounds = _alternate([case for case in cases if not case.subject.missing], options)
    outcomes = [outcome for each in part.comparisons if (outcome := each.outcome(rounds))]
    record["parts"][name] = rounds
    record["comparisons"][name] = [asdict(outcome) for outcome in outcomes]
    record["missing"] |= missing
    section = f"### {part.title}\n\n{report.part_table(part.columns, rounds, missing)}"
    return f"{section}\n\n{report.comparisons_table(outcomes)}" if outcomes else section


def main() -> None:
    options = _parse_options()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # compiling takes memory, which is measured
    hardware = report.hardware()
    sections = [f"{hardware}. Median (range) of {options.rounds} runs of {options.seconds:g} s."]
    print(sections[0], end="\n\n", flush=True)
    record = {"hardware": hardware, "seconds": options.seconds}
    record |= {"parts": {}, "comparisons": {}, "missing": {}}
    for name in options.only:
        is_codec = name == "codec"
        sections.append(
            _run_codec(options, record) if is_codec else _run_part(name, options, record)
        )
        print(sections[-1], end="\n\n", flush=True)
        command.save(options.output, sections, record)  # a later part may fail


if __name__ == "__main__":
    command.run(main)
