"""The table of wire bytes in docs/results.md is what the tunnel sends."""

import re
from pathlib import Path

import pytest

from fectunnel.codes.parameters import Code
from tests.support.virtual import RecordingPath, adaptive, stream

PAGE = Path(__file__).parents[2] / "docs" / "results.md"
COLUMNS = ({}, {"resend": False}, {"code": Code(4, 4, 1)}, {"code": Code(10, 5, 2)})
SECONDS = 30


def bytes_per_datagram(settings, rate):
    """IP bytes of everything in both directions, once the connection has settled."""
    tunnel = adaptive(**settings)
    stream(tunnel, 10 * rate, 1 / rate)
    tunnel.forward, tunnel.backward = paths = RecordingPath(), RecordingPath()
    count = len(stream(tunnel, SECONDS * rate, 1 / rate))
    return [sum(len(packet) + 28 for _, packet in path.packets) / count for path in paths]


@pytest.mark.parametrize("rate", [1, 10, 50])
def test_small_datagrams_cost_what_the_page_says(rate):
    row = re.search(rf"^\| {rate} a second \|(.*)\|$", PAGE.read_text(), re.MULTILINE)
    for settings, cell in zip(COLUMNS, row[1].replace(",", "").split("|"), strict=True):
        out, back = (float(number) for number in cell.split("+"))
        expected = [pytest.approx(out, abs=1), pytest.approx(back, rel=0.15, abs=1)]
        assert bytes_per_datagram(settings, rate) == expected
