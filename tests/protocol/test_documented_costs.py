"""The table of wire bytes in docs/adaptation.md is what the tunnel sends."""

import re
from pathlib import Path

import pytest

from fectunnel.codes.parameters import Code
from tests.support.virtual import RecordingPath, connected, stream

PAGE = Path(__file__).parents[2] / "docs" / "adaptation.md"
COLUMNS = (None, Code(4, 4, 1), Code(10, 5, 2))
SECONDS = 60


def bytes_per_datagram(code, rate):
    """IP bytes of everything in both directions, once the first minutes are over."""
    tunnel = connected(code=code)
    stream(tunnel, 400 + 20 * rate, 1 / rate)
    tunnel.forward, tunnel.backward = paths = RecordingPath(), RecordingPath()
    count = len(stream(tunnel, SECONDS * rate, 1 / rate))
    return [sum(len(packet) + 28 for _, packet in path.packets) / count for path in paths]


@pytest.mark.parametrize("rate", [1, 10, 50])
def test_small_datagrams_cost_what_the_page_says(rate):
    row = re.search(rf"^\| {rate} a second \|(.*)\|$", PAGE.read_text(), re.MULTILINE)
    *forward, back = (float(cell.replace(",", "")) for cell in row[1].split("|"))
    measured = [bytes_per_datagram(code, rate) for code in COLUMNS]
    assert [there for there, _ in measured] == pytest.approx(forward, abs=1)
    assert [reports for _, reports in measured] == pytest.approx([back] * 3, rel=0.15, abs=1)
