"""What becomes of a datagram that comes after its deadline."""

from math import inf

import pytest

from fectunnel.lab.virtual import lossy_path
from fectunnel.protocol.settings import Choices, Settings
from tests.support.c_source import constants
from tests.support.virtual import DELAY, added_delays, connected, is_slot, payloads, stream
from tests.support.virtual_paths import Cable, joined

WIREGUARD = b"\x04\0\0\0"


def with_a_straggler(head, count=100, choices=None, **settings):
    """The first datagram comes twice, a second late. Returns those sent, and those delivered."""
    tunnel = connected(choices=choices, code=None, resend=False, overhead=0, **settings)
    sent = [head + number.to_bytes(28) for number in range(count)]
    tunnel.forward = lambda packet, _: [1.0, 1.1] if is_slot(packet) else []
    tunnel.send(sent[0])
    tunnel.forward = lossy_path(DELAY)
    tunnel.send(*sent[1:])
    tunnel.run_for(2)
    return sent, payloads(tunnel.delivered)


def test_wireguard_gets_a_late_datagram_once():
    sent, delivered = with_a_straggler(WIREGUARD)
    assert delivered == [*sent[1:], sent[0]]


def test_other_flows_stay_in_order():
    sent, delivered = with_a_straggler(b"\x47\0\0\0")
    assert delivered == sent[1:]


@pytest.mark.parametrize("on_send", [False, True])
def test_order_that_a_user_asked_for_is_kept_for_wireguard_too(on_send):
    asked = Choices(release="ordered")
    by_flow = asked.over(Settings()).is_release_by_flow if on_send else True
    choices = None if on_send else asked
    sent, delivered = with_a_straggler(WIREGUARD, choices=choices, is_release_by_flow=by_flow)
    assert delivered == sent[1:]


@pytest.mark.parametrize(("more", "comes"), [(0, True), (1, False)])
def test_a_datagram_too_old_to_be_remembered_is_dropped(more, comes):
    sent, delivered = with_a_straggler(WIREGUARD, constants()["REMEMBERED_DATAGRAMS"] + more)
    assert delivered == sent[1:] + sent[:1] * comes


def late_pair():
    """Returns a tunnel with two paths and no repair, and the cable in use."""
    first, second = Cable(), Cable()
    tunnel = joined(first, second, resend=False, overhead=0)
    stream(tunnel, 10)
    tunnel.run_for(1)
    tunnel.delivered.clear()
    return tunnel, first


def test_a_late_datagram_waits_for_one_that_is_only_queued():
    tunnel, cable = late_pair()
    for cable.forward.delay, datagram in (0.2, b"first"), (0.15, b"second"):
        tunnel.send(datagram)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == [b"first", b"second"]


def test_that_wait_makes_no_other_datagram_late():
    tunnel, cable = late_pair()
    sent_at = {}
    for cable.forward.delay, datagram in (9, b"lost"), (0.15, b"late"), (0.11, b"in time"):
        sent_at[datagram] = tunnel.now
        tunnel.send(datagram)
        tunnel.run_for(0.02 if datagram == b"lost" else 0.045)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == [b"late", b"in time"]
    assert added_delays(tunnel.delivered, sent_at)[1] <= 0.1


def played(tunnel, cables, *plan):
    """Send each (cable, delay, datagram) 1 ms apart, where no delay loses it. Returns what came,
    each with its delay."""
    sent_at, paths = {}, tunnel.sender.connection.paths
    for cable, delay, datagram in plan:
        sent_at[datagram] = tunnel.now
        cables[cable].forward.delay = delay or 9
        paths[cable].send_datagrams([(0, [datagram])], [], tunnel.now)
        tunnel.run_for(0.001)
    tunnel.run_for(1)
    return {datagram: time - sent_at[datagram] for time, _, datagram in tunnel.delivered}


def pair():
    cables = Cable(), Cable()
    return joined(*cables, resend=False, overhead=0), cables


def test_wireguard_does_not_wait_for_a_retransmission_and_other_flows_do():
    tunnel = connected(code=None)
    sent = [WIREGUARD + bytes(28), WIREGUARD + bytes(29), b"other", WIREGUARD + bytes(30)]
    stream(tunnel, 50)
    tunnel.run_for(1)
    tunnel.delivered.clear()
    tunnel.forward = lambda *_: []
    tunnel.send(sent[0])
    tunnel.forward = lossy_path(DELAY)
    for datagram in sent[1:]:
        tunnel.send(datagram)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == [sent[1], sent[3], sent[0], sent[2]]


def test_wireguard_passes_a_lost_datagram_but_not_one_in_another_queue():
    early, lost, queued, after, last = (WIREGUARD + bytes(28 + size) for size in range(5))
    plan = (1, DELAY, early), (0, None, lost), (1, DELAY + 0.01, queued), (0, DELAY, after)
    came = played(*pair(), *plan, (1, DELAY + 0.01, last))
    assert list(came) == [early, queued, after, last]
    assert max(came.values()) < DELAY + 0.02


@pytest.mark.parametrize(("size", "waits"), [(1311, False), (1312, True)])
def test_only_a_transfer_waits_beyond_the_deadline_for_a_stalled_path(size, waits):
    first, second = (WIREGUARD + bytes([number]) * (size - 4) for number in range(2))
    came = played(*pair(), (0, DELAY + 0.15, first), (1, DELAY, second))
    assert list(came) == ([first, second] if waits else [second, first])


def test_a_transfer_holds_no_call_beyond_its_deadline():
    stalled, bulk, call = (WIREGUARD + bytes(size) for size in (1400, 1401, 200))
    came = played(*pair(), (0, DELAY + 0.15, stalled), (1, DELAY, bulk), (1, DELAY, call))
    assert list(came) == [bulk, call, stalled]
    assert came[call] <= DELAY + 0.1


def test_a_key_frame_behind_a_lost_datagram_is_handed_over_within_the_deadline():
    tunnel, cable = late_pair()
    cable.forward.delay = 9
    tunnel.send(b"lost")
    cable.forward.delay, sent_at = DELAY, tunnel.now
    step = tunnel.sender.connection.path.start_step(inf, inf)
    for number in range(100):
        assert step.follow([(0, [number.to_bytes(1200)])], sent_at)
    tunnel.run_for(1)
    assert len(tunnel.delivered) == 100
    assert tunnel.delivered[-1].time <= sent_at + DELAY + 0.1
