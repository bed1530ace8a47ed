"""ffmpeg's video through two real daemons and a lossy link, compared frame by frame."""

import shutil
import subprocess
from contextlib import closing

import pytest

from tests.support.endpoints import LOOPBACK, Application
from tests.support.processes import CODE
from tests.support.relay import bursts, drop_numbered, scattered
from tests.support.waiting import PATIENCE, wait_for

pytestmark = pytest.mark.skipif(
    shutil.which("ffmpeg") is None, reason="ffmpeg is not installed, so real video is not tested"
)

FRAMES = 50
END = b"end of stream"
TS_DATAGRAM = 1316
MUXERS = {
    "rtp": ("-f rtp -rtpflags skip_rtcp", 1400),
    "mpegts": ("-f mpegts -flush_packets 0", TS_DATAGRAM),
}

RTP_HEADER = 12
START_CODE = b"\0\0\0\1"
STAP_A, FU_A = 24, 28


def ffmpeg(*arguments, stdin=b"", check=True):
    command = ["ffmpeg", "-loglevel", "error", *map(str, arguments)]
    result = subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE)
    assert not (check and result.returncode), result.stderr.decode()
    return result.stdout.decode()


def stream(clip, muxer, entrance, target):
    """Play the clip in real time to `entrance`, and return the datagrams that reach `target`."""
    options, size = MUXERS[muxer]
    url = f"udp://{LOOPBACK}:{entrance[1]}?localaddr={LOOPBACK}&pkt_size={size}"
    ffmpeg("-re", "-i", clip, "-c", "copy", *options.split(), url)
    with closing(Application()) as marker:
        # Every path here keeps order, so nothing more will come once a marker has.
        wait_for(lambda: END in target.received or marker.send(END, entrance), "the stream's end")
    return target.received[: target.received.index(END)]


def h264_from_rtp(datagrams):
    """Undo RFC 6184's packing. ffmpeg's own receiver needs fixed ports and ends on a timeout."""
    for datagram in datagrams:
        payload = datagram[RTP_HEADER:]
        kind = payload[0] & 0x1F
        if kind == FU_A:
            if payload[1] & 0x80:  # the first fragment
                yield START_CODE + bytes([payload[0] & 0xE0 | payload[1] & 0x1F])
            yield payload[2:]
        elif kind == STAP_A:
            units = payload[1:]
            while units:
                end = 2 + int.from_bytes(units[:2])
                yield START_CODE + units[2:end]
                units = units[end:]
        else:
            yield START_CODE + payload


def frame_hashes(muxer, datagrams):
    container, parts = ("h264", h264_from_rtp(datagrams)) if muxer == "rtp" else (muxer, datagrams)
    options = f"-threads 1 -f {container} -i - -f framemd5 -".split()
    report = ffmpeg(*options, stdin=b"".join(parts), check=False)  # damage may make it fail
    return [line.split()[-1] for line in report.splitlines() if not line.startswith("#")]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("video") / "clip.ts"
    source = f"-f lavfi -i testsrc2=size=320x240:rate=25 -frames:v {FRAMES}"
    # ffmpeg keeps real time, so the whole clip must fit in the buffer of a process that stalls.
    encoder = "-c:v libx264 -preset ultrafast -tune zerolatency -g 25 -b:v 400k -threads 1"
    ffmpeg(*source.split(), *encoder.split(), path)
    return path


@pytest.fixture(scope="module", params=MUXERS)
def muxer(request):
    return request.param


@pytest.fixture(scope="module")
def clean_hashes(clip, muxer):
    with closing(Application()) as target:
        datagrams = stream(clip, muxer, target.address, target)
    if muxer == "mpegts":
        assert {len(datagram) for datagram in datagrams[:-1]} == {TS_DATAGRAM}
    hashes = frame_hashes(muxer, datagrams)
    assert len(set(hashes)) == len(hashes) == FRAMES
    return hashes


@pytest.mark.parametrize("pattern", [bursts, scattered])
def test_video_through_the_tunnel_is_identical(bench, clip, muxer, clean_hashes, pattern):
    tunnel = bench.tunnel(forward=drop_numbered(pattern(CODE)))
    datagrams = stream(clip, muxer, tunnel.send.address, tunnel.target)
    assert frame_hashes(muxer, datagrams) == clean_hashes
    assert tunnel.recv.metric("datagrams_repaired_total") > len(datagrams) / 10


@pytest.mark.parametrize("pattern", [bursts, scattered])
def test_the_same_loss_damages_the_bare_stream(bench, clip, muxer, clean_hashes, pattern):
    target = bench.application()
    relay = bench.relay(target.address, drop_numbered(pattern(CODE), among=lambda packet: True))
    hashes = frame_hashes(muxer, stream(clip, muxer, relay.address, target))
    assert hashes, "nothing was decoded, so this shows nothing about damage"
    assert len(set(hashes) & set(clean_hashes)) < FRAMES / 2
