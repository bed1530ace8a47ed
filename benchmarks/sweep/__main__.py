"""Draw situations at random, play each in virtual time, and check the laws of docs/path.md.

It fails if over 1% of them break a law.
"""

import argparse
import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.sweep.laws import Verdict, judge
from benchmarks.sweep.situations import draw

_TOLERATED = 0.01


def _verdicts(seed: int) -> list[Verdict]:
    logging.disable()
    return list(judge(draw(seed)))


def _replay(seed: int) -> bool:
    print(draw(seed))
    verdicts = _verdicts(seed)
    for verdict in verdicts:
        print(f"law {verdict.law} {'holds' if verdict.holds else 'is broken'}: {verdict.figures}")
    return all(verdict.holds for verdict in verdicts)


def _sweep(seeds: range) -> bool:
    judged, broken, failures = Counter[int](), Counter[int](), 0
    with ProcessPoolExecutor() as pool:
        for seed, verdicts in zip(seeds, pool.map(_verdicts, seeds), strict=True):
            judged.update({verdict.law for verdict in verdicts})
            if faults := [verdict for verdict in verdicts if not verdict.holds]:
                failures += 1
                broken.update({fault.law for fault in faults})
                laws = "; ".join(f"law {fault.law}: {fault.figures}" for fault in faults)
                print(f"make sweep SWEEP_ARGS='--replay {seed}'  # {laws}", flush=True)
    for law in sorted(judged):
        print(f"law {law} is broken in {broken[law]} of the {judged[law]} that it applies to")
    print(f"all laws hold in {len(seeds) - failures} of {len(seeds)} situations")
    return failures <= _TOLERATED * len(seeds)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="seed (%(default)s)")
    parser.add_argument("--count", type=int, default=2000, help="of situations (%(default)s)")
    parser.add_argument(
        "--replay", type=int, metavar="SEED", help="describe and play only that one"
    )
    options = parser.parse_args()
    if options.replay is not None:
        return not _replay(options.replay)
    return not _sweep(range(options.first, options.first + options.count))


if __name__ == "__main__":
    sys.exit(main())
