"""Take datagrams from local applications, and protect them on the way to `fectunnel recv`.

example:
  fectunnel send --listen 127.0.0.1:5000 --to far.example:7000 --key-file key --deadline 100ms
"""

from argparse import ArgumentParser, Namespace

from fectunnel.cli import _daemon
from fectunnel.daemons.sender import Sender


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--listen", metavar="HOST:PORT", help="where applications send to")
    parser.add_argument("--to", metavar="HOST:PORT", help="where `fectunnel recv` listens")
    parser.add_argument(
        "--path",
        dest="paths",
        action="append",
        metavar="KEY=VALUE,...",
        help="a link for bonding or failover: interface=, source=, to=, name=, backup, standby",
    )
    _daemon.add_arguments(
        parser,
        "another address to listen on, for recv's route of that name",
        "a target, for what comes to recv's reverse route of that name",
    )


def run(arguments: Namespace) -> None:
    _daemon.run(Sender, arguments)
