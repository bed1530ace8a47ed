"""Repair what `fectunnel send` sends, deliver it to a target, and protect the replies.

example:
  fectunnel recv --listen :7000 --to 127.0.0.1:5004 --key-file key
"""

from argparse import ArgumentParser, Namespace

from fectunnel import limits
from fectunnel.cli import _daemon
from fectunnel.daemons.receiver import Receiver


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", metavar="HOST:PORT", help="where senders reach this end; :PORT is everywhere")
    add("--to", metavar="HOST:PORT", help="the target of the datagrams")
    _daemon.add_arguments(
        parser,
        "another target, for send's route of that name",
        "an address to listen on, for every send that names it",
    )
    add("--max-peers", metavar="COUNT", help=f"the most senders at once ({limits.MAX_PEERS})")


def run(arguments: Namespace) -> None:
    _daemon.run(Receiver, arguments)
