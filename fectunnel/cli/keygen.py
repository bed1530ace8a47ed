"""Print a new key. Both ends of a tunnel need the same one.

example:
  fectunnel keygen > key
"""

import contextlib
import os
import stat
import sys
from argparse import ArgumentParser, Namespace

from fectunnel.protocol.handshake.keys import generate_key


def add_arguments(parser: ArgumentParser) -> None:
    """It has none."""


def run(arguments: Namespace) -> None:
    with contextlib.suppress(OSError):
        # The shell made the file with its umask, which usually lets everyone read it.
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode) and status.st_size == 0:
            os.fchmod(sys.stdout.fileno(), stat.S_IRUSR | stat.S_IWUSR)
    print(generate_key())
