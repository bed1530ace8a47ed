from math import inf

import pytest

from fectunnel.channels import emulation, parse_loss
from fectunnel.channels.emulation import EmulatedLink
from fectunnel.channels.way import Impairments

COUNT = 4000
SPACING = 0.001
EVERYTHING = {"duplicate": 0.1, "delay": 0.02, "jitter": 0.01, "reorder": 0.1}


def cross(seed=1, spacing=SPACING, **impairments):
    """Send 128-byte IP packets. Return each arrival's (number, delay), and the link's counts."""
    link, arrivals = EmulatedLink(Impairments(**impairments), seed), []

    def run_until(end):
        while (now := link.next_release) < end:
            for _, datagrams in link.release(now):
                arrivals.extend((int(each), now - int(each) * spacing) for each in datagrams)

    for number in range(COUNT):
        run_until(number * spacing)
        link.take(None, [b"%100d" % number], 28, number * spacing)
    run_until(inf)
    counts = link.counts
    assert counts.taken + counts.duplicated == counts.passed + counts.drops.total()
    assert (counts.passed, counts.passed_bytes) == (len(arrivals), 100 * len(arrivals))
    return arrivals, counts


def numbers(arrivals):
    return [number for number, _ in arrivals]


@pytest.mark.parametrize("spacing", [0, SPACING])
def test_delay_keeps_order(spacing):
    arrivals, _ = cross(spacing=spacing, delay=0.05)
    assert numbers(arrivals) == list(range(COUNT))
    assert [delay for _, delay in arrivals] == pytest.approx([0.05] * COUNT)


def test_jitter_spreads_evenly_around_the_delay():
    delays = sorted(delay for _, delay in cross(delay=0.05, jitter=0.02)[0])
    quartiles = [delays[(COUNT - 1) * part // 4] for part in range(5)]
    assert quartiles == pytest.approx([0.03, 0.04, 0.05, 0.06, 0.07], abs=0.001)


def test_reordered_packets_are_overtaken():
    arrivals, counts = cross(reorder=0.1, reorder_delay=0.005)
    assert sum(delay == pytest.approx(0.005) for _, delay in arrivals) == counts.reordered
    assert counts.reordered == pytest.approx(0.1 * COUNT, rel=0.15)
    assert numbers(arrivals) != sorted(numbers(arrivals)) == list(range(COUNT))


def test_copies_follow_their_originals():
    arrivals, counts = cross(duplicate=0.2)
    assert numbers(arrivals) == sorted(numbers(arrivals))
    assert len(arrivals) - COUNT == counts.duplicated == pytest.approx(0.2 * COUNT, rel=0.1)


def test_the_mtu_counts_headers():
    assert cross(mtu=128)[1].passed == cross(mtu=127)[1].drops["mtu"] == COUNT


def test_a_narrow_link_fills_its_queue_and_drops_the_rest():
    arrivals, counts = cross(rate=256e3, queue=10, delay=0.1)  # 4 ms a packet
    assert numbers(arrivals) == sorted(numbers(arrivals))
    assert len(arrivals) == COUNT - counts.drops["queue"] == pytest.approx(COUNT / 4 + 9, abs=1)
    assert arrivals[0][1] == pytest.approx(0.104)
    assert arrivals[-1][1] == pytest.approx(0.14, abs=1.1 * SPACING)


def test_a_seed_repeats_and_impairments_draw_apart():
    loss = parse_loss("iid:20%")
    first = cross(loss=loss, **EVERYTHING)[0]
    assert first == cross(loss=loss, **EVERYTHING)[0] != cross(2, loss=loss, **EVERYTHING)[0]
    assert set(numbers(first)) == set(numbers(cross(loss=loss)[0]))


@pytest.mark.parametrize(("bound", "value"), [("MAX_HELD_PACKETS", 50), ("MAX_HELD_BYTES", 5000)])
def test_what_is_held_is_bounded(monkeypatch, bound, value):
    monkeypatch.setattr(emulation, bound, value)
    assert cross(delay=60)[1].drops["held_limit"] == COUNT - 50
    assert cross(delay=0.01)[1].passed == COUNT
