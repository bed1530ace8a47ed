"""Ping beside one CUBIC transfer on a link with a long queue, with and without --late drop."""

import argparse
import select
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from statistics import median, quantiles
from time import monotonic

from benchmarks.bonding.loads import SLOW_START, Job, transfer
from benchmarks.bonding.network import LEAD, Network
from benchmarks.bonding.subjects import SUBJECTS, TCP, Stage, start_fectunnel
from benchmarks.recipes.programs import machine, require
from fectunnel.channels.link import Link
from tests.support import namespaces

LINK = Link(round_trip=0.04, capacity=8e6, queue_time=0.6)
PATHS = {
    "No tunnel": SUBJECTS["alone 1"].start,
    "Tunnel": partial(start_fectunnel, ()),
    "`--late drop`": partial(start_fectunnel, (), flags=("--late", "drop")),
}
PING = struct.Struct("d48x")  # when it left, in as many bytes as ping's
INTERVAL, PATIENCE = 0.02, 2.0


def ping(near, far, address, starts_at, seconds):
    """Return the round trips, and how many pings were sent."""
    count, sent, round_trips = round(seconds / INTERVAL), 0, []
    while (now := monotonic()) < starts_at + seconds + PATIENCE:
        if sent < count and now >= starts_at + sent * INTERVAL:
            near.sendto(PING.pack(now), address)
            sent += 1
        for ready in select.select([near, far], [], [], INTERVAL / 4)[0]:
            packet, source = ready.recvfrom(PING.size)
            if ready is far:
                far.sendto(packet, source)
            else:
                round_trips.append(monotonic() - PING.unpack(packet)[0])
    return round_trips, sent


def measure(start_path, is_down, seconds):
    with ExitStack() as cleanup:
        starts_at = monotonic() + LEAD
        stage = Stage(cleanup, Network(cleanup, [LINK], 1, starts_at, is_down), TCP)
        server, ends = start_path(stage), []
        for host in stage.near, stage.far:
            with host.entered():
                ends.append(cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
        ends[1].bind(server)
        pool = cleanup.enter_context(ThreadPoolExecutor())
        pings = pool.submit(ping, *ends, server, starts_at + SLOW_START, seconds)
        job = Job("", [LINK], "", TCP, "fectunnel", 1, seconds, is_down)
        megabits = transfer(job, stage, server, starts_at).megabits
        round_trips, sent = pings.result()
    times = median(round_trips), quantiles(round_trips, n=20)[-1]
    lost = 1 - len(round_trips) / sent
    return f"{megabits:.2f} | {times[0] * 1e3:.0f} | {times[1] * 1e3:.0f} | {lost:.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="of each run (default: 30)")
    options = parser.parse_args()
    require(parser, "wireguard-go", "wg")
    if reason := namespaces.unavailable():
        parser.error(reason)
    print("| Transfer | Path | Mbit/s | Median ping, ms | 95th percentile | Pings lost |")
    print("|---|---|---|---|---|---|", flush=True)
    for is_down, way in enumerate(("Up", "Down")):
        for name, start_path in PATHS.items():
            figures = measure(start_path, bool(is_down), options.seconds)
            print(f"| {way} | {name} | {figures} |", flush=True)
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
