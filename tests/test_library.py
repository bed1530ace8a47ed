"""The public names, and the examples in docs/library.md."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import fectunnel

PAGE = (Path(__file__).parents[1] / "docs/library.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", PAGE, re.DOTALL)


def output_of(source):
    command = [sys.executable, "-W", "error::ResourceWarning", "-c", source]
    done = subprocess.run(command, capture_output=True, text=True, timeout=50)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout


@pytest.mark.parametrize(("source", "output"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_prints_what_the_page_says(source, output):
    assert output_of(source) == output


def test_the_page_lists_exactly_the_public_names():
    first_column = re.findall(r"^\| (`.*?) \|", PAGE.partition("\n## ")[0], re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(first_column))) == fectunnel.__all__
    assert [getattr(fectunnel, name).__name__ for name in fectunnel.__all__] == fectunnel.__all__
    assert not hasattr(fectunnel, "Sender")


def test_names_load_on_first_use_and_without_numpy():
    source = """
import sys, fectunnel
print([name for name in sys.modules if name.startswith("fectunnel.")])
from fectunnel import *
print([name for name in ("numpy", "galois", "uvloop") if name in sys.modules])
"""
    assert output_of(source) == "[]\n[]\n"
