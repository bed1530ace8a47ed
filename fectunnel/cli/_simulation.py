"""What the commands that simulate share: numbers as arguments, output files, and a quiet log."""

import logging
import math
import os
from argparse import ArgumentTypeError
from pathlib import Path


def positive_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a number above 0")
    return number


def count(text: str) -> int:
    """Reads 1e8 too."""
    number = positive_number(text)
    if not number.is_integer():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(number)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def silence_simulated_daemons() -> None:
    """With no handler at all, Python would print their warnings."""
    logging.getLogger("fectunnel.protocol").addHandler(logging.NullHandler())


def check_writable(path: Path) -> None:
    """Finds the usual mistakes before a long run, and leaves the file as it is."""
    if os.path.isdir(path):
        raise ValueError(f"cannot write {path}: it is a directory")
    if not os.path.isdir(path.parent):
        raise ValueError(f"cannot write {path}: there is no directory {path.parent}")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied")


def write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None
