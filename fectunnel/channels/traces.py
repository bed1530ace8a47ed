"""Reads and writes recordings of loss: 0 for a packet that arrived, 1 for one that was lost."""

import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from fectunnel.channels.periodic import Trace
from fectunnel.channels.ping import is_ping_output, read_ping
from fectunnel.textfiles import read_text

MAX_FILE_SIZE = 64 << 20
_STEPS_PER_LINE = 100

COMMENT = re.compile(r"#.*")
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
# It would pass for a comment, and all that follows would come one step early.
_CELL_ERROR = re.compile(
    r'^[ \t"]*(#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!))[ \t",;]*$', re.MULTILINE
)
# Under any other heading, such as "received", 1 might mean the opposite.
_HEADING = re.compile(r"""\A([\s"']*)(?:lost|loss)\b""", re.IGNORECASE)
_FLOAT = re.compile(r"(?<![\w.])([01])(?=[.eE])(?:\.0+)?(?:[eE]\+?0+)?(?![\w.])")
_SEPARATORS = r"""\s,;"'\[\]"""
_STRAY = re.compile(rf"[^01{_SEPARATORS}]")
_WORD = re.compile(rf"[^{_SEPARATORS}]{{1,30}}")
_NOT_A_STEP = bytes(set(range(256)) - set(b"01"))


def read_trace(path: str | Path) -> Trace:
    """Read 0/1 text or the output of ping."""
    try:
        return Trace(str(path), _steps(read_recording(path)))
    except ValueError as error:
        raise ValueError(f"cannot read the trace {path}: {error}") from None


def write_trace(path: str | Path, lost: Iterable[bool], comment: str = "") -> None:
    """Write a file that `read_trace` reads."""
    steps = iter(lost)
    try:
        with Path(path).open("w", encoding="utf-8", errors="replace") as file:
            file.writelines(f"# {line}\n" for line in comment.splitlines())
            while line := "".join("1" if step else "0" for step in islice(steps, _STEPS_PER_LINE)):
                file.write(line + "\n")
    except OSError as error:
        raise ValueError(f"cannot write the trace {path}: {error.strerror or error}") from None


def read_recording(path: str | Path) -> str:
    """The text of a recording of any kind, without a terminal's colours."""
    text = _COLOUR.sub("", read_text(Path(path), MAX_FILE_SIZE))
    if error := _CELL_ERROR.search(text):
        line = text.count("\n", 0, error.start()) + 1
        raise ValueError(f"line {line} has {error[1]}, a spreadsheet's error: give it a value")
    return text


def _steps(text: str) -> bytes:
    bare = _HEADING.sub(r"\1", COMMENT.sub("", text))
    if _STRAY.search(bare) and is_ping_output(bare):
        steps = read_ping(text)  # a root prompt looks like a comment, so it gets all the text
    else:
        steps = _zeros_and_ones(bare)
    if not steps:
        raise ValueError("it holds no packets")
    return steps


def _zeros_and_ones(text: str) -> bytes:
    if any(mark in text for mark in ".eE"):
        text = _FLOAT.sub(r"\1", text)
    if stray := _STRAY.search(text):
        line = text.count("\n", 0, stray.start()) + 1
        around = _WORD.finditer(text, max(stray.start() - 10, 0))
        word = next(word[0] for word in around if word.end() > stray.start())
        raise ValueError(
            f"line {line} has {word!r}, but a trace is 0 (arrived) and 1 (lost) with comments "
            "after #, or the output of ping in English"
        )
    return text.encode().translate(None, _NOT_A_STEP)
