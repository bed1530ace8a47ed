"""What the benchmarks' command lines share."""

import argparse
import json
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.speed.load import BenchError


def duration(text: str) -> float:
    if not 0.05 <= (value := float(text)) <= 3600:
        raise argparse.ArgumentTypeError("must be from 0.05 to 3600")
    return value


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return value


def save(stem: Path, sections: list[str], figures: dict) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.md").write_text("\n\n".join(sections) + "\n")
    Path(f"{stem}.json").write_text(json.dumps(figures, indent=1) + "\n")


def run(main: Callable[[], None]) -> None:
    if sys.platform != "linux":
        sys.exit("the benchmarks need Linux")
    # Leave no daemon behind, however the run is ended.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("interrupted")
