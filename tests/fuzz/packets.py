"""The atheris target. `make fuzz` runs it: python -m tests.fuzz.packets CORPUS [options]."""

import logging
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["fectunnel"], exclude=["fectunnel.protocol.noise"]):
    from tests.fuzz import scenario


def main():
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(scenario.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable()
    atheris.Setup(sys.argv, scenario.play)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
