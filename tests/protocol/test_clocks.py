"""Hosts sleep, clocks jump and links idle. Two seconds later, all is as before."""

import pytest

from fectunnel.lab.virtual import lossy_path
from tests.support.virtual import (
    FAR,
    NEAR,
    adaptive,
    datagram,
    is_slot,
    lossy,
    narrow,
    stream,
)

DEADLINE = 0.1
# Traffic goes both ways, so each end meets the event both as a sender and as a receiver.
MODES = [
    ("ordered", "receiver_machine"),
    ("immediate", "receiver_machine"),
    ("paced", "sender_machine"),
]
WRAP = 16.384  # of the clock on the wire


def talk(tunnel, seconds, first):
    """Send both ways. Return each direction's delays, with None for a datagram that is lost."""

    def send(data):
        tunnel.send(data)
        if tunnel.receiver.peers:
            tunnel.reply(data)

    sent_at = stream(tunnel, round(seconds / 0.01), first=first, send=send)
    return lambda: [
        [times[data] - at if data in times else None for data, at in sent_at.items()]
        for times in (
            {d.datagram: d.time for d in way} for way in (tunnel.delivered, tunnel.replies)
        )
    ]


def sleeps(tunnel, machine, seconds):
    tunnel.sleep(machine, seconds)
    tunnel.run_for(seconds)


def stalls(tunnel, machine, seconds):
    tunnel.stall(machine, seconds)
    tunnel.run_for(seconds)


def jumps(tunnel, machine, seconds):
    tunnel.step_clock(machine, seconds)


def drifts_while_idle(tunnel, machine, seconds):
    for _ in range(100):
        tunnel.run_for(seconds / 100)
        tunnel.step_clock(machine, 100e-6 * seconds / 100)


CASES = [
    *((NEAR, sleeps, seconds) for seconds in (0.07, 5, WRAP / 2, 12, WRAP + 0.1, 100)),
    *((FAR, sleeps, seconds) for seconds in (0.07, 5, 12)),
    *((NEAR, jumps, seconds) for seconds in (0.07, 12, 3600)),
    (FAR, jumps, 5),
    (NEAR, stalls, 12),
    (FAR, stalls, 5),
    (NEAR, drifts_while_idle, 9),
    (FAR, drifts_while_idle, 1000),
]


@pytest.mark.parametrize(("round_trip", "event", "seconds"), CASES)
@pytest.mark.parametrize(("release", "end"), MODES)
def test_repair_and_pacing_are_back_within_two_seconds(round_trip, release, end, event, seconds):
    tunnel = adaptive(round_trip, release=release)
    tunnel.forward, tunnel.backward = (lossy("iid:5%", round_trip, seed) for seed in (1, 2))
    talk(tunnel, 1, 0)
    event(tunnel, getattr(tunnel, end), seconds)
    talk(tunnel, 2, 1000)
    delays = talk(tunnel, 3, 2000)
    tunnel.run_for(1)
    for way in delays():
        added = [delay - round_trip / 2 for delay in way if delay is not None]
        assert len(added) >= 297  # the link loses about 15 of the 300
        assert max(added) < DEADLINE + 0.002
        if release == "paced":
            assert min(added) > DEADLINE - 0.002  # 9 s of drift is 0.9 ms


@pytest.mark.parametrize("queue", [0.06, 0.3, 1.5])
def test_a_queue_is_not_taken_for_a_jump(queue):
    """Paced release would then add a whole deadline to it, and keep that afterwards."""
    tunnel = adaptive(release="paced")
    stream(tunnel, 200)
    tunnel.forward = narrow(60_000, queue)
    stream(tunnel, 150, first=200)
    tunnel.run_for(queue)
    tunnel.forward = lossy_path(NEAR / 2)
    sent_at = stream(tunnel, 20, first=1000)
    tunnel.run_for(1)
    delays = [each.time - sent_at[each.datagram] for each in tunnel.delivered[-20:]]
    assert delays == pytest.approx([NEAR / 2 + DEADLINE] * 20, abs=0.001)


def test_a_steady_link_draws_no_pings():
    tunnel = adaptive()
    before = tunnel.sender_stats.sent.control.packets
    stream(tunnel, 900)
    assert tunnel.sender_stats.sent.control.packets == before


@pytest.mark.parametrize("idle", [9, 12, WRAP, 25])
def test_a_queue_is_seen_though_the_first_packet_after_a_silence_is_lost(idle):
    tunnel = adaptive()
    stream(tunnel, 100)
    tunnel.run_for(idle)
    # Its copy makes the receiver speak of the slot before the silence.
    tunnel.forward = lambda packet, _: () if is_slot(packet) else (NEAR / 2,)
    tunnel.send(datagram(100))
    tunnel.run_for(0.3)
    tunnel.forward = narrow(100_000, 0.3)
    stream(tunnel, 200, first=101)
    assert tunnel.sender.connection.path.model.queue == pytest.approx(0.3, abs=0.03)
