"""The atheris target, which `make fuzz-packets` runs.

python -m tests.fuzz.packets EXTENSION CORPUS [options], where EXTENSION is a build of the
`coding` module with sanitizers and coverage.
"""

import functools
import importlib.util
import itertools
import logging
import sys
from pathlib import Path
from types import SimpleNamespace

import atheris

CODING = "fectunnel._native.coding"
# Coverage of arithmetic would slow every run, and guide the fuzzer to no parser.
UNINSTRUMENTED = [
    "fectunnel.codes.matrices",
    "fectunnel.protocol.adaptation.estimate",
    "fectunnel.protocol.adaptation.options",
    "fectunnel.protocol.adaptation.plan",
    "fectunnel.protocol.adaptation.planner",
    "fectunnel.protocol.handshake.noise",
]


def load_extension(path):
    spec = importlib.util.spec_from_file_location(CODING, path.resolve())
    sys.modules[CODING] = importlib.util.module_from_spec(spec)
    return sys.modules[CODING]


def with_repeated_keys(play):
    """Give each run the same ephemeral keys: making and deriving them is half of its time."""
    from fectunnel.protocol.handshake import noise

    keys = [noise.X25519PrivateKey.generate() for _ in range(256)]
    noise._derive = functools.lru_cache(4_096)(noise._derive)

    def run(data):
        noise.X25519PrivateKey = SimpleNamespace(generate=itertools.cycle(keys).__next__)
        play(data)

    return run


def main():
    extension = load_extension(Path(sys.argv.pop(1)))
    with atheris.instrument_imports(include=["fectunnel"], exclude=UNINSTRUMENTED):
        from fectunnel.protocol.inbound import Inbound
        from tests.fuzz import scenario
    if not issubclass(Inbound, extension.SlotReader):
        sys.exit(f"{extension.__file__} is not the module in use")
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(scenario.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable()
    atheris.Setup(sys.argv, with_repeated_keys(scenario.play))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
