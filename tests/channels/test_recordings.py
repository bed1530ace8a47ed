"""Files of recorded delay and capacity."""

from math import inf

import pytest

from fectunnel.channels.capacity import read_capacity
from fectunnel.channels.delays import parse_delays, read_delays, write_round_trips

DELAYS = "# One-way delay in ms, one probe every 20ms\n30\n-\n\n12.5 # the least\n"
CAPACITY = "0\n3.0\n\x1b[32m3\x1b[0m\n1e+01\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "a,b").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " ,\n"])
def test_any_encoding_and_line_end_reads_the_same(saved, encoding, line_end):
    trace = read_delays(saved(DELAYS.replace("\n", line_end), encoding))
    assert (list(trace.delays), trace.tick) == ([0.03, inf, 0.0125], 0.02)
    assert not trace.is_round_trip
    capacity = read_capacity(saved(CAPACITY.replace("\n", line_end), encoding))
    assert (list(capacity.times), capacity.mean_rate) == ([0, 3, 3, 10], 4.8e6)


def test_options_override_the_comments_and_are_printed_back(saved):
    trace = parse_delays(f"{saved(DELAYS)},round-trip, tick=5ms")
    assert (trace.tick, trace.is_round_trip) == (0.005, True)
    assert parse_delays(str(trace)) == trace


def test_written_round_trips_are_read_back(tmp_path):
    write_round_trips(tmp_path / "a", [0.04025, inf, 0.0], 0.001)
    trace = read_delays(tmp_path / "a")
    assert list(trace.delays) == pytest.approx([0.04025, inf, 0])
    assert (trace.tick, trace.is_round_trip) == (0.001, True)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("5\n", ",one-way", "add ,tick=10ms"),
        ("# every 1s\n# every 2s\n5\n", ",one-way", "one spacing"),
        ("5\n", ",tick=1ms", "add ,one-way or ,round-trip"),
        ("5\n", ",one-way,round-trip", "only one of"),
        ("5\n", ",one-way,tick=0s", "at least 1us apart"),
        ("-\n-\n", ",one-way,tick=1ms", "no probe that arrived"),
        ("# nothing\n", "", "no probes"),
        ('5\n"#DIV/0!",\n', "", "line 2 has #DIV/0!, a spreadsheet's error"),
        *(
            (f"5\n{word}\n", "", f"line 2 has '{word}'")
            for word in ("-3", "nan", "1e99", "1,5", "4 5", "7s", '""')
        ),
    ],
)
def test_a_bad_delay_trace_is_explained(saved, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        parse_delays(f"{saved(text)}{options}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "one time after 0"),
        ("0\n0\n", "one time after 0"),
        ("5\n4\n", "line 2 has '4'.* no earlier than the 5"),
        *((word, "whole ms") for word in ("0.5", "-1", "nan", "inf", "1,200")),
        ("1700000000000\n", "counted from the start"),
        ("5\n#REF!\n", "line 2 has #REF!, a spreadsheet's error"),
        ("9" * 5000, "one number"),
    ],
)
def test_a_bad_capacity_trace_is_explained(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_capacity(saved(text))
