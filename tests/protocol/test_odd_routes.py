"""Links that lose little, but reorder a lot or change their delay."""

import logging
import random

import pytest

from fectunnel.lab.virtual import IP_OVERHEAD, lossy_path
from tests.support.virtual import DELAY, FAR, adaptive, is_slot, lossy, payloads, play, stream


@pytest.mark.parametrize("release", ["ordered", "immediate"])
def test_half_the_packets_on_a_route_slower_than_the_deadline_are_not_lost(release, caplog):
    caplog.set_level(logging.INFO)
    rng, tunnel = random.Random(1), adaptive(release=release)
    tunnel.forward = lambda *_: [DELAY + rng.choice([0, 0.12])]
    sent = stream(tunnel, 2000, interval=0.005)
    tunnel.run_for(1)
    assert len(tunnel.delivered) > 0.99 * len(sent)
    assert ("the link reorders packets" in caplog.text) == (release == "ordered")
    assert tunnel.receiver_stats.slots_lost < 0.01 * len(sent)


@pytest.mark.parametrize("release", ["ordered", "immediate"])
def test_a_packet_overtaken_by_four_seconds_is_delivered_under_a_deadline_of_five(release):
    tunnel, delays = adaptive(deadline=5.0, overhead=0, release=release), [4.0]
    tunnel.forward = lambda packet, _: [DELAY + (delays.pop() if delays and is_slot(packet) else 0)]
    sent = stream(tunnel, 500)
    tunnel.run_for(1)
    assert sorted(payloads(tunnel.delivered)) == list(sent)
    assert not tunnel.receiver_stats.drops


@pytest.mark.parametrize("sender_knows", [True, False], ids=["new socket", "new NAT mapping"])
def test_a_slower_route_after_roaming_is_not_taken_for_a_queue(sender_knows, caplog):
    caplog.set_level(logging.INFO)
    tunnel, slower = adaptive(FAR, "iid:5%"), FAR + 0.08
    play(tunnel, 5)
    tunnel.sender_address = b"elsewhere"
    tunnel.forward, tunnel.backward = lossy("iid:5%", slower), lossy_path(slower / 2)
    if sender_knows:
        tunnel.sender.change_path(b"", IP_OVERHEAD, tunnel.now)
    play(tunnel, 1)
    assert play(tunnel, 5).lost < 0.01
    assert "the link is full" not in caplog.text


@pytest.mark.parametrize(("before", "after"), [(1500, 1000), (1000, 1500)])
def test_the_mtu_is_learnt_afresh_after_roaming(before, after):
    tunnel, passed = adaptive(), []

    def carrying(mtu):
        def path(packet, _):
            if len(packet) + IP_OVERHEAD > mtu:
                return ()
            passed.extend([len(packet)] * is_slot(packet))
            return (DELAY,)

        return path

    for address, mtu in ((b"here", before), (b"there", after)):
        tunnel.sender_address, tunnel.forward = address, carrying(mtu)
        play(tunnel, 4, 0.02, [1400])
        passed.clear()
        assert play(tunnel, 1, 0.02, [1400]).lost == 0
        assert len(passed) == (50 if mtu == 1500 else 100)
