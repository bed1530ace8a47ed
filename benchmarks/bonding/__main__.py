"""Measure a stream and a TCP transfer over several links, beside other programs that bond them.

It needs root, iproute2, and for TCP wireguard-go and wireguard-tools. The variables MQVPN,
GLORYTUN, SRTLA_SEND and SRTLA_REC are the paths of the peers' programs. srtla needs srt-tools too.
"""

import argparse
import os
import shutil
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from statistics import fmean

from benchmarks.bonding import rows, subjects
from benchmarks.bonding.loads import Job, Outcome, measure
from benchmarks.bonding.subjects import STREAM, SUBJECTS, TCP
from benchmarks.live.rows import NoTrace
from benchmarks.recipes.programs import machine
from benchmarks.speed import command
from benchmarks.speed.load import BenchError
from tests.support import namespaces

_TITLES = {
    STREAM: "A stream: missing at the deadline, bytes added both ways, and Mbit/s that arrived.",
    TCP: "One CUBIC transfer, in Mbit/s.",
}


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bonding", description=__doc__)
    add, many = parser.add_argument, {"nargs": "+", "metavar": "NAME"}
    add("--rows", **many, default=list(rows.LEAGUE), help=f"or patterns: {', '.join(rows.ROWS)}")
    add(
        "--subjects", **many, default=list(subjects.LEAGUE), help=f"likewise: {', '.join(SUBJECTS)}"
    )
    add("--loads", nargs="+", choices=[STREAM, TCP], default=[STREAM, TCP])
    add("--down", action="store_true", help="TCP alone, from `recv`'s side")
    add("--traces", type=Path, metavar="FOLDER", help="without it, recorded links are skipped")
    add("--seeds", nargs="+", type=command.count, default=[1], help="averaged (1)")
    add("--seconds", type=command.duration, default=30.0, help="of each run (%(default)s)")
    add("--jobs", type=command.count, default=os.cpu_count(), help="runs at once (one a core)")
    add("--output", type=Path, default="build/bonding", help="gains .json and .md")
    options = parser.parse_args()
    for flag, known in ("rows", rows.ROWS), ("subjects", SUBJECTS):
        patterns = getattr(options, flag)
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in known):
                parser.error(f"--{flag}: {pattern!r} is none of {', '.join(known)}")
        setattr(options, flag, [n for n in known if any(fnmatchcase(n, p) for p in patterns)])
    options.loads = [TCP] if options.down else options.loads
    if TCP in options.loads and not (shutil.which("wireguard-go") and shutil.which("wg")):
        parser.error("TCP needs wireguard-go and wireguard-tools")
    if reason := namespaces.unavailable():
        parser.error(reason)
    return options


def _plan(options: argparse.Namespace) -> list[Job]:
    jobs, skipped = [], {}
    for name, load, seed, subject in product(
        options.rows, options.loads, options.seeds, options.subjects
    ):
        row = rows.ROWS[name]
        try:
            links = row.made(options.traces, seed)
        except NoTrace as why:
            skipped[name] = why
            continue
        if SUBJECTS[subject].missing:
            skipped[subject] = SUBJECTS[subject].missing
        elif load in SUBJECTS[subject].loads:
            jobs.append(
                Job(name, links, row.stream, load, subject, seed, options.seconds, options.down)
            )
    for name, why in skipped.items():
        print(f"Skipped {name}: {why}.", file=sys.stderr)
    if not jobs:
        raise BenchError("--rows and --subjects name nothing that can run here")
    return jobs


def _try(job: Job) -> Outcome | str:
    try:
        return measure(job)
    except (BenchError, OSError) as error:
        return f"{job.subject}, {job.load} on {job.row}: {error}"


def _cell(settings: list[list[Outcome]]) -> str:
    """Show the setting that did best, as the mean of its seeds."""
    if not settings:
        return ""
    if settings[0][0].missing is None:
        return f"{max(fmean(each.megabits for each in runs) for runs in settings):.1f}"
    missing, added, megabits = min(
        [fmean(getattr(each, key) for each in runs) for key in ("missing", "added", "megabits")]
        for runs in settings
    )
    return f"{missing:.2%}, {added:+.0%}, {megabits:.1f}"


def _table(done: list[tuple[Job, Outcome]]) -> str:
    cells = defaultdict(lambda: defaultdict(list))
    for job, outcome in done:
        cells[job.row, job.subject.split()[0]][job.subject].append(outcome)
    names, columns = (list(dict.fromkeys(each)) for each in zip(*cells, strict=True))
    lines = [["Links", *columns], ["---"] * (1 + len(columns))]
    lines += [[n, *(_cell(list(cells[n, column].values())) for column in columns)] for n in names]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    options = _parse_options()
    jobs, done, failures = _plan(options), [], []
    with ProcessPoolExecutor(options.jobs) as pool:
        for job, outcome in zip(jobs, pool.map(_try, jobs), strict=True):
            if isinstance(outcome, str):
                failures.append(outcome)
            else:
                done.append((job, outcome))
            print(f"{job.row}, {job.load}, {job.subject}: {outcome}", file=sys.stderr, flush=True)
    sections = []
    for load in options.loads:
        if of_load := [each for each in done if each[0].load == load]:
            sections += [_TITLES[load], _table(of_load)]
    sections.append(machine())
    runs = [job._asdict() | {"links": list(map(str, job.links))} | o._asdict() for job, o in done]
    command.save(options.output, sections, {"runs": runs})
    print(*sections, sep="\n\n")
    if failures:
        raise BenchError("\n".join(["Not measured:", *failures]))


if __name__ == "__main__":
    command.run(main)
