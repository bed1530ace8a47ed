import itertools
import random
from pathlib import Path

import pytest

from fectunnel.channels import parse_loss, read_trace, traces, write_trace

FIXTURES = Path(__file__).parent / "fixtures"
LINUX = "PING h (192.0.2.1) 56(84) bytes of data.\n"
BSD = "PING h (192.0.2.1): 56 data bytes\n"
WINDOWS = """
Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time=10ms TTL=57
Request timed out.
Reply from 192.0.2.9: Destination host unreachable.
Reply from ::1: time<1ms
PING: transmit failed. General failure.
Reply from 192.0.2.9: TTL expired in transit.

Ping statistics for 192.0.2.1:
    Packets: Sent = 7, Received = 4, Lost = 3 (42% loss),
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "trace").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "trace").steps.decode()

    return read


def replies(*numbers, form="64 bytes from h: icmp_seq={} ttl=57 time=1.0 ms"):
    return "".join(form.format(number) + "\n" for number in numbers)


def linux_summary(sent, received):
    return f"{sent} packets transmitted, {received} received, 9% packet loss, time 1ms\n"


def bsd_summary(sent, received):
    return f"{sent} packets transmitted, {received} packets received, 9% packet loss\n"


def test_files_of_earlier_releases_open():
    assert read_trace(FIXTURES / "v1.loss").steps == b"00011000000000011101"
    assert read_trace(FIXTURES / "v1-ping.txt").steps == b"1000011011"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "0110",
        "0\r\n1\r\n1\r\n0\r\n",
        "0 1\t1\N{NO-BREAK SPACE}0",
        "[0, 1, 1, 0]",
        '"lost"\n"0";\n"1";\n"1";\n"0";',
        "# from ping, icmp_seq=1 on, caf\xe9\n01 # 11\n\n10",
        "0.0\n1.0\n1.000000000000000000e+00\n0.000000000000000000e+00\n",
        "0E+00\n1E+00\n1e0\n0.00E+00\n",
    ],
)
def test_zeros_and_ones_as_people_save_them(read, text, encoding):
    assert read(text, encoding) == "0110"


PINGS = {
    "linux": (LINUX + replies(2, 3, 6) + linux_summary(8, 3), "10011011"),
    "timestamps": (LINUX + replies(1, 3, form="[17.5] 64 bytes: icmp_seq={} ttl=5"), "010"),
    "-O": (LINUX + replies(1) + replies(2, 3, form="no answer yet for icmp_seq={}"), "011"),
    "corrupt": (LINUX + replies(1) + replies(2, form="icmp_seq={} ttl=5 (BAD CHECKSUM!)"), "01"),
    "macos": (BSD + "Request timeout for icmp_seq 0\n" + replies(1) + bsd_summary(3, 1), "101"),
    "busybox": (BSD + replies(1, 3, form="64 bytes: seq={} ttl=5") + bsd_summary(5, 2), "10101"),
    **{
        header: (f"{header}: 56 data bytes\n" + replies(1, 2, 3), steps)
        for header, steps in {
            "PING ::1(::1) from ::1 lo": "000",
            "PING ::1 (::1) from ::1 ": "000",
            "PING fe80::1%e1(fe80::1%e1) from :: e1": "000",
            "PING ::1 (::1) from ::1": "1000",  # BusyBox
            "PING h (192.0.2.1) from 192.0.2.2": "1000",  # and macOS
        }.items()
    },
    "windows": (WINDOWS, "0110111"),
    "coloured": (f"{LINUX}{replies(1)}\x1b[31m{linux_summary(2, 1)}\x1b[0m", "01"),
    "dead": (LINUX + linux_summary(3, 0), "111"),
    "appended": (LINUX + replies(1) + linux_summary(2, 1) + LINUX + replies(2), "0110"),
    "root prompt": ("# ping h\n" + LINUX + replies(1, 3) + "^C\n# ", "010"),
    "excerpt": (replies(500, 499, 502) + linux_summary(504, 400), "01011"),
    "wrap": (replies(65534, 0, 65535, 2) + linux_summary(65539, 65000), "000101"),
    "long outage": (LINUX + replies(1, 50_000, 3), "0" + "1" * 49_998 + "0" + "1" * 15_538 + "0"),
}


@pytest.mark.parametrize("name", PINGS)
def test_ping_output(read, name):
    text, expected = PINGS[name]
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("# nothing\n", "holds no packets"),
        ("0\n# 2\n1\n0 12 1", "line 4 has '12'"),
        ("0\n0.5", "line 2 has '0.5'"),
        ("0\n1E+01", r"line 2 has '1E\+01'"),
        ("0\n#N/A\n1", "line 2 has #N/A, a spreadsheet's error"),
        ("received\n1\n0", "line 1 has 'received'"),
        (LINUX + "\n" + linux_summary(9, 8), "line 3: ping received 8 replies, but only 0.*-q"),
        (LINUX + linux_summary(10**11, 0), "line 2: it counts more than"),
        (WINDOWS.replace("= 7", "= 70"), "line 11: ping sent 70 packets, but only 6"),
    ],
)
def test_bad_traces_are_explained(read, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(text)


def test_size_is_bounded(read, monkeypatch):
    monkeypatch.setattr(traces, "MAX_FILE_SIZE", 10)
    with pytest.raises(ValueError, match="larger than 10 bytes"):
        read("0" * 11)


def test_a_written_trace_reads_back_whatever_its_name(tmp_path):
    path = tmp_path / "12:30,tick=1s,wifi.loss"
    lost = [number % 7 == 0 for number in range(280)]
    write_trace(path, iter(lost), "1 comment\r\nin 2 lines")
    for suffix, tick in (("", None), (",tick=10ms", 0.01)):
        model = parse_loss(f"trace:{path}{suffix}")
        assert (model.steps, model.tick, model.loss_rate) == (b"1000000" * 40, tick, 1 / 7)
        assert parse_loss(str(model)) == model
    with pytest.raises(ValueError, match=r"cannot write the trace .*: Is a directory"):
        write_trace(tmp_path, lost)


@pytest.mark.parametrize(
    ("text", "runs"),
    [("10011", [(0, 1), (2, 3), (2, 3)]), ("00", [(2**62, 0)] * 3), ("1", [(0, 2**62)] * 3)],
)
def test_a_trace_loops(tmp_path, text, runs):
    (tmp_path / "trace").write_text(text)
    assert list(itertools.islice(read_trace(tmp_path / "trace").runs(random.Random()), 3)) == runs
