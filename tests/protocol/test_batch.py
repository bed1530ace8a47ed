"""Batch: datagrams that pass through Python in one buffer."""

from math import inf

import pytest

from fectunnel._native import Batch
from tests.support.ends import ADDRESS, RealResponder
from tests.support.reference_peer import chunk, stamp

DATAGRAMS = [b"abc", b"", b"de", bytes(70_000), b""]


@pytest.mark.parametrize("datagrams", [[], [b""], DATAGRAMS], ids=len)
def test_it_keeps_bytes_boundaries_and_order(datagrams):
    for batch in (Batch(datagrams), Batch(Batch(datagrams))):
        assert list(batch) == list(batch) == datagrams
        assert (len(batch), bool(batch)) == (len(datagrams), bool(datagrams))
        assert batch.size == sum(map(len, datagrams))


@pytest.mark.parametrize(
    ("size", "count"), [(-1, 0), (0, 0), (0.5, 1), (3, 1), (4, 3), (70_005, 4), (inf, 5)]
)
def test_a_split_takes_the_fewest_datagrams_that_hold_the_size(size, count):
    head, tail = Batch(DATAGRAMS).split(size)
    assert (list(head), list(tail)) == (DATAGRAMS[:count], DATAGRAMS[count:])
    assert (len(head), head.size + tail.size) == (count, 70_005)


def test_a_part_outlives_the_whole():
    part = Batch(DATAGRAMS).split(1)[1].split(1)[0]
    others = [Batch([b"\xff" * len(datagram) for datagram in DATAGRAMS]) for _ in range(10)]
    assert list(part) == [b"", b"de"]
    assert all(others)


def test_deliveries_are_one_run_for_each_stretch_of_a_flow_and_outlive_each_other():
    real = RealResponder().handshake()
    packets = [
        real.peer.data(stamp(number) + chunk(bytes([number]), flow=flow))
        for number, flow in enumerate([1, 1, 2, 1])
    ]
    real.responder.handle_packets(ADDRESS, Batch(packets), real.now)
    runs = real.outputs.runs
    assert [(flow, len(batch), batch.size) for flow, batch in runs] == [
        (1, 2, 2),
        (2, 1, 1),
        (1, 1, 1),
    ]
    assert list(runs.pop(0)[1]) == [b"\0", b"\1"]
    assert [list(batch) for _, batch in runs] == [[b"\2"], [b"\3"]]


@pytest.mark.parametrize("wrong", [b"bare", (b"tuple",), ["text"], [b"a", None], None])
def test_only_a_list_of_bytes_makes_one(wrong):
    with pytest.raises(TypeError, match="bytes"):
        Batch(wrong)
