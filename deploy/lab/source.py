"""Streams a test picture for the given seconds: the same datagrams to each of three paths."""

import os
import sys

from readiness import wait_until_ready

PATHS = ("send:5000", "emulate-direct:6000", "sink:5000")
PICTURE = "testsrc2=size=640x360:rate=25"
ENCODER = "-c:v libx264 -preset veryfast -tune zerolatency -g 50 -b:v 1M -maxrate 1M -bufsize 200k"
FOLLOWING = (
    "/usr/bin/python3 follow_rate.py http://send:9464/rate "
    "videotestsrc is-live=true num-buffers={frames} horizontal-speed=4 "
    "! video/x-raw,format=I420,width=640,height=360,framerate=25/1 "
    "! x264enc name=encoder bitrate=4000 tune=zerolatency speed-preset=ultrafast "
    "key-int-max=50 vbv-buf-capacity=50 "
    "! mpegtsmux alignment=7 ! multiudpsink sync=false clients={clients}"
)


def main(seconds: str, is_adaptive: bool) -> None:
    if not seconds.isdecimal() or int(seconds) == 0:
        sys.exit(f"DURATION is {seconds!r}, but must be a number of seconds, like 60")
    wait_until_ready("send")
    print(f"streaming for {seconds} s")
    if is_adaptive:
        words = FOLLOWING.format(frames=25 * int(seconds), clients=",".join(PATHS)).split()
        os.execv(words[0], words)
    outputs = "|".join(f"[f=mpegts]udp://{path}?pkt_size=1316" for path in PATHS)
    command = f"ffmpeg -nostdin -v error -re -f lavfi -i {PICTURE} -t {seconds} {ENCODER} -map 0"
    os.execvp("ffmpeg", [*command.split(), "-f", "tee", outputs])


if __name__ == "__main__":
    main(sys.argv[1], "adaptive" in sys.argv[2:])
