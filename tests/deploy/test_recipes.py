"""The WireGuard recipe's MTU, and how the MPEG-TS benchmark counts damage."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.recipes.encoder import bad_share
from benchmarks.recipes.frames import FFMPEG, Recording
from benchmarks.recipes.mpegts import make_clip
from benchmarks.recipes.wireguard import RECIPE_MTU, USUAL_MTU
from fectunnel.protocol import wire
from tests.support.virtual import RecordingPath, connected, stream

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
WIREGUARD_OVERHEAD = 32
TS_PACKET = 188


def test_the_page_leaves_room_for_window_repair():
    largest = int(re.search(r"Left for WireGuard's MTU \| (\d+)", PAGE)[1])
    assert largest + WIREGUARD_OVERHEAD + wire.MIX_OVERHEAD + wire.SEAL_SIZE + 28 == 1500
    assert int(re.search(r"^MTU = (\d+)", PAGE, re.MULTILINE)[1]) == RECIPE_MTU <= largest


@pytest.mark.parametrize(("mtu", "is_whole"), [(RECIPE_MTU, True), (USUAL_MTU, False)])
def test_a_full_wireguard_packet_and_its_copy_are_whole_at_the_recipes_mtu(mtu, is_whole):
    size = mtu + WIREGUARD_OVERHEAD
    tunnel = connected(code=None)
    tunnel.forward = path = RecordingPath(lose=lambda number: number == 5)
    stream(tunnel, 20, size=size)
    whole = sum(len(packet) > size for _, packet in path.packets)
    assert tunnel.sender_stats.copies > 0
    assert (whole >= 20 + tunnel.sender_stats.copies) == is_whole


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_a_lost_datagram_counts_as_damage_until_the_next_keyframe(tmp_path):
    clip, whole, cut = (tmp_path / name for name in ("clip.mp4", "whole.ts", "cut.ts"))
    make_clip(clip, seconds=3)  # with keyframes at 0 and 50
    subprocess.run([*FFMPEG, "-i", clip, "-c", "copy", whole], check=True)
    data = whole.read_bytes()
    at = len(data) // 3 // TS_PACKET * TS_PACKET
    cut.write_bytes(data[:at] + data[at + 7 * TS_PACKET :])
    assert Recording(whole, clip).damaged == set()
    damaged = Recording(cut, clip).damaged
    assert 10 < min(damaged) < 40
    assert damaged == set(range(min(damaged), 50))


def test_a_lost_packet_counts_until_the_next_key_frame_and_a_late_one_for_its_own():
    def packet(frame):
        return bytes(4) + frame.to_bytes(4) + bytes(4) + (b"\x41" if frame % 5 else b"\x67")

    sent = {packet(frame): frame / 30 for frame in range(10)}
    arrived = {each: time + 0.05 for each, time in sent.items()}
    assert bad_share(sent, arrived) == 0
    del arrived[packet(2)]
    arrived[packet(7)] += 0.1
    assert bad_share(sent, arrived) == 0.4
