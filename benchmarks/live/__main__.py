"""Measure datagrams missing at the deadline against wire bytes added, through `fectunnel emulate`.

Set UDPSPEEDER to the path of a speederv2 binary, and install srt-tools, to measure the peers.
"""

import argparse
from dataclasses import asdict
from fnmatch import fnmatch
from math import ceil
from pathlib import Path

from benchmarks.live.cells import Link, Outcome, Timing, Wave, run_side_by_side
from benchmarks.live.contenders import CONTENDERS, DEADLINE_MS
from benchmarks.live.plot import plot
from benchmarks.speed import command, report
from benchmarks.speed.subjects import Subject
from fectunnel.channels import parse_loss

_PATTERNS = ["voice", "video"]
_BURSTY = "ge:alpha=0.01,beta=0.3,eps=0.005,tick=10ms"
_LEAD_PER_LINK = 0.25
_TOO_BUSY = 70  # percent


def _loss(spec: str) -> str:
    try:
        parse_loss(spec)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return spec


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    add = parser.add_argument
    add("--loss", type=_loss, default=_BURSTY, help="or trace:FILE,tick=10ms (%(default)s)")
    add("--reverse-loss", type=_loss, default="none", help="for the way back (%(default)s)")
    add("--seed", type=int, default=1, help="for the loss (%(default)s)")
    add("--only", nargs="+", choices=_PATTERNS, default=_PATTERNS, help="traffic patterns")
    add("--round-trips", nargs="+", type=command.count, default=[20, 120], metavar="MS")
    command.add_subjects_option(parser)
    add("--seconds", type=command.duration, default=36.0, help="for each link (%(default)s)")
    add("--at-once", type=command.count, default=16, help="links side by side (%(default)s)")
    add("--warm-up", type=command.duration, default=5.0, help="seconds before (%(default)s)")
    add("--output", type=Path, default="build/bench-loss", help="gains .md, .json and .png")
    options = parser.parse_args()
    options.subjects = [
        each for each in CONTENDERS if any(fnmatch(each.name, glob) for glob in options.subjects)
    ]
    if all(subject.missing for subject in options.subjects):
        parser.error("--subjects names nothing that can run here")
    return options


def _run_waves(
    subjects: list[Subject], patterns: list[str], options: argparse.Namespace
) -> list[Wave]:
    count = min(len(subjects), ceil(len(subjects) * len(patterns) / options.at_once))
    links_in_a_wave = ceil(len(subjects) / count) * len(patterns)
    timing = Timing(2 + _LEAD_PER_LINK * links_in_a_wave, options.warm_up, options.seconds)
    waves = []
    for trip in dict.fromkeys(options.round_trips):
        link = Link(options.loss, options.reverse_loss, options.seed, trip)
        waves += [
            run_side_by_side(subjects[at::count], patterns, link, timing) for at in range(count)
        ]
    return waves


def _conditions(waves: list[Wave]) -> str:
    busiest = max(wave.busy_percent for wave in waves)
    text = f"The machine was up to {busiest:.0f}% busy."
    if busiest > _TOO_BUSY:
        text += " That makes datagrams late: lower --at-once, or use an idle machine."
    if len({wave.late_by for wave in waves}) > 1:
        text += " Some links were slow to start, so not all subjects met the same outages."
    return text


def _section(pattern: str, outcomes: list[Outcome], missing: dict[str, str]) -> str:
    headings = [""]
    for trip in dict.fromkeys(outcome.round_trip_ms for outcome in outcomes):
        headings += [f"{trip} ms: missing", "bytes added", "median delay added"]
    rows: dict[str, list[str]] = {}
    for outcome in outcomes:
        wrong = f", {outcome.wrong_or_doubled} wrong or doubled" * bool(outcome.wrong_or_doubled)
        rows.setdefault(outcome.subject, [outcome.subject]).extend(
            (
                f"{outcome.missing_percent:.2f}%{wrong}",
                f"{round(outcome.added_percent)}%",
                f"{round(outcome.median_delay_ms)} ms" if outcome.missing < outcome.sent else "-",
            )
        )
    for name, why in missing.items():
        rows[name] = [name, f"peer missing: {why}", *[""] * (len(headings) - 2)]
    title = f"{pattern.capitalize()}, {outcomes[0].sent:,} datagrams"
    return f"### {title}\n\n{report.table(headings, rows.values())}"


def main() -> None:
    options = _parse_options()
    missing = {subject.name: subject.missing for subject in options.subjects if subject.missing}
    present = [subject for subject in options.subjects if not subject.missing]
    patterns = list(dict.fromkeys(options.only))
    title = f"{options.loss}, seed {options.seed}, {options.seconds:g} s, deadline {DEADLINE_MS} ms"
    hardware = report.hardware()
    sections = [f"{hardware}. Loss {title}."]
    print(sections[0], end="\n\n", flush=True)
    waves = _run_waves(present, patterns, options)
    sections.append(_conditions(waves))
    order = [subject.name for subject in present]
    outcomes = [outcome for wave in waves for outcome in wave.outcomes]
    outcomes.sort(key=lambda outcome: order.index(outcome.subject))
    for pattern in patterns:
        sections.append(_section(pattern, [o for o in outcomes if o.pattern == pattern], missing))
    print(*sections[1:], sep="\n\n")
    record = {"hardware": hardware, "link": title, "missing": missing}
    command.save(options.output, sections, record | {"cells": list(map(asdict, outcomes))})
    plot(Path(f"{options.output}.png"), title, outcomes)


if __name__ == "__main__":
    command.run(main)
