"""Stands in for many `fectunnel send` processes, which would not fit on a small machine.

Each sender is the product's own link, with its socket, handshake, timers and encoder. They take
turns with the datagrams that reach one port.
"""

import argparse
import asyncio
import gc
import os
from itertools import cycle

import uvloop

from fectunnel.net.addresses import HostPort
from fectunnel.net.client_link import ClientLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.handshake.keys import parse_key
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats

_FLOW = 1


async def _serve(options: argparse.Namespace) -> None:
    key = parse_key(os.environ["FECTUNNEL_KEY"])
    stats, readers = Stats(), Readers()
    far_end = HostPort("127.0.0.1", options.to_port)
    links = []
    for _ in range(options.count):
        link = ClientLink(
            key, Settings(), ("default",), far_end, stats, readers, lambda runs, now: None
        )
        link.start()
        links.append(link)
        while not link.is_up:
            await asyncio.sleep(0.002)
    turns = cycle(links)

    def take(batch: Received, now: float) -> None:
        for _, datagrams in batch:
            for datagram in datagrams:
                next(turns).initiator.send([(_FLOW, [datagram])], now)

    gc.freeze()
    readers.add(UdpSocket.listen(HostPort("127.0.0.1", options.listen_port), stats.drops), take)
    await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("listen_port", "to_port", "count"):
        parser.add_argument(name, type=int)
    uvloop.run(_serve(parser.parse_args()))
