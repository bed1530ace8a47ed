"""Run both ends on loopback over a bursty link for ten seconds, and show what they repair.

It fixes a code and a seed, so every run meets the same losses. The daemons choose their own code.

example:
  fectunnel demo
"""

from argparse import ArgumentParser, Namespace

import uvloop

from fectunnel.cli._progress import Progress
from fectunnel.lab import demo
from fectunnel.units import format_share


def add_arguments(parser: ArgumentParser) -> None:
    """It has none."""


def run(arguments: Namespace) -> None:
    print(f"Sending {demo.RATE} datagrams of {demo.SIZE} bytes a second through `send` and `recv`.")
    print(f"The link between them loses packets in bursts: {demo.LINK}")
    print(f"The tunnel will {demo.SETTINGS}.", flush=True)
    with Progress("demo") as progress:
        result = uvloop.run(demo.run(progress.update))
    print(
        f"\n  loss before  {format_share(result.link_loss):>7}"
        f"   {result.packets_dropped} of {result.packets_sent} packets on the link"
        f"\n  loss after   {format_share(result.loss_left):>7}"
        f"   {result.missing} of {result.datagrams} datagrams; {result.repaired} were repaired"
        f"\n  bytes added  {format_share(result.bytes_added):>7}   parity, headers and encryption"
        f"\n  delay        {result.median_delay * 1e3:4.1f} ms"
        f"   the median; the longest was {result.longest_delay * 1e3:.0f} ms"
    )
