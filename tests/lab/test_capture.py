"""Reading pcap and pcapng files."""

import struct
from itertools import islice
from random import Random

import dpkt
import pytest

from fectunnel.lab.trials.capture import read_capture


def udp(port, size):
    return struct.pack(">4H", 9, port, size + 8, 0) + bytes(size)


def ipv4(body, fragment=0, protocol=17, ip_id=0):
    return struct.pack(">BxHHHBBxx8x", 0x45, 20 + len(body), ip_id, fragment, 64, protocol) + body


def ipv6(body, protocol=17):
    return struct.pack(">B3xHBB32x", 0x60, len(body), protocol, 64) + body


FRAMINGS = {
    0: lambda kind: bytes(4),
    1: lambda kind: bytes(12) + kind,
    101: lambda kind: b"",
    113: lambda kind: bytes(14) + kind,
    276: lambda kind: kind + bytes(18),
}


@pytest.fixture
def capture(tmp_path):
    def write(frames, link_type=101, module=dpkt.pcap):
        with (tmp_path / "capture").open("wb") as file:
            writer = module.Writer(file, linktype=link_type)
            for time, frame in frames:
                writer.writepkt(frame, 1_700_000_000 + time)
        return tmp_path / "capture"

    return write


def first(count, path, port=None):
    return list(islice(read_capture(path, port).datagrams(Random()), count))


@pytest.mark.parametrize("module", [dpkt.pcap, dpkt.pcapng])
@pytest.mark.parametrize("link_type", FRAMINGS)
@pytest.mark.parametrize(("ip", "kind"), [(ipv4, b"\x08\x00"), (ipv6, b"\x86\xdd")])
def test_one_direction_is_sorted_and_looped(capture, module, link_type, ip, kind):
    sent = [(0, 7, 1), (1.5, 5, 900), (1, 5, 200), (2, 7, 2), (3, 7, 3)]
    header = FRAMINGS[link_type](kind)
    frames = [(time, (header + ip(udp(port, size)))[:96]) for time, port, size in sent]
    path = capture([*frames, (4, header + ip(bytes(2000), protocol=6))], link_type, module)
    assert first(3, path) == [(0, 200), (0.5, 900), (1, 200)]
    assert first(2, path, port=7) == [(0, 1), (2, 2)]


@pytest.mark.parametrize(
    "fragment",
    [
        lambda body, offset: ipv4(body, 0x2000 | offset),
        lambda body, offset: ipv6(struct.pack(">BxH4x", 17, offset << 3 | 1) + body, protocol=44),
    ],
)
def test_a_fragmented_datagram_counts_once_and_whole(capture, fragment):
    frames = [(0, fragment(udp(5, 3000)[:800], 0)), (1, fragment(udp(5, 99), 100))]
    path = capture([*frames, (2, fragment(udp(5, 2000)[:800], 0))])
    assert first(2, path) == [(0, 3000), (2, 2000)]


def cooked(link_type, kind, interface, direction):
    if link_type == 113:
        return struct.pack(">H12x", direction) + kind
    return kind + struct.pack(">2xI2xB9x", interface, direction)


@pytest.mark.parametrize(
    ("link_type", "kind", "packet"),
    [
        (113, b"\x08\x00", lambda number: ipv4(udp(5, 100), ip_id=number + 1)),
        (276, b"\x08\x00", lambda number: ipv4(udp(5, 100))),
        (276, b"\x86\xdd", lambda number: ipv6(udp(5, 100))),
    ],
)
def test_a_forwarded_datagram_counts_once_even_among_its_like(capture, link_type, kind, packet):
    port, bridge, way_out = (2, 0, 0), (3, 0, 1e-5), (4, 4, 0.3)  # interface, direction, delay
    frames = [
        (number / 8 + delay, cooked(link_type, kind, interface, direction) + packet(number))
        for number in range(100)
        for interface, direction, delay in (port, bridge, way_out)
    ]
    assert first(101, capture(sorted(frames), link_type)) == [(n / 8, 100) for n in range(101)]


@pytest.mark.parametrize(("size", "is_suspect"), [(1472, False), (12_000, True)])
def test_datagrams_that_offloads_may_have_joined_bring_a_warning(capture, size, is_suspect):
    warnings = []
    read_capture(capture([(time, ipv4(udp(5, size))) for time in range(30)]), warn=warnings.append)
    assert ["30 of the 30" in each and "GSO" in each for each in warnings] == [True] * is_suspect


@pytest.mark.parametrize("module", [dpkt.pcap, dpkt.pcapng])
def test_a_cut_file_gives_what_it_holds_or_an_explanation(capture, module):
    path = capture([(time, ipv4(udp(5, 10))) for time in range(3)], module=module)
    whole, results = path.read_bytes(), []
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        try:
            results.append(first(2, path))
        except ValueError as error:
            results.append(str(error))
    assert "not a pcap" in results[0]
    assert results[-1] == [(0, 10), (1, 10)]


@pytest.mark.parametrize(
    ("count", "link_type", "port", "cause"),
    [
        (0, 101, None, "no UDP datagrams"),
        (1, 101, None, "2 or more"),
        (2, 127, None, "link type is 127"),
        (2, 101, 6, "port 6; the busiest are 5"),
    ],
)
def test_a_useless_capture_is_explained(capture, count, link_type, port, cause):
    path = capture([(time, ipv4(udp(5, 10))) for time in range(count)], link_type)
    with pytest.raises(ValueError, match=cause):
        read_capture(path, port)
