"""Reads the C source, for the tests that hold it to the Python and to the docs."""

import re
from functools import cache
from pathlib import Path

NATIVE = Path(__file__).parents[2] / "native"


@cache
def constants():
    """The enum members that are plain numbers or follow one, and the macros that are one bit."""
    files = [*NATIVE.glob("core/tunnel/*.h"), NATIVE / "python/reader.c"]
    text = re.sub(r"(?s)/\*.*?\*/", "", "".join(file.read_text() for file in files))
    found = {name: 1 << int(bit) for name, bit in re.findall(r"(\w+) \(\S+ << (\d+)\)", text)}
    for members in re.findall(r"enum \{(.*?)\}", text, re.DOTALL):
        value = -1
        for name, given in re.findall(r"(\w+)(?: = ([^,]+))?", members):
            if given:
                value = int(given, 0) if re.fullmatch(r"\d\w*\s*", given) else None
            elif value is not None:
                value += 1
            found[name] = value
    return found
