"""Count the damaged frames of ffmpeg's MPEG-TS on the same outages, with and without the tunnel."""

import argparse
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.recipes.frames import FFMPEG, HEIGHT, WIDTH, Recording, draw
from benchmarks.recipes.programs import (
    TEST_LINK,
    link_bytes,
    machine,
    open_bench,
    require,
    start,
    start_send,
)
from benchmarks.speed.tunnel import free_port
from tests.support.endpoints import LOOPBACK
from tests.support.processes import ANY_PORT
from tests.support.waiting import PATIENCE, wait_for

ENCODER = "-c:v libx264 -preset ultrafast -tune zerolatency -g 50 -b:v 800k -maxrate 800k"
FINAL_SILENCE = 8_000_000  # microseconds


class Run(NamedTuple):
    bare: Recording
    tunnel: Recording
    added: float  # bytes on the link in both directions, as a share of the bare stream's


def make_clip(path, seconds):
    source = f"-f lavfi -i testsrc2=size={WIDTH}x{HEIGHT}:rate=25 -t {seconds}"
    subprocess.run([*FFMPEG, *f"{source} {ENCODER} -bufsize 400k".split(), path], check=True)


def start_recorder(cleanup, port, path):
    url = f"udp://{LOOPBACK}:{port}?localaddr={LOOPBACK}&timeout={FINAL_SILENCE}"
    command = *FFMPEG, "-y", "-i", url, "-c", "copy", path
    recorder = start(cleanup, *command, stderr=subprocess.DEVNULL)  # it reports each damage
    wait_for(lambda: f":{port:04X} 0000" in Path("/proc/net/udp").read_text(), "ffmpeg to listen")
    return recorder


def stream(clip, seed, options):
    paths = [clip.with_name(f"{name}-{seed}.ts") for name in ("bare", "tunnel")]
    with ExitStack() as cleanup:
        bench, _ = open_bench(cleanup)
        ports = free_port(), free_port()
        recv = bench.recv((LOOPBACK, ports[1]), metrics=None)
        flags = {"outages": options.outages, "delay": f"{options.round_trip_ms / 2}ms"}
        links = [
            bench.start("emulate", listen=ANY_PORT, to=to, metrics=ANY_PORT, seed=seed, **flags)
            for to in ((LOOPBACK, ports[0]), recv.address)
        ]
        entrances = [link.address for link in links]
        # A link counts ticks from its first packet, so this makes both lose the same moments.
        with socket.socket(type=socket.SOCK_DGRAM) as primer:
            for entrance in entrances:
                primer.sendto(b"start", entrance)
        entrances[1] = start_send(bench, listen=ANY_PORT, to=entrances[1]).address
        recorders = [start_recorder(cleanup, *each) for each in zip(ports, paths, strict=True)]
        outputs = "|".join(
            f"[f=mpegts]udp://{host}:{port}?pkt_size=1316" for host, port in entrances
        )
        source = *FFMPEG, "-re", "-i", clip, "-map", "0", "-c", "copy", "-f", "tee", outputs
        subprocess.run(source, check=True, timeout=options.seconds + PATIENCE)
        bare_bytes, tunnel_bytes = map(link_bytes, links)
        for recorder in recorders:
            recorder.wait(PATIENCE)
    return Run(*(Recording(path, clip) for path in paths), tunnel_bytes / bare_bytes - 1)


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--outages", default=TEST_LINK, help="when the link is down both ways")
    parser.add_argument("--round-trip-ms", type=float, default=40, help="of the link")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5], help="of the runs")
    parser.add_argument("--seconds", type=int, default=40, help="the length of the clip")
    parser.add_argument("--picture", type=Path, default="build/before-after.png", help="to draw")
    options = parser.parse_args()
    require(parser, "ffmpeg")
    return options


def main():
    options = parse_options()
    with TemporaryDirectory() as folder:
        clip = Path(folder, "clip.mp4")
        make_clip(clip, options.seconds)
        print("| Seed | Damaged frames, no tunnel | Damaged frames, tunnel | Bytes added |")
        print("|---|---|---|---|", flush=True)
        runs = {}
        for seed in options.seeds:
            bare, tunnel, added = runs[seed] = stream(clip, seed, options)
            counts = f"{len(bare.damaged)} | {len(tunnel.damaged)}"
            print(f"| {seed} | {counts} | {added:.0%} |", flush=True)
        seed = sorted(runs, key=lambda seed: len(runs[seed].tunnel.damaged))[len(runs) // 2]
        number = draw(runs[seed].bare, runs[seed].tunnel, clip, options.picture)
    print(f"\n{options.picture} shows frame {number} of {bare.length} with seed {seed}")
    print(machine())


if __name__ == "__main__":
    main()
