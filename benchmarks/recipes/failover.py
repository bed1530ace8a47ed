"""Kill the path in use for a while under ffmpeg's video, on interfaces in network namespaces."""

import argparse
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.recipes.frames import FFMPEG, checksums
from benchmarks.recipes.mpegts import make_clip
from benchmarks.recipes.programs import machine, open_bench, require, start, start_send
from fectunnel.protocol.settings import Settings
from tests.support.cables import OUTAGES, Cables
from tests.support.endpoints import Application
from tests.support.namespaces import Namespace, unavailable
from tests.support.processes import ANY_PORT
from tests.support.waiting import PATIENCE

CLEAN_TIME = 5  # seconds, before the outage and after it
START_UP = 1  # in which both ends probe the MTU of each path
PATHS = ["interface=wifi", "interface=phone,backup"]


class Tap(Application):
    """Passes datagrams on to the tunnel, and keeps each with its time."""

    def __init__(self, entrance):
        self._entrance = entrance
        super().__init__(lambda datagram: datagram)

    def send(self, datagram, to):
        super().send(datagram, self._entrance)


def carried(cables):
    return [sum(cables.bytes_on(name)) for name in ("wifi", "phone")]


def play(clip, outage, seconds):
    """Return a row of the table."""
    kill, revive = OUTAGES[outage]
    with ExitStack() as cleanup:
        near = cleanup.enter_context(closing(Namespace()))
        cleanup.enter_context(near.entered())
        cables = cleanup.enter_context(closing(Cables(near, "wifi", "phone")))
        bench, folder = open_bench(cleanup)
        recv, target = cables.recv(bench)
        entrance = start_send(bench, listen=ANY_PORT, to=recv.address, path=PATHS).address
        tap = cleanup.enter_context(closing(Tap(entrance)))
        url = "udp://{}:{}?pkt_size=1316".format(*tap.address)
        source = start(cleanup, *FFMPEG, "-re", "-i", clip, "-c", "copy", "-f", "mpegts", url)
        target.wait_for(1)
        time.sleep(START_UP)
        before = carried(cables)
        time.sleep(CLEAN_TIME - START_UP)
        wifi, phone = (new - old for new, old in zip(carried(cables), before, strict=True))
        kill(cables, "wifi")
        time.sleep(seconds)
        revive(cables, "wifi")
        if source.wait(PATIENCE):
            raise subprocess.CalledProcessError(source.returncode, source.args)
        time.sleep(1)
        recording = folder / "recording.ts"
        recording.write_bytes(b"".join(target.received))
        frames, intact = ([each for _, each in checksums(video)] for video in (recording, clip))
    delays = list(delays_of(tap, target))
    return (
        outage,
        len(tap.received),
        len(tap.received) - len(delays),
        sum(delay > Settings().deadline for delay in delays),
        f"{max(delays) * 1e3:.0f} ms",
        f"{len(set(frames) & set(intact))} of {len(intact)}",
        f"{phone / (wifi + phone):.2%}",
    )


def delays_of(tap, target):
    """Delivery is in order, so each arrival is the next datagram sent that has its bytes."""
    sent = zip(tap.received, tap.times, strict=True)
    for datagram, arrived_at in zip(target.received, target.times, strict=True):
        yield arrived_at - next(sent_at for each, sent_at in sent if each == datagram)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=15, help="of each outage (15)")
    parser.add_argument("--outages", nargs="+", choices=OUTAGES, default=list(OUTAGES))
    options = parser.parse_args()
    require(parser, "ffmpeg", "nft")
    if reason := unavailable():
        parser.error(reason)
    with TemporaryDirectory() as folder:
        clip = Path(folder, "clip.mp4")
        make_clip(clip, options.seconds + 3 * CLEAN_TIME)
        print("| Outage | Datagrams | Lost | Late | Slowest | Identical frames | Backup before |")
        print("|---|---|---|---|---|---|---|", flush=True)
        for outage in options.outages:
            print("|", " | ".join(map(str, play(clip, outage, options.seconds))), "|", flush=True)
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
