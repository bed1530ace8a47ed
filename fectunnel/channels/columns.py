"""Reads text with one value to a line, and comments after #."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from fectunnel.channels.traces import COLOUR, MAX_FILE_SIZE
from fectunnel.textfiles import read_text

_Value = TypeVar("_Value")
_COMMENT = re.compile(r"#.*")
_AROUND = " \t\"',;\N{NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"  # as spreadsheets leave it
_LONGEST_VALUE = 40


def read_plain_text(path: str | Path) -> str:
    return COLOUR.sub("", read_text(Path(path), MAX_FILE_SIZE))


def comments(text: str) -> str:
    return "\n".join(_COMMENT.findall(text))


def read_column(text: str, parse: Callable[[str], _Value]) -> Iterator[_Value]:
    """`parse` refuses a value with a ValueError that says what it expected."""
    for number, line in enumerate(text.split("\n"), start=1):
        if word := line.partition("#")[0].strip().strip(_AROUND):
            try:
                if len(word) > _LONGEST_VALUE:
                    raise ValueError("one number")
                yield parse(word)
            except ValueError as error:
                shown = word[:_LONGEST_VALUE]
                raise ValueError(f"line {number} has {shown!r}, but needs {error}") from None
