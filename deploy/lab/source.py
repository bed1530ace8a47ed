"""Streams a test picture for the given seconds: the same datagrams to each of three paths."""

import os
import sys

from readiness import wait_until_ready

PATHS = ("send:5000", "emulate-direct:6000", "sink:5000")
PICTURE = "testsrc2=size=640x360:rate=25"
ENCODER = "-c:v libx264 -preset veryfast -tune zerolatency -g 50 -b:v 1M -maxrate 1M -bufsize 200k"


def main(seconds: str) -> None:
    if not seconds.isdecimal() or int(seconds) == 0:
        sys.exit(f"DURATION is {seconds!r}, but must be a number of seconds, like 60")
    wait_until_ready("send")
    print(f"streaming for {seconds} s")
    outputs = "|".join(f"[f=mpegts]udp://{path}?pkt_size=1316" for path in PATHS)
    command = f"ffmpeg -nostdin -v error -re -f lavfi -i {PICTURE} -t {seconds} {ENCODER} -map 0"
    os.execvp("ffmpeg", [*command.split(), "-f", "tee", outputs])


if __name__ == "__main__":
    main(sys.argv[1])
