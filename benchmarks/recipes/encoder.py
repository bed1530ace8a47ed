"""Count x264's damaged or late frames on recorded links: as it follows the advised rate, and fixed
at the same mean rate."""

import argparse
import select
import socket
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from benchmarks.live.rows import DEADLINE
from benchmarks.recipes.programs import machine, open_bench, require, start, start_send
from fectunnel.channels.capacity import read_capacity
from tests.support.endpoints import LOOPBACK
from tests.support.processes import ANY_PORT

SENDER = "/usr/bin/python3", Path(__file__).parents[2] / "deploy" / "lab" / "follow_rate.py"
FRAME_RATE, DELAY, MOST_KILOBITS = 30, 0.02, 8000
# The moving pattern can use any rate. The encoder's settings are the recipe's.
PIPELINE = (
    "videotestsrc is-live=true num-buffers={frames} pattern=smpte horizontal-speed=4 "
    "! video/x-raw,format=I420,width=960,height=540,framerate=30/1 "
    "! x264enc name=encoder bitrate={kilobits} tune=zerolatency speed-preset=ultrafast "
    "key-int-max=60 vbv-buf-capacity=50 "
    "! rtph264pay mtu=1200 config-interval=-1 ! multiudpsink sync=false clients={clients}"
)
FINAL_SILENCE, CALIBRATION = 3.0, 6  # seconds
RTP_HEADER, SEQUENCE_PARAMETERS = 12, 7


class Run(NamedTuple):
    megabits: float  # a second
    bad: float  # the share of the frames


def bad_share(sent, arrived):
    """Both give each packet's time. A lost packet damages every frame until the next key frame."""
    frames = defaultdict(list)
    for packet in sent:
        frames[packet[4:8]].append(packet)
    bad, is_damaged = 0, False
    for packets in frames.values():
        is_key = any(packet[RTP_HEADER] & 31 == SEQUENCE_PARAMETERS for packet in packets)
        is_damaged = (is_damaged and not is_key) or any(each not in arrived for each in packets)
        bad += is_damaged or any(arrived[each] - sent[each] > DELAY + DEADLINE for each in packets)
    return bad / len(frames)


def stream(trace, kilobits, seconds):
    """With no `kilobits`, the encoder follows the advice."""
    with ExitStack() as cleanup:
        bench, _ = open_bench(cleanup)
        tap, sink = (cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        for each in tap, sink:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            each.bind(ANY_PORT)
        recv = bench.recv(sink.getsockname(), metrics=None)
        half = read_capacity(trace).length / 2
        flags = {"capacity": trace, "delay": f"{DELAY}s", "start": f"{half}s"}
        link = bench.start("emulate", listen=ANY_PORT, to=recv.address, **flags)
        send = start_send(bench, listen=ANY_PORT, to=link.address, metrics=ANY_PORT)
        url = send.wait_for_log(r"metrics on (http://\S+)/metrics")[1] + "/rate"
        clients = ",".join(f"{LOOPBACK}:{port}" for _, port in (tap.getsockname(), send.address))
        seconds = seconds or int(half)
        pipeline = PIPELINE.format(
            frames=seconds * FRAME_RATE, kilobits=kilobits or MOST_KILOBITS, clients=clients
        )
        program = ("gst-launch-1.0", "--quiet") if kilobits else (*SENDER, url)
        encoder = start(cleanup, *program, *pipeline.split(), stdout=subprocess.DEVNULL)
        times = {tap: {}, sink: {}}
        while (ready := select.select(times, [], [], FINAL_SILENCE)[0]) or encoder.poll() is None:
            for each in ready:
                times[each].setdefault(each.recv(1 << 16), monotonic())
        if encoder.returncode:
            raise SystemExit("the encoder failed: see docs/recipes.md for what it needs")
    return Run(sum(map(len, times[tap])) * 8e-6 / seconds, bad_share(times[tap], times[sink]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="+", type=Path, help="of capacity; the second half is used")
    parser.add_argument("--seconds", type=int, help="of each run (default: that half)")
    options = parser.parse_args()
    require(parser, "gst-launch-1.0")
    print("| Link | Following: Mbit/s | Damaged or late | Fixed: Mbit/s | Damaged or late |")
    print("|---|---|---|---|---|", flush=True)
    for trace in options.traces:
        following = stream(trace, None, options.seconds)
        # x264 falls short of what it is asked for, so a short run shows by how much.
        asked = round(following.megabits * 1e3)
        asked = round(asked * following.megabits / stream(trace, asked, CALIBRATION).megabits)
        fixed = stream(trace, asked, options.seconds)
        cells = (f"{run.megabits:.2f} | {run.bad:.1%}" for run in (following, fixed))
        print(f"| {trace.stem} | {' | '.join(cells)} |", flush=True)
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
