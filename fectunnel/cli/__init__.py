"""The `fectunnel` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import difflib
import gc
import importlib
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from fectunnel import __version__
from fectunnel.protocol.handshake.keys import redact

USAGE_ERROR = 2
_LEFT_OUT_OF_SLIM = ("numpy", "galois", "numba", "llvmlite")
_NEED_GALOIS = ("reproduce", "code")  # if they need numpy at all

_COMMANDS = {
    "send": "take datagrams from local applications into the tunnel",
    "recv": "deliver the tunnel's datagrams to their target",
    "keygen": "print a new key",
    "check": "validate a config file without starting",
    "demo": "run three tunnels over lossy links and show what they repair",
    "probe": "measure the loss, round trip and MTU of the path to a running recv",
    "plan": "show what each setting would cost and repair, and the command to run",
    "simulate": "work out how much loss codes leave on a link",
    "reproduce": "regenerate the streaming-codes paper's table and figures",
    "code": "explain a streaming code and show its matrix",
    "emulate": "relay any UDP traffic through a lossy, slow or narrow link",
    "completion": "print a completion script for bash or zsh",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(redact(message))


def build_parser(commands: Sequence[str] = tuple(_COMMANDS)) -> argparse.ArgumentParser:
    """Only `commands` get their arguments, so that no command pays for another's imports."""
    parser = _Parser(
        prog="fectunnel",
        description="A UDP tunnel that repairs packet loss within a latency deadline, by "
        "retransmission and FEC, over one link or several bonded ones.",
        epilog="example: fectunnel demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fectunnel {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a new flag could break a script that shortened an old one
        )
        if name in commands:
            module = importlib.import_module(f"{__name__}.{name}")
            subparser.description = module.__doc__
            subparser.set_defaults(run=module.run, parser=subparser)
            module.add_arguments(subparser)
    return parser


def _unknown_arguments(unknown: list[str], parser: argparse.ArgumentParser) -> str:
    flags = re.findall(r"--[\w-]+", parser.format_usage())
    close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
    guess = f"; did you mean {close[0]}?" if close else ""
    return f"unknown arguments: {' '.join(unknown)}{guess}"


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    try:
        return _run(argv)
    except ModuleNotFoundError as error:
        if (missing := str(error.name).partition(".")[0]) not in _LEFT_OUT_OF_SLIM:
            raise
        is_numpy_enough = missing == "numpy" and argv[0] not in _NEED_GALOIS
        packages = "numpy" if is_numpy_enough else "numpy galois"
        print(
            f"fectunnel: {argv[0]} needs {missing}, which is not installed: run "
            f"`pip install {packages}`, or use the full image in place of the slim one",
            file=sys.stderr,
        )
        return USAGE_ERROR


def _run(argv: Sequence[str]) -> int:
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or it scans every package
    gc.disable()  # imports make many objects and no garbage, so this shortens start-up
    try:
        parser = build_parser(argv[:1])
    finally:
        gc.enable()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        arguments.parser.error(_unknown_arguments(unknown, arguments.parser))
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except ValueError as error:
        for line in redact(str(error)).splitlines():
            print(f"fectunnel: {line}", file=sys.stderr)
        return USAGE_ERROR
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
        return 128 + signal.SIGPIPE
    return 0
