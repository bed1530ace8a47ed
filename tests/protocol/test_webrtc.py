"""By default, a flow that is plainly WebRTC's is released at once."""

import pytest

from fectunnel.lab.virtual import lossy_path
from fectunnel.protocol.settings import Choices
from tests.support.virtual import DELAY, connected, payloads, stream

STUN = bytes.fromhex("0001 0004 2112a442") + bytes(16)
RTP = b"\x80\x60" + bytes(20)


def in_channel(datagram):
    """As TURN's ChannelData."""
    return b"\x40\x00" + len(datagram).to_bytes(2) + datagram + bytes(-len(datagram) % 4)


def passes_a_gap(opening, media=RTP, flow=7, **options):
    """Whether media on `flow` goes ahead of a lost datagram, after flow 7 has opened like that."""
    tunnel = connected(code=None, **options)
    stream(tunnel, 50)
    tunnel.send(*opening, flow=7)
    tunnel.run_for(1)
    tunnel.delivered.clear()
    tunnel.forward = lambda *_: []
    tunnel.send(b"lost")
    tunnel.forward = lossy_path(DELAY)
    tunnel.send(media, flow=flow)
    tunnel.run_for(1)
    assert sorted(payloads(tunnel.delivered)) == sorted([b"lost", media])
    return tunnel.delivered[0].datagram == media


@pytest.mark.parametrize(
    ("opening", "media"),
    [
        ([STUN], RTP),
        ([STUN, b"\x16\xfe\xfd" + bytes(20)], RTP),
        ([STUN], in_channel(RTP)),
        ([in_channel(STUN)], in_channel(RTP)),
    ],
    ids=["direct", "after DTLS", "by TURN", "by TURN, from the middle of the call"],
)
def test_media_after_stun_waits_for_no_repair(opening, media):
    assert passes_a_gap(opening, media)


@pytest.mark.parametrize(
    "opening",
    [
        [RTP],
        [STUN[:4] + bytes(20)],
        [STUN + b"x"],
        [STUN[:8]],
        [STUN, b"\x47" + bytes(187)],
        [STUN, b""],
    ],
    ids=["plain RTP", "no cookie", "wrong length", "cut short", "then MPEG-TS", "then empty"],
)
def test_anything_less_stays_in_order(opening):
    assert not passes_a_gap(opening)


@pytest.mark.parametrize("flow", [6, 8, 1 << 16 | 7])
def test_other_flows_beside_it_stay_in_order(flow):
    assert not passes_a_gap([STUN], flow=flow)


@pytest.mark.parametrize(
    "asked", [{"is_release_by_flow": False}, {"choices": Choices(release="ordered")}], ids=str
)
def test_a_release_that_a_user_gave_at_either_end_is_obeyed(asked):
    assert not passes_a_gap([STUN], **asked)
