"""Reads text files however an editor or a shell saved them."""

import codecs
import re
from pathlib import Path

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")  # as the error handler "surrogateescape" leaves it
_NOT_UTF_8_BEFORE_A_COMMENT = re.compile(f"^[^#\n]*{_NOT_UTF_8.pattern}", re.MULTILINE)
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_text(path: Path, max_size: int) -> str:
    """Return the text with "\\n" line ends. Raises ValueError with the cause, but not the path.

    A legacy code page could be any of many, so its text passes only after a #, as UNREADABLE.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_size + 1)
    except OSError as error:
        raise ValueError(error.strerror or str(error)) from None
    if len(data) > max_size:
        raise ValueError(f"it is larger than {max_size:,} bytes")
    try:
        text = data.decode(_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise _not_text(data.count(b"\n", 0, error.start) + 1) from None
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    if found := _NOT_UTF_8_BEFORE_A_COMMENT.search(text):
        raise _not_text(text.count("\n", 0, found.start()) + 1)
    return _NOT_UTF_8.sub(UNREADABLE, text)


def _not_text(line: int) -> ValueError:
    return ValueError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats start with an ASCII character, which gives UTF-16 away without a mark.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
