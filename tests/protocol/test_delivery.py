"""What comes out of the tunnel, and when."""

import itertools
import random

import pytest

from fectunnel.channels import Channel, Independent
from fectunnel.codes.parameters import Code
from fectunnel.lab.virtual import VirtualTunnel, lossy_path
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Choices, Settings
from tests.support.virtual import (
    CODE,
    DELAY,
    INSTANT,
    RecordingPath,
    added_delays,
    admissible_loss,
    connected,
    datagram,
    is_slot,
    opened,
    payloads,
    stream,
)

BOTH_MODES = pytest.mark.parametrize("release", ["ordered", "immediate"])


@pytest.mark.parametrize("deadline", [0.005, 0.1, 5.0])
def test_a_clean_link_adds_no_delay(deadline):
    tunnel = connected(deadline=deadline)
    sent_at = stream(tunnel, 50, size=1316)
    tunnel.run_for(6)
    assert payloads(tunnel.delivered) == list(sent_at)
    assert max(added_delays(tunnel.delivered, sent_at)) < INSTANT


@pytest.mark.parametrize("size", [0, 1, 172, 700])
def test_a_slot_adds_forty_bytes_to_its_datagram(size):
    tunnel = connected()
    tunnel.send(bytes(size))
    [(_, packet, _)] = tunnel.forward.slots
    assert len(packet) == size + 40


def test_the_last_datagram_before_a_silence_is_repaired_by_the_deadline():
    tunnel = connected(RecordingPath(lambda number: number == 2))
    sent_at = stream(tunnel, 3, interval=0.001)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)
    assert 0 < added_delays(tunnel.delivered, sent_at)[-1] <= 0.1
    assert len(tunnel.forward.slots) == 3 + CODE.T


def test_fillers_are_spread_over_the_deadline():
    tunnel = connected()
    tunnel.send(b"alone")
    tunnel.run_for(1)
    times = [time for time, _, _ in tunnel.forward.slots]
    gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert len(gaps) == CODE.T
    assert min(gaps) > 0.008
    assert sum(gaps) < 0.1


@pytest.mark.parametrize(("per_frame", "interval"), [(1, 0.0095), (6, 1 / 30)])
def test_traffic_that_supplies_the_slots_in_time_needs_no_fillers(per_frame, interval):
    tunnel = connected()
    stream(tunnel, 30, interval, size=900, send=lambda data: tunnel.send(*[data] * per_frame))
    before = tunnel.sender_stats.sent.parity.packets
    stream(tunnel, 200, interval, size=900, send=lambda data: tunnel.send(*[data] * per_frame))
    assert tunnel.sender_stats.sent.parity.packets == before


@BOTH_MODES
def test_at_half_loss_every_datagram_whose_slot_arrived_is_delivered(release):
    rng = random.Random(4)
    tunnel = connected(RecordingPath(lambda _: rng.random() < 0.5), release=release)
    sent, arrived = [], set()
    for number in range(2000):
        sent.append(datagram(number))
        tunnel.send(sent[-1])
        if not tunnel.forward.slots[-1][2]:
            arrived.add(sent[-1])
        tunnel.run_for(0.005)
    tunnel.run_for(2)
    delivered = payloads(tunnel.delivered)
    assert arrived < set(delivered) < set(sent)
    assert len(set(delivered)) == len(delivered)
    assert len(delivered) + tunnel.receiver_stats.lost == len(sent)


@pytest.mark.parametrize("size", [1316, 1452, 9000, 65_507])
def test_large_datagrams_cross_a_small_mtu_under_loss(size):
    tunnel = connected(RecordingPath(admissible_loss(CODE, size)), mtu=1280)
    sent_at = stream(tunnel, 20, size=size)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)
    assert tunnel.receiver_stats.repaired > 0
    assert max(len(packet) for _, packet in tunnel.forward.packets) + 28 <= 1280


def test_a_datagram_is_split_evenly_and_waiting_ones_share_a_slot():
    tunnel = connected()
    tunnel.send(bytes(1316))
    assert tunnel.sender_stats.sent.data.packets == 2
    assert len(tunnel.forward.slots[0][1]) < 1316 / 2 + 60
    tunnel.send(*[bytes(50)] * 15)
    assert tunnel.sender_stats.sent.data.packets == 3


@pytest.mark.parametrize("lost", [False, True])
def test_empty_datagrams_are_delivered_directly_and_by_repair(lost):
    tunnel = connected(RecordingPath(lambda number: lost and number == 0))
    tunnel.send(b"", b"")
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == [b"", b""]
    assert tunnel.receiver_stats.repaired == 2 * lost


@BOTH_MODES
def test_reordered_and_duplicated_packets_deliver_each_datagram_once(release):
    rng = random.Random(21)
    tunnel = connected(release=release)
    tunnel.forward = lambda *_: [DELAY + rng.random() * 0.03 for _ in range(rng.choice([1, 2]))]
    sent_at = stream(tunnel, 1000, interval=0.002, size=1200)
    tunnel.run_for(2)
    delivered = payloads(tunnel.delivered)
    assert sorted(delivered) == list(sent_at)
    assert (delivered == list(sent_at)) == (release == "ordered")
    assert max(added_delays(tunnel.delivered, sent_at)) <= 0.03
    assert tunnel.receiver_stats.drops["replayed"] > 0
    assert tunnel.receiver_stats.slots_lost == 0


def test_ordered_release_resumes_as_soon_as_the_gap_fills():
    tunnel = connected()
    delays = iter([DELAY + 0.007, DELAY, DELAY])
    tunnel.forward = lambda *_: [next(delays, DELAY)]
    started = tunnel.now
    stream(tunnel, 3, interval=0.001)
    tunnel.run_for(1)
    times = [delivery.time - started for delivery in tunnel.delivered]
    assert times == pytest.approx([DELAY + 0.007] * 3)


@BOTH_MODES
def test_a_gap_beyond_repair_holds_datagrams_only_within_their_deadline(release):
    tunnel = connected(RecordingPath(lambda number: 20 <= number < 40), release=release)
    sent_at = stream(tunnel, 80, interval=0.009)
    tunnel.run_for(2)
    longest = max(added_delays(tunnel.delivered, sent_at))
    assert 0.08 < longest < 0.1 if release == "ordered" else longest < INSTANT
    assert tunnel.receiver_stats.lost == 20


def test_time_in_a_queue_shortens_the_wait_for_a_gap():
    tunnel = connected(RecordingPath(lambda number: 20 <= number < 40))
    sent_at = stream(tunnel, 30, interval=0.009)
    tunnel.forward.delay += 0.05
    sent_at |= stream(tunnel, 50, interval=0.009, first=30)
    tunnel.run_for(2)
    assert 0.08 < max(added_delays(tunnel.delivered, sent_at)) < 0.1


def test_ordered_release_learns_to_wait_for_a_link_that_reorders_beyond_the_deadline():
    tunnel, slots = connected(), itertools.count()
    tunnel.forward = lambda packet, _: [DELAY + 0.3 * (is_slot(packet) and next(slots) % 50 >= 30)]
    stream(tunnel, 100, interval=0.005)
    tunnel.run_for(1)
    assert tunnel.receiver_stats.lost > 0
    tunnel.delivered.clear()
    sent_at = stream(tunnel, 300, interval=0.005, first=100)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_a_gap_whose_deadline_has_passed_holds_nothing():
    tunnel = connected(RecordingPath(lambda number: number <= CODE.T))
    sent_at = stream(tunnel, 2, interval=1)
    assert added_delays(tunnel.delivered, sent_at) == [pytest.approx(0)]


def test_lost_fillers_hold_nothing():
    tunnel = connected(RecordingPath(lambda number: 1 <= number <= 4))
    sent_at = stream(tunnel, 2, interval=0.04)
    tunnel.run_for(1)
    assert added_delays(tunnel.delivered, sent_at) == pytest.approx([0, 0])


@BOTH_MODES
@pytest.mark.parametrize(("held_up", "late"), [(0.005, 0), (0.05, 1)])
def test_a_repair_after_the_deadline_is_counted_and_dropped(release, held_up, late):
    tunnel = connected(RecordingPath({0}.__contains__), release=release, code=Code(4, 4, 1))
    stream(tunnel, 2, interval=0.0001)
    tunnel.forward.delay += held_up
    tunnel.run_for(2)
    stats = tunnel.receiver_stats
    assert (stats.drops["late"], stats.lost, stats.delivered) == (late, late, 2 - late)


def test_datagrams_from_before_the_receiver_started_are_kept():
    tunnel = VirtualTunnel(Settings(code=CODE), lambda *_: (), lossy_path(DELAY))
    sent_at = stream(tunnel, 20, interval=0.1)
    tunnel.forward = lossy_path(DELAY)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_the_handshake_gets_through_heavy_loss():
    paths = [lossy_path(0.3, Channel(Independent(0.6), seed)) for seed in (1, 2)]
    tunnel = VirtualTunnel(Settings(code=CODE), *paths)
    stream(tunnel, 100, interval=0.1)
    assert len(tunnel.receiver.peers) == 1
    assert tunnel.delivered


def test_flows_keep_their_ids_both_ways():
    tunnel = connected()
    flows = [0, 65_535, 31 << 16 | 7]
    tunnel.sender.send([(flow, [b"ask", bytes(2000)]) for flow in flows], tunnel.now)
    tunnel.run_for(0.5)
    tunnel.reply(b"answer", flow=flows[2])
    tunnel.run_for(0.5)
    assert [delivery.flow for delivery in tunnel.delivered] == sorted(flows * 2)
    assert [reply[1:] for reply in tunnel.replies] == [(flows[2], b"answer")]


@pytest.mark.parametrize("own", [None, Code(4, 4, 1)])
def test_replies_use_the_senders_code_unless_the_receiver_has_its_own(own):
    backward = RecordingPath(admissible_loss(own or CODE, 3))
    tunnel = connected(backward=backward, choices=Choices(code=own), deadline=0.25)
    sent_at = stream(tunnel, 100, send=tunnel.reply)
    tunnel.run_for(1)
    assert payloads(tunnel.replies) == list(sent_at)
    assert tunnel.sender_stats.repaired > 0
    words = {opened(packet, tunnel.sender.connection).code_word for _, packet, _ in backward.slots}
    assert words == {wire.code_word(own or CODE)}
    assert tunnel.reply_connection.settings.deadline == 0.25
    assert not any(is_slot(packet) for _, packet in tunnel.forward.packets)
