"""Measure CPU per datagram, delay and rate on loopback, and compare them with the targets.

Set UDPSPEEDER to the path of a speederv2 binary, and install srt-tools, to measure the peers.
"""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path

from benchmarks.speed import codec, command, report
from benchmarks.speed.parts import PARTS, Case, Part
from benchmarks.speed.targets import Rounds
from benchmarks.speed.tunnel import Tunnel

_NAMES = [*PARTS, "codec"]


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_NAMES, default=_NAMES, metavar="PART", help=", ".join(_NAMES))
    command.add_subjects_option(parser)
    add("--seconds", type=command.duration, default=1.0, help="for a measurement (%(default)s)")
    add("--rounds", type=command.count, default=3, help="measurements of each row (%(default)s)")
    add("--output", type=Path, default="build/bench", help="gains .md and .json (%(default)s)")
    return parser.parse_args()


def _alternate(part: Part, cases: list[Case], options: argparse.Namespace) -> Rounds:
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
                figures = part.measure(tunnel, replace(tunnel.traffic, seconds=options.seconds))
                rounds[tunnel.subject.name].append(figures)
                tunnel.recover()
            tunnels.reverse()
    return rounds


def _run_part(name: str, options: argparse.Namespace) -> tuple[str, Rounds, dict[str, str]]:
    """Return its section, its figures and its missing subjects."""
    if name == "codec":
        runs = [codec.measure_codec(options.seconds) for _ in range(options.rounds)]
        rounds = {row: [run[row] for run in runs] for row in runs[0]}
        return f"### {codec.TITLE}\n\n{report.part_table(codec.COLUMNS, rounds, {})}", rounds, {}
    part = PARTS[name]
    cases = [
        case
        for case in part.cases
        if any(fnmatch(case.subject.name, pattern) for pattern in options.subjects)
    ]
    missing = {case.subject.name: case.subject.missing for case in cases if case.subject.missing}
    rounds = _alternate(part, [case for case in cases if not case.subject.missing], options)
    table = report.part_table(part.columns, rounds, missing)
    return f"### {part.title}\n\n{table}", rounds, missing


def main() -> None:
    options = _parse_options()
    hardware = report.hardware()
    sections = [f"{hardware}. Median (range) of {options.rounds} runs of {options.seconds:g} s."]
    print(sections[0], end="\n\n", flush=True)
    results: dict[str, Rounds] = {}
    record = {"hardware": hardware, "seconds": options.seconds, "parts": results, "missing": {}}
    for name in options.only:
        section, results[name], missing = _run_part(name, options)
        print(section, end="\n\n", flush=True)
        sections.append(section)
        record["missing"] |= missing
        record["targets"] = report.judge(results)
        targets = f"### Targets\n\n{report.targets_table(record['targets'])}"
        command.save(options.output, [*sections, targets], record)  # a later part may fail
    print(targets)


if __name__ == "__main__":
    command.run(main)
