"""Reads text with one value to a line, and comments after #."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from fectunnel.channels.traces import COMMENT

_Value = TypeVar("_Value")
_AROUND = " \t\"',;\N{NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"  # as spreadsheets leave it
_EMPTY_CELL = '""'  # how CSV writes a missing value, which a blank line is not
_LONGEST_VALUE = 40


def comments(text: str) -> str:
    return "\n".join(COMMENT.findall(text))


def read_column(text: str, parse: Callable[[str], _Value]) -> Iterator[_Value]:
    """`parse` refuses a value with a ValueError that says what it expected."""
    for number, line in enumerate(text.split("\n"), start=1):
        cell = line.partition("#")[0].strip()
        if word := cell if cell == _EMPTY_CELL else cell.strip(_AROUND):
            try:
                if len(word) > _LONGEST_VALUE:
                    raise ValueError("one number")
                yield parse(word)
            except ValueError as error:
                shown = word[:_LONGEST_VALUE]
                raise ValueError(f"line {number} has {shown!r}, but needs {error}") from None
