"""Print a script that makes a shell complete fectunnel's commands, flags and file names.

example:
  fectunnel completion bash > ~/.local/share/bash-completion/completions/fectunnel
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel.cli import build_parser


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh"), help="the shell to write it for")


def run(arguments: Namespace) -> None:
    import shtab

    parser = build_parser()
    # argparse has no public way to list a parser's arguments.
    for subparser in _subparsers(parser):
        for action in subparser._actions:
            if action.type is Path or str(action.metavar).startswith("FILE"):
                vars(action)["complete"] = shtab.FILE
    print(shtab.complete(parser, arguments.shell))


def _subparsers(parser: ArgumentParser) -> list[ArgumentParser]:
    (commands,) = (action.choices for action in parser._actions if isinstance(action.choices, dict))
    return list(commands.values())
