"""Mixes through the whole tunnel, on a link too far for copies."""

from itertools import pairwise

import pytest

from fectunnel import limits
from fectunnel.lab.virtual import IP_OVERHEAD
from tests.support.memory import kept_by
from tests.support.virtual import FAR, NEAR, adaptive, datagram, is_slot, lossy, play

FRAME, FRAME_INTERVAL = [1200] * 8, 1 / 30


def test_mixes_are_even_in_time_between_frames_and_go_on_after_the_last():
    tunnel, times = adaptive(FAR, "iid:5%"), []
    play(tunnel, 5, FRAME_INTERVAL, FRAME)
    link, start = tunnel.forward, tunnel.now

    def watching(packet, now):
        if not is_slot(packet) and len(packet) > FRAME[0]:
            times.append(now - start)
        return link(packet, now)

    tunnel.forward = watching
    play(tunnel, 1, FRAME_INTERVAL, FRAME)
    tunnel.run_for(1)
    last_frame = 1 - FRAME_INTERVAL
    gaps = [later - earlier for earlier, later in pairwise(times) if later < last_frame]
    mean = sum(gaps) / len(gaps)
    assert mean < FRAME_INTERVAL / 2
    assert mean / 3 < min(gaps) <= max(gaps) < 2 * mean
    assert last_frame + 0.05 < times[-1] < last_frame + 0.1


@pytest.mark.parametrize(
    "sizes",
    [[1500 - IP_OVERHEAD - 32] * 3, [0, 40, 1316, 300, 1316], [9000], [65_507, 100]],
    ids=["full", "mixed", "over the MTU", "largest"],
)
def test_datagrams_of_any_size_are_repaired_intact(sizes):
    tunnel = adaptive(FAR, "iid:3%")
    play(tunnel, 2, 0.02, sizes)
    before, link, largest = tunnel.receiver_stats.repaired, tunnel.forward, []
    tunnel.forward = lambda packet, now: largest.append(len(packet)) or link(packet, now)
    sent = [datagram(number, size) for number, size in enumerate(sizes * 150)]
    for first in range(0, len(sent), len(sizes)):
        tunnel.send_runs([(1 + at, [sent[at]]) for at in range(first, first + len(sizes))])
        tunnel.run_for(0.02)
    tunnel.run_for(0.5)
    arrived = {flow - 1: data for _, flow, data in tunnel.delivered if flow}
    assert all(data == sent[number] for number, data in arrived.items())
    assert len(sent) - len(arrived) < (tunnel.receiver_stats.repaired - before) / 4
    assert max(largest) + IP_OVERHEAD <= 1500
    assert tunnel.sender_stats.sent.repair.packets > 100


@pytest.mark.parametrize("round_trip", [NEAR, FAR])
@pytest.mark.parametrize(
    ("rate", "seconds"), [(1, 200), (10, 30), (1_000, 1), (100_000, 0.3)], ids=str
)
def test_any_rate_is_repaired_in_bounded_memory(round_trip, rate, seconds):
    interval = max(1 / rate, 0.001)
    batch, spells = [300] * round(rate * interval), []
    tunnel = adaptive(round_trip, "iid:5%", mtu=576, overhead=1.5)
    objects, size = kept_by(
        lambda: spells.extend(play(tunnel, seconds, interval, batch) for _ in range(2))
    )
    assert spells[-1].lost < 0.05 / 3
    # A third of a second is on the link, held, or kept at one end or the other, with its repair.
    assert objects < 2_000 + rate
    assert size < 500_000 + rate * 400


def test_the_stores_keep_to_their_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STORED_BYTES", 100_000)
    tunnel = adaptive(deadline=5.0, release="immediate")
    tunnel.forward, tunnel.backward = lossy("iid:5%"), lambda *_: ()
    _, size = kept_by(lambda: play(tunnel, 2, 0.01, [1200] * 10))
    assert size < 1_000_000  # of the 2.4 MB within their deadline
