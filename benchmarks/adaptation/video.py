"""Records the sizes and times of ffmpeg's H.264 RTP, on loopback."""

import socket
import struct
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

_FFMPEG = ("ffmpeg", "-nostdin", "-loglevel", "error")
_LOOPBACK = "127.0.0.1"
_PATIENCE = 120.0
_LINUX_SO_TIMESTAMP = 29  # the socket module has no name for it
_TIMEVAL = struct.Struct("ll")


class Recording(NamedTuple):
    name: str
    times: list[float]
    sizes: list[int]


def record(megabits: int, seconds: float) -> Recording:
    """Encodes first, so that the times do not depend on how fast this machine encodes."""
    with TemporaryDirectory() as directory, _listener() as rtp, _listener() as rtcp:
        clip = Path(directory, "clip.mp4")
        rate = f"{megabits}M"
        encode = (
            f"-f lavfi -i testsrc2=size=1280x720:rate=30 -t {seconds} -c:v libx264 -g 60 "
            f"-preset ultrafast -tune zerolatency -b:v {rate} -maxrate {rate} -bufsize {rate}"
        )
        subprocess.run([*_FFMPEG, *encode.split(), clip], check=True, timeout=_PATIENCE)
        url = f"rtp://{_LOOPBACK}:{rtp.getsockname()[1]}?rtcpport={rtcp.getsockname()[1]}"
        stream = [*_FFMPEG, "-re", "-i", clip, "-c", "copy", "-f", "rtp", url]
        with subprocess.Popen(stream, stdout=subprocess.DEVNULL) as ffmpeg:
            try:
                arrivals = _receive(rtp, ffmpeg, time.monotonic() + seconds + _PATIENCE)
            finally:
                ffmpeg.kill()
    if ffmpeg.returncode or not arrivals:
        raise subprocess.CalledProcessError(ffmpeg.returncode, stream)
    times, sizes = map(list, zip(*sorted(arrivals), strict=True))
    return Recording(f"ffmpeg {megabits} Mbit/s", times, sizes)


def _listener() -> socket.socket:
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    if sys.platform == "linux":  # the kernel's times are right even if this process is kept waiting
        listener.setsockopt(socket.SOL_SOCKET, _LINUX_SO_TIMESTAMP, 1)
    listener.bind((_LOOPBACK, 0))
    listener.settimeout(0.2)
    return listener


def _receive(
    listener: socket.socket, ffmpeg: subprocess.Popen[bytes], give_up_at: float
) -> list[tuple[float, int]]:
    arrivals = []
    while time.monotonic() < give_up_at:
        try:
            datagram, stamps, _, _ = listener.recvmsg(65_535, socket.CMSG_SPACE(_TIMEVAL.size))
        except TimeoutError:
            if ffmpeg.poll() is not None:
                break
            continue
        seconds, microseconds = _TIMEVAL.unpack(stamps[0][2]) if stamps else (time.time(), 0)
        arrivals.append((seconds + microseconds / 1e6, len(datagram)))
    return arrivals
