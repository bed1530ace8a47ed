"""Measure datagrams missing at the deadline, and bytes added, beside other tunnels.

Real processes run on loopback through `fectunnel emulate`. The peers need srt-tools, rist-tools,
and UDPSPEEDER set to the path of a speederv2. Peers play the first seed at every setting, and the
other seeds at their best. Results are added to the JSON file. A later run measures only what is
missing there, what the machine disturbed, and fectunnel if its source has changed.

Each seed has 3 s of clean link, then 45 s of bad. Runs go side by side, with a control stream that
shows whether the machine itself made datagrams late. On two links, "no tunnel" uses the better one.
Tuned again for each seed, a peer might do better.

An excerpt of loss or delay comes from its recording's second half, and loses at least that half's
mean. A replay of those cannot show added bytes causing more loss. A capacity can, and its excerpts
follow on from the recording's middle.
"""

import argparse
import os
import sys
from collections import defaultdict
from fnmatch import fnmatchcase
from math import ceil
from pathlib import Path

from benchmarks.live import results, tables
from benchmarks.live.cells import Job
from benchmarks.live.rows import DEADLINE, EXCERPT, LEAGUE, LINKS, TRAFFIC, NoTrace, Row
from benchmarks.live.script import shared_script
from benchmarks.live.settings import entrants
from benchmarks.live.subjects import PEERS, family, subject
from benchmarks.live.waves import run_wave, version
from benchmarks.speed import command
from benchmarks.speed.load import BenchError


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    parser.epilog = f"The links, with the round trip in ms after @: {' '.join(LINKS)}"
    add, many = parser.add_argument, {"nargs": "+"}
    add("--links", **many, default=LEAGUE, metavar="NAME", help="or patterns: '*@40' (the league)")
    add("--traffic", **many, default=list(TRAFFIC), metavar="SPEC", help="any (video voice)")
    add("--subjects", **many, default=["*"], metavar="NAME", help="such as 'SRT*' (all)")
    add(
        "--also",
        **many,
        default=[],
        metavar="SUBJECT",
        help="more to measure, such as 'fectunnel --overhead 20%%' or 'SRT latency=60'",
    )
    add("--traces", type=Path, metavar="FOLDER", help="without it, recorded links are skipped")
    add("--seeds", **many, type=command.count, default=[1, 2, 3], help="summed (1 2 3)")
    add("--seconds", type=command.duration, default=EXCERPT, help="of bad link (%(default)s)")
    add("--clean-for", type=command.duration, default=3.0, help="seconds before (%(default)s)")
    add("--jobs", type=command.count, default=12, help="subjects side by side (%(default)s)")
    add("--again", action="store_true", help="measure what is saved again too")
    add("--report", action="store_true", help="measure nothing, and show what is saved")
    add("--output", type=Path, default="build/league", help="gains .json, .md and .png")
    options = parser.parse_args()
    options.seeds = sorted(set(options.seeds))
    for pattern in options.links:
        if not any(fnmatchcase(link, pattern) for link in LINKS):
            parser.error(f"--links: {pattern!r} is none of {' '.join(LINKS)}")
    links = [link for link in LINKS if _matches(link, options.links)]
    options.rows = [Row(link, each) for each in dict.fromkeys(options.traffic) for link in links]
    return options


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _plan(options: argparse.Namespace, seed: int, heats: results.League) -> list[Job]:
    """In the rows of `heats`, a peer plays only at the settings that did best there."""
    jobs, skipped = [], defaultdict(dict)
    for row in options.rows:
        script = shared_script(row.traffic, seed, options.clean_for, options.seconds)
        if not script.counted:
            raise ValueError(f"{row.traffic} sends nothing in that time: raise --seconds")
        try:
            links = row.links(options.traces, seed)
        except NoTrace as why:
            skipped[str(why)][row.link] = None
            continue
        names = entrants(links, row.traffic)
        if row in heats:
            names = [name for name in names if family(name) not in PEERS]
            names += results.finalists(heats[row])
        names = [name for name in names if _matches(name, options.subjects)]
        for each in (subject(name, len(links)) for name in dict.fromkeys(names + options.also)):
            if each.missing:
                skipped[each.missing][each.name.partition(" ")[0]] = None
            else:
                jobs.append(Job(row, links, script, each))
    for why, names in skipped.items():
        _say(f"Skipped {', '.join(names)}: {why}.")
    if not jobs:
        raise ValueError("--links and --subjects name nothing that can run here")
    return jobs


def _comparable(options: argparse.Namespace, saved: Path) -> list[results.Outcome]:
    way = (options.seconds, options.clean_for)
    return [each for each in results.load(saved) if (each.seconds, each.clean_for) == way]


def _still_holds(outcome: results.Outcome) -> bool:
    is_current = outcome.version == version() and not outcome.version.endswith("-dirty")
    return not outcome.is_disturbed and (is_current or not outcome.version)


def _measure(options: argparse.Namespace, seed: int, saved: Path) -> list[str]:
    """Return what failed."""
    outcomes, first = _comparable(options, saved), options.seeds[0]
    try:
        jobs = _plan(options, seed, results.league(outcomes, [first]) if seed != first else {})
    except ValueError as error:
        raise BenchError(str(error)) from None
    done = {each.key for each in outcomes if _still_holds(each) and not options.again}
    jobs = [job for job in jobs if job.key not in done]
    count, failures = ceil(len(jobs) / options.jobs), []
    for number in range(count):
        # Dealt like cards, so that every wave gets its share of heavy traffic.
        wave = run_wave(jobs[number::count])
        results.add(saved, wave.outcomes)
        failures += wave.failures
        _say(f"Seed {seed}, wave {number + 1} of {count}: {wave.conditions}.")
        for failure in wave.failures:
            _say(failure)
    return failures


def _report(options: argparse.Namespace, saved: Path) -> None:
    """Print the rows that were asked for. The files get all that was measured in this way."""
    outcomes = _comparable(options, saved)
    if not (league := results.league(outcomes, options.seeds)):
        raise BenchError(f"{saved} holds nothing for these --seeds, --seconds and --clean-for")
    title = (
        f"{len(options.seeds)} \N{MULTIPLICATION SIGN} {options.seconds:g} s after "
        f"{options.clean_for:g} clean, a {1e3 * DEADLINE:g} ms deadline, each peer at its best"
    )
    hardware = "; ".join(sorted({each.hardware for each in outcomes}))
    heading = f"Missing at the deadline, and bytes added both ways: {title}. {hardware}."
    sections = [heading, tables.summary(league), *tables.every_setting(league)]
    Path(f"{options.output}.md").write_text("\n\n".join(sections) + "\n")
    # Imported here, so that measuring starts sooner.
    from benchmarks.live.plot import plot

    plot(Path(f"{options.output}.png"), title, league)
    asked = {row: league[row] for row in league if row in options.rows}
    print(*tables.every_setting(asked), heading, tables.summary(asked), sep="\n\n")


def main() -> None:
    options = _parse_options()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each daemon compiles its source anew
    saved = Path(f"{options.output}.json")
    saved.parent.mkdir(parents=True, exist_ok=True)
    seeds = [] if options.report else options.seeds
    failures = [failure for seed in seeds for failure in _measure(options, seed, saved)]
    _report(options, saved)
    if failures:
        raise BenchError("\n".join(["Not measured:", *failures]))


if __name__ == "__main__":
    command.run(main)
