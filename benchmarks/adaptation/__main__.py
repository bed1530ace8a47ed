"""Prints Markdown tables of the adaptive policy against its targets.

1 Wi-Fi traces, 2 steady channels, 3 a clean link, 4 the budget on real bytes, and
5 Reed-Solomon and the sliding-window code on the rows of 1 and 2.
"""

import os
import shutil
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from itertools import product
from pathlib import Path

from benchmarks.adaptation import runs, tables, video
from benchmarks.adaptation.runs import Contest
from fectunnel.cli._simulation import positive_number
from fectunnel.lab.trials import Outcome

WORKERS = 2
_TARGETS = {"1", "2", "3", "4", "5"}
_SHORTEST_RECORDING = 2.0


def main(argv: list[str] | None = None) -> None:
    parser = ArgumentParser(prog="python -m benchmarks.adaptation", description=__doc__)
    add = parser.add_argument
    add("--traces", metavar="DIR", type=Path, help="holds wifi-10.loss, -30, -50 and -70")
    add("--only", metavar="1,2,...", type=_targets, default=_TARGETS, help="the targets to run")
    add("--scale", type=positive_number, default=1.0, help="multiplies the length of every run")
    add("--whole", action="store_true", help="run whole traces at 100%%, not their lossiest parts")
    arguments = parser.parse_args(argv)
    pool = ProcessPoolExecutor(WORKERS)
    try:
        _measure(pool, arguments)
    except ValueError as error:
        parser.error(str(error))
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"{sum(os.times()[:4]):.0f} s of CPU", file=sys.stderr)


def _targets(text: str) -> set[str]:
    if not (targets := set(text.split(","))) <= _TARGETS:
        raise ArgumentTypeError(f"{text!r} is not a list of targets from 1 to 5")
    return targets


def _measure(pool: Executor, arguments: Namespace) -> None:
    only, scale = arguments.only, arguments.scale
    wifi = _start_wifi(pool, arguments) if only & {"1", "5"} else []
    steady = [
        pool.submit(runs.on_channel, spec, by_clock, seconds * scale, "5" in only)
        for (spec, seconds), by_clock in product(runs.STEADY_CHANNELS.items(), (False, True))
        if only & {"2", "5"}
    ]
    clean = [
        pool.submit(runs.on_clean_link, profile, runs.CLEAN_SECONDS * scale)
        for profile in runs.CLEAN_TRAFFIC
        if "3" in only
    ]
    budget = _start_budget(pool, scale) if "4" in only else []
    for target, table, jobs in (
        ("1", tables.wifi, wifi),
        ("2", tables.steady, steady),
        ("3", tables.clean, clean),
        ("4", tables.budget, budget),
        ("5", tables.baselines, wifi + steady),
    ):
        if target in only and jobs:
            print(table([job.result() for job in jobs]), end="\n\n", flush=True)


def _start_wifi(pool: Executor, arguments: Namespace) -> list[Future[Contest]]:
    usual, ample = runs.WIFI_OVERHEAD, runs.AMPLE_OVERHEAD
    # (overhead, whether only on the lossiest part, which is where the cap binds)
    variants = [(ample, False)] if arguments.whole else [(usual, True), (ample, True)]
    jobs = []
    for name in runs.WIFI_GOALS:
        path = arguments.traces and arguments.traces / f"{name}.loss"
        if not (path and path.is_file()):
            print(f"Missing: {name}.loss. Give its directory with `--traces`.\n", flush=True)
            continue
        jobs += [
            pool.submit(runs.on_trace, path, *variant, arguments.scale, "5" in arguments.only)
            for variant in [(usual, False), *variants]
        ]
    return jobs


def _start_budget(pool: Executor, scale: float) -> list[Future[Outcome]]:
    mixes: list[tuple[list[str | video.Recording], float]] = [
        (["voice"], runs.LIGHT_SECONDS),
        (["game"], runs.LIGHT_SECONDS),
    ]
    if shutil.which("ffmpeg"):
        length = max(runs.RECORDED_SECONDS * min(scale, 1), _SHORTEST_RECORDING)
        slow, fast = video.record(2, length), video.record(8, length)
        mixes += [(mix, runs.VIDEO_SECONDS) for mix in ([slow], [fast], ["voice", slow])]
    else:
        print("Missing: ffmpeg, so there are no rows with video.\n", flush=True)
    return [
        pool.submit(runs.within_budget, mix, loss, overhead, seconds * scale)
        for mix, seconds in mixes
        for loss, overhead in product(runs.BUDGET_LINKS, runs.BUDGET_OVERHEADS)
    ]


if __name__ == "__main__":
    main()
