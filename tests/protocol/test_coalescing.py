"""A call costs few decisions while nothing happens, and yet no news is missed."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.repair.protection import Protection
from tests.support import reference_peer as ref
from tests.support.ends import RealResponder
from tests.support.reference_peer import chunk, stamp
from tests.support.virtual import DELAY, RecordingPath, added_delays, connected, payloads, stream

VOICE = {"interval": 0.02, "size": 172}


def call(tunnel, count, first=0):
    def both_ways(data):
        tunnel.send(data)
        tunnel.reply(data)

    return stream(tunnel, count, first=first, send=both_ways, **VOICE)


def settled_call(forward=None, backward=None):
    tunnel = connected(forward, backward, code=None)
    call(tunnel, 250)
    return tunnel


def count_calls(monkeypatch, *names):
    counts = Counter()

    def counted(name, method):
        def wrapper(*arguments):
            counts[name] += 1
            return method(*arguments)

        return wrapper

    for name in names:
        monkeypatch.setattr(Outbound, name, counted(name, getattr(Outbound, name)))
    return counts


def jittery(seed, most):
    rng = random.Random(seed)
    return lambda packet, now: (DELAY + rng.random() * most(now),)


@pytest.mark.parametrize("jitter", [0, 0.004])
def test_each_end_of_a_clean_call_decides_about_once_a_second(monkeypatch, jitter):
    tunnel = settled_call(*(jittery(seed, lambda now: jitter) for seed in (1, 2)))
    counts = count_calls(monkeypatch, "start_step", "handle_ack", "handle_report")
    sent_at = call(tunnel, 500, first=250)
    assert len(counts) == 3
    assert max(counts.values()) <= 2 * 10 * 2
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered)[250:] == payloads(tunnel.replies)[250:] == list(sent_at)
    assert tunnel.sender_stats.copies == tunnel.receiver_stats.copies == 0


@pytest.mark.parametrize("count", range(1, 9))
def test_the_last_datagram_of_a_call_is_resent_in_time(count):
    """No later slot shows its gap, so it takes a timeout that has been put off again and again."""
    tunnel = settled_call(RecordingPath(lambda number: number == 250 + count - 1))
    sent_at = call(tunnel, count, first=250)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered)[250:] == list(sent_at)
    assert DELAY < max(added_delays(tunnel.delivered[250:], sent_at)) <= 0.1


def test_a_dead_path_counts_as_failed_as_soon_as_ever():
    tunnel = settled_call()
    connection, died_at = tunnel.sender.connection, tunnel.now
    tunnel.backward = lambda packet, now: ()
    while not connection.has_failed(tunnel.now):
        assert tunnel.now - died_at < 0.5 + 1.5 * 2 * DELAY + 0.06
        stream(tunnel, 1, **VOICE)
    assert tunnel.now - died_at > 0.5


@pytest.mark.parametrize("wait", [0, 15, 30])
def test_a_new_queue_is_known_with_the_first_answer_that_met_it(wait):
    tunnel = settled_call()
    call(tunnel, wait, first=250)
    tunnel.forward.delay += 0.008  # too little for a timeout
    call(tunnel, 6, first=250 + wait)
    assert tunnel.sender.connection.path.model.queue > 0.004


def test_the_round_trip_is_known_as_well_as_if_each_acknowledgement_were_read(monkeypatch):
    def timeout_after_jitter_has_ended():
        links = (jittery(seed, lambda now: 0.015 if now < 6 else 0.0) for seed in (1, 2))
        tunnel = settled_call(*links)
        call(tunnel, 250, first=250)
        return tunnel.sender.connection.path.model.timeout

    coalesced = timeout_after_jitter_has_ended()
    monkeypatch.setattr(Protection, "coalesce_acks", lambda *_: None)
    assert coalesced == pytest.approx(timeout_after_jitter_has_ended(), abs=0.002)


def test_a_clean_call_shows_no_queue():
    tunnel = settled_call()
    for number in range(250, 350):
        call(tunnel, 1, first=number)
        assert tunnel.sender.connection.path.model.delay(tunnel.now) < 0.002


@pytest.mark.parametrize("count", [15, 25, 35, 45])
def test_a_path_does_not_fail_for_losing_the_last_acknowledgements_before_a_pause(count):
    tunnel = settled_call()
    stream(tunnel, count, first=250, **VOICE)
    backward, tunnel.backward = tunnel.backward, lambda packet, now: ()
    stream(tunnel, 1, first=250 + count, **VOICE)
    tunnel.run_for(0.15)
    tunnel.backward = backward
    tunnel.run_for(2)
    assert tunnel.sender_stats.sessions == 1


def test_a_shorter_deadline_that_came_during_a_long_silence_holds_at_once():
    forward = RecordingPath(lambda number: number == 1)
    tunnel = connected(forward, code=None, deadline=1.0, overhead=0.0)
    tunnel.run_for(30)
    tunnel.sender.configure(replace(tunnel.sender.settings, deadline=0.1), tunnel.now)
    tunnel.run_for(30)
    sent_at = stream(tunnel, 20, **VOICE)
    tunnel.run_for(2)
    assert max(added_delays(tunnel.delivered, sent_at)) <= 0.1


def test_a_call_that_has_ended_soon_leaves_nothing_to_wait_for():
    tunnel = settled_call()
    tunnel.run_for(0.3)
    assert not tunnel.sender.connection.is_busy
    tunnel.run_for(3)
    assert tunnel.sender_stats.sessions == 1


@pytest.mark.parametrize(("flags", "reports"), [(b"", 12), (b"\1", 3)])
def test_a_thin_stream_gets_few_reports_until_a_slot_is_missing(flags, reports):
    real = RealResponder(code=None).handshake(features=ref.COPIES)
    real.take(real.peer.control(ref.ask(1, 50, 0, extra=flags)))

    def reports_during(numbers):
        before = len(real.peer.all_bodies(ref.REPORT))
        for number in numbers:
            slot = ref.slot(0, ref.coded_bytes(stamp(number, real.clock) + chunk(b"data")))
            real.take(real.peer.seal(ref.SLOT, slot, number))
            real.wait(0.02)
        return len(real.peer.all_bodies(ref.REPORT)) - before

    assert reports_during(range(150)) == pytest.approx(reports, abs=reports // 6)
    reports_during(range(150, 160))
    assert reports_during(range(161, 186)) >= 2
