"""Copies of what the peer has not acknowledged, in virtual time."""

import pytest

from fectunnel.channels import parse_loss
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol.settings import Choices, Settings
from tests.support import reference_peer as ref
from tests.support.virtual import (
    CODE,
    DELAY,
    NEAR,
    RecordingPath,
    adaptive,
    added_delays,
    datagram,
    lossy,
    opened,
    payloads,
    play,
    stream,
)


def outage(start, end):
    return lambda _, now: () if start <= now < end else (DELAY,)


def test_both_directions_are_repaired_by_copies_within_the_deadline():
    tunnel = adaptive()
    tunnel.forward = RecordingPath(lambda number: number % 50 in (20, 21))
    tunnel.backward = RecordingPath(lambda number: number % 70 == 30)
    sent_at = stream(tunnel, 500, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    tunnel.run_for(0.2)
    for deliveries in (tunnel.delivered, tunnel.replies):
        assert payloads(deliveries) == list(sent_at)
        assert max(added_delays(deliveries, sent_at)) <= 0.1
    assert 20 <= tunnel.sender_stats.copies <= 40
    assert 7 <= tunnel.receiver_stats.copies <= 20


@pytest.mark.parametrize("first_lost", [0, 1, 10])
def test_a_fresh_connection_affords_an_outage_that_leaves_no_time_to_ask(first_lost):
    tunnel = adaptive()
    start = tunnel.now + first_lost * 0.01 - 0.001
    tunnel.forward = tunnel.backward = outage(start, start + 0.08)
    sent_at = stream(tunnel, 40, size=1200)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize("phase", range(5))
def test_the_first_outage_on_a_clean_link_is_repaired_whenever_it_starts(phase):
    """Acknowledgements are rare there, so the last one before the outage may come late."""
    tunnel = adaptive()
    start = tunnel.now + 2.005 + phase * 0.01
    tunnel.forward = outage(start, start + 0.07)
    sent_at = stream(tunnel, 250)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_the_last_datagram_before_a_silence_is_resent():
    tunnel = adaptive()
    tunnel.forward = RecordingPath({2}.__contains__)
    sent_at = stream(tunnel, 3, interval=0.001)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize(("traffic", "most_added"), [("video", 0.2), ("voice", 0.8)])
def test_outages_both_ways_leave_little_more_than_the_limit(traffic, most_added):
    outages = parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms")
    link = Link(round_trip=NEAR, outages=outages)
    outcome = Trial(Settings(), link, parse_traffic(traffic), 30).finish()
    assert outcome.residual_loss - outcome.limit < outcome.bare_loss / 10
    assert outcome.added_share < most_added


def test_a_wavering_round_trip_near_the_deadline_still_gets_repair():
    outages = parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms")
    link = Link(round_trip=0.085, outages=outages, reverse_jitter=0.008, clean_for=3)
    outcome = Trial(Settings(), link, parse_traffic("video"), 20).finish()
    assert outcome.residual_loss < outcome.bare_loss / 10


def test_acknowledgements_are_asked_for_again_if_the_request_is_lost():
    tunnel = adaptive()
    start = tunnel.now
    tunnel.forward = outage(start, start + 0.3)
    play(tunnel, 2)
    assert play(tunnel, 1).copies == 0
    tunnel.forward = lossy("iid:3%")
    assert play(tunnel, 5).lost < 0.005


def test_gaps_that_overflow_an_acknowledgement_are_still_resent_and_it_fits_the_path():
    tunnel = adaptive(mtu=576, overhead=2.0)
    play(tunnel, 0.5)
    tunnel.forward = RecordingPath(lambda number: number < 800 and number % 2)
    tunnel.backward = RecordingPath()
    tunnel.send(*(sent := [datagram(number, 300) for number in range(801)]))
    tunnel.run_for(0.5)
    assert payloads(tunnel.delivered)[-801:] == sent
    assert max(len(packet) for _, packet in tunnel.backward.packets) <= 576 - IP_OVERHEAD


@pytest.mark.parametrize(
    ("code", "resend", "is_on"),
    [(None, None, True), (None, False, False), (CODE, None, False), (CODE, True, True)],
)
def test_resend_is_on_unless_the_code_is_fixed_and_replies_follow(code, resend, is_on):
    tunnel = adaptive(code=code, resend=resend)
    tunnel.forward, tunnel.backward = lossy("iid:10%"), lossy("iid:10%", seed=2)
    stream(tunnel, 300, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    for stats in (tunnel.sender_stats, tunnel.receiver_stats):
        assert (stats.copies > 0) == is_on
        assert stats.repaired > 10


@pytest.mark.parametrize("resend", [False, True])
def test_the_receivers_own_setting_governs_its_replies(resend):
    tunnel = adaptive(choices=Choices(resend=resend), resend=not resend)
    tunnel.forward, tunnel.backward = lossy("iid:10%"), lossy("iid:10%", seed=2)
    stream(tunnel, 300, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    assert (tunnel.receiver_stats.copies > 0) == resend
    assert (tunnel.sender_stats.copies > 0) != resend


def test_a_fixed_code_alone_sends_exactly_the_papers_slots_whatever_is_lost():
    tunnel = adaptive(code=CODE)
    tunnel.forward = path = RecordingPath(lambda number: number % 30 > 20)
    stream(tunnel, 200)
    encoder = ref.Encoder((CODE.T, CODE.B, CODE.N, 1))
    for _, packet, _ in path.slots:
        slot = opened(packet, tunnel.reply_connection)
        assert (slot.coded, slot.frames) == (encoder.encode(ref.source_of(slot.coded)), [])
    assert len(path.packets) == len(path.slots) >= 200


def test_copies_repair_a_burst_beyond_a_fixed_code():
    tunnel = adaptive(code=CODE, resend=True)
    tunnel.forward = RecordingPath(lambda number: 100 <= number < 100 + CODE.B + 2)
    sent_at = stream(tunnel, 150)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_acknowledgements_stop_and_start_with_the_setting():
    tunnel = adaptive(loss="iid:3%")

    def packets_back_and_copies(resend):
        tunnel.sender.configure(Settings(resend=resend), tunnel.now)
        play(tunnel, 2)
        tunnel.backward = RecordingPath()
        copies = play(tunnel, 3).copies
        return len(tunnel.backward.packets), copies

    (on, _), (off, no_copies), (on_again, copies) = map(
        packets_back_and_copies, [True, False, True]
    )
    assert 2 * off < min(on, on_again)
    assert no_copies == 0 < copies < 0.1


@pytest.mark.parametrize("size", [0, 172, 1316, 1500 - IP_OVERHEAD - 32])
def test_a_datagram_that_fits_the_path_is_one_packet_of_32_bytes_more(size):
    tunnel = adaptive()
    play(tunnel, 2, sizes=[size])
    tunnel.forward = RecordingPath()
    play(tunnel, 1, sizes=[size])
    assert [len(packet) for _, packet in tunnel.forward.packets] == [size + 32] * 100


def test_full_datagrams_in_a_batch_are_not_split_and_are_resent_in_parts():
    tunnel, size = adaptive(), 1500 - IP_OVERHEAD - 32
    tunnel.forward = path = RecordingPath({2}.__contains__)
    tunnel.send(*(sent := [datagram(number, size) for number in range(5)]))
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == sent
    assert len(path.slots) == 5
    assert max(len(packet) for _, packet in path.packets) + IP_OVERHEAD == 1500
    assert tunnel.sender_stats.sent.copy.packets == 2 * tunnel.sender_stats.copies
