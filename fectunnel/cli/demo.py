"""Run three tunnels on loopback over lossy links for ten seconds, and show what they repair.

Two have the default settings, on a near link and on a far one. The third has a fixed streaming
code, on the bursts that it is proved to repair.

example:
  fectunnel demo
"""

from argparse import ArgumentParser, Namespace

from fectunnel.cli._loop import run_loop
from fectunnel.cli._progress import Progress
from fectunnel.lab import demo
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration


def add_arguments(parser: ArgumentParser) -> None:
    """It has none."""


def run(arguments: Namespace) -> None:
    print(
        f"Sending {demo.RATE} datagrams of {demo.SIZE} bytes a second through three tunnels, "
        f"with {format_duration(Settings().deadline)} for repair.\n"
    )
    for scene in demo.SCENES:
        print(f"  {scene.name:<7} {scene.story}", flush=True)
    with Progress("demo") as progress:
        results = run_loop(demo.run(progress.update))
    print(f"\n{'':9} loss before  loss after  bytes added  longest wait  repair by")
    for result in results:
        print(
            f"  {result.scene.name:<7} {result.link_loss:>11.2%}  {result.loss_left:>10.2%}  "
            f"{result.bytes_added:>11.0%}  {result.longest_delay * 1e3:>9.0f} ms  {result.method}"
        )
    print("\nBytes added are all of them, both ways: repair, headers, encryption and replies.")
