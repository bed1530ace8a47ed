"""Restarts, outages, roaming, rekeying and counters at their limits, in virtual time."""

import pytest

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.handshake.initiator import KEEPALIVE_INTERVAL
from fectunnel.protocol.path.reports import Report
from fectunnel.protocol.settings import Choices, Settings
from tests.support import reference_peer as ref
from tests.support.virtual import (
    CODE,
    RecordingPath,
    added_delays,
    admissible_loss,
    connected,
    is_slot,
    payloads,
    stream,
)


def test_an_idle_tunnel_sends_only_keepalives():
    tunnel = connected()
    tunnel.forward, tunnel.backward = RecordingPath(), RecordingPath()
    tunnel.run_for(3600)
    for path in (tunnel.forward, tunnel.backward):
        assert 3600 / (KEEPALIVE_INTERVAL + 2) < len(path.packets) <= 3600 / KEEPALIVE_INTERVAL
        assert max(len(packet) for _, packet in path.packets) < 32
    assert len(tunnel.receiver.peers) == 1


def test_a_silent_sender_is_forgotten():
    tunnel = connected()
    tunnel.forward = lambda *_: ()
    tunnel.run_for(limits.PEER_TIMEOUT + 2)
    assert not tunnel.receiver.peers


@pytest.mark.parametrize("downtime", [0, 0.3, 5, 70])
def test_traffic_resumes_within_a_second_of_the_receivers_restart(downtime):
    tunnel = connected()
    stream(tunnel, 50)
    tunnel.forward = tunnel.backward = lambda *_: ()
    tunnel.run_for(0.03)
    stream(tunnel, int(downtime * 50), interval=0.02, first=100)
    tunnel.forward, tunnel.backward = RecordingPath(), RecordingPath()
    tunnel.start_receiver(Choices())
    tunnel.delivered.clear()
    started = tunnel.now
    sent_at = stream(tunnel, 200, first=100_000)
    assert tunnel.delivered[0].time - started < 0.7
    assert max(added_delays(tunnel.delivered, sent_at)) < 0.1


def test_traffic_resumes_at_once_after_the_senders_restart():
    tunnel = connected()
    before = stream(tunnel, 50)
    tunnel.run_for(0.1)
    tunnel.sender_address = b"another port"
    tunnel.start_sender(Settings(code=CODE))
    after = stream(tunnel, 50, first=100)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == [*before, *after]


def test_a_receiver_that_says_goodbye_is_looked_for_at_once():
    tunnel = connected()
    tunnel.reply_connection.close(tunnel.now)
    tunnel.run_for(0.001)
    tunnel.start_receiver(Choices())
    tunnel.run_for(0.03)
    sent_at = stream(tunnel, 30)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_closing_sends_the_parity_that_is_owed():
    tunnel = connected(RecordingPath({2}.__contains__))
    sent_at = stream(tunnel, 3, interval=0.001)
    tunnel.sender.close(tunnel.now)
    tunnel.run_for(0.05)
    assert payloads(tunnel.delivered) == list(sent_at)
    tunnel.run_for(2)
    assert not tunnel.receiver.peers


def test_slots_lost_just_before_a_connection_ends_are_counted():
    tunnel = connected(RecordingPath({1, 2}.__contains__))
    stream(tunnel, 8)
    tunnel.receiver.close(tunnel.now)
    assert tunnel.receiver_stats.slots_lost == 2


def test_replies_follow_a_sender_that_moves():
    tunnel = connected()
    tunnel.sender_address = b"elsewhere"
    stream(tunnel, 5)
    sent_at = stream(tunnel, 5, send=tunnel.reply)
    tunnel.run_for(1)
    assert payloads(tunnel.replies) == list(sent_at)
    assert len(tunnel.receiver.peers) == 1


def test_a_sender_that_only_listens_is_found_again_after_it_moves():
    tunnel = connected()
    stream(tunnel, 100, send=tunnel.reply)
    tunnel.sender_address = b"elsewhere"
    moved = tunnel.now
    stream(tunnel, 500, first=100, send=tunnel.reply)
    assert min(reply.time for reply in tunnel.replies if reply.time > moved) < moved + 2.5


@pytest.mark.parametrize("outage", [10_000, 66_000])
def test_delivery_and_repair_resume_after_a_long_run_of_losses(outage):
    burst = range(outage + 150, outage + 150 + CODE.B)
    tunnel = connected(RecordingPath(lambda number: 50 <= number < 50 + outage or number in burst))
    sent = list(stream(tunnel, outage + 300, interval=0.0002, size=8))
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == sent[:50] + sent[50 + outage :]
    assert (tunnel.receiver_stats.lost, tunnel.receiver_stats.repaired) == (outage, CODE.B)


def nonces(path):
    """A packet's head names its key and its kind, and its counter gives the rest of the nonce."""
    kinds = (wire.SLOT, wire.CONTROL)
    return [packet[:8] for _, packet in path.packets if packet[0] >> 6 << 30 in kinds]


def test_a_report_is_understood_after_the_slot_counter_wraps():
    body = ref.report(3, [2, 4, 1])[wire.FRAME.size :]
    assert Report.decode(body).expanded(2**32 + 9).gaps() == [(2**32 - 3, 2**32 + 1)]


def test_a_burst_across_the_wrap_of_the_clock_is_repaired():
    """test_wire_format.py has the other counters, which only the reference peer can jump."""
    tunnel = connected(RecordingPath(range(18, 18 + CODE.B).__contains__))
    tunnel.run_until((1 << wire.CLOCK_BITS) / wire.CLOCK_HZ - 0.1)
    sent_at = stream(tunnel, 400, interval=0.005)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)
    assert tunnel.receiver_stats.repaired == CODE.B
    assert tunnel.sender_stats.sessions == 1
    assert not +tunnel.sender_stats.drops + tunnel.receiver_stats.drops


@pytest.mark.parametrize(
    ("limit", "value"), [("REKEY_AFTER_PACKETS", 150), ("REKEY_AFTER_SECONDS", 1)]
)
def test_rekeying_under_loss_loses_nothing_and_repeats_no_nonce(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    paths = [RecordingPath(admissible_loss(CODE, seed)) for seed in (1, 2)]
    tunnel = connected(*paths)
    sent_at = stream(tunnel, 1000, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)
    assert tunnel.sender_stats.sessions >= 5
    for path in paths:
        assert len(set(nonces(path))) == len(nonces(path))
        assert len({nonce[:4] for nonce in nonces(path)}) >= 10


def test_packets_that_are_not_slots_count_towards_a_keys_limit(monkeypatch):
    monkeypatch.setattr(limits, "REKEY_AFTER_PACKETS", 100)
    tunnel = connected()
    connection = tunnel.sender.connection
    for _ in range(50):
        connection.probe(connection.path, tunnel.now)
    tunnel.run_for(2)
    assert tunnel.sender_stats.sessions == 2


def test_a_key_is_not_used_past_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "REJECT_AFTER_PACKETS", 100)
    tunnel = connected()
    tunnel.backward = lambda *_: ()
    stream(tunnel, 1000)
    assert len(tunnel.forward.slots) < 250
    assert tunnel.sender_stats.drops["no_peer"] > 700


def test_traffic_goes_on_when_nothing_comes_back():
    tunnel = connected()
    tunnel.backward = lambda *_: ()
    sent_at = stream(tunnel, 1500, interval=0.1)
    assert payloads(tunnel.delivered) == list(sent_at)


def test_a_pause_is_not_followed_by_a_flood():
    tunnel = connected()
    stream(tunnel, 20)
    sent = len(tunnel.forward.packets)
    tunnel.now += 5
    tunnel.run_for(1)
    assert sum(is_slot(packet) for _, packet in tunnel.forward.packets[sent:]) == 0
    assert len(tunnel.forward.packets) - sent < 5
    after = stream(tunnel, 20, first=100)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered)[-20:] == list(after)


def test_the_wait_for_a_connection_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WAITING_DATAGRAMS", 10)
    tunnel = connected()
    tunnel.start_sender(Settings(code=CODE))
    sent_at = stream(tunnel, 25, interval=0)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)[-10:]
    assert tunnel.sender_stats.drops["no_peer"] == 15
