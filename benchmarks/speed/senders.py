"""Stands in for many `fectunnel send` processes, which would not fit on a small machine.

Each sender is the product's own link, with its socket, handshake, timers and encoder. They take
turns with the datagrams that reach one port, and replies go to whoever sent there last.
"""

import argparse
import asyncio
import gc
import os
from itertools import cycle

import uvloop

from fectunnel.channels import Channel, LossModel, parse_loss
from fectunnel.net.addresses import HostPort
from fectunnel.net.client_link import ClientLink
from fectunnel.net.open_files import make_room_for_sockets
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.handshake.keys import parse_key
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Run

_FLOW = 1


def _lose_both_ways(link: ClientLink, model: LossModel, number: int) -> None:
    """Replies are dropped here too, so that it costs `recv` nothing."""
    link.channel, back = Channel(model, 2 * number), Channel(model, 2 * number + 1)
    handle = link.initiator.handle_packets
    link.initiator.handle_packets = lambda address, packets, now: handle(
        address, back.survivors(list(packets), now), now
    )


async def _serve(options: argparse.Namespace) -> None:
    key = parse_key(os.environ["FECTUNNEL_KEY"])
    stats, readers = Stats(), Readers()
    far_end = HostPort("127.0.0.1", options.to_port)
    entrance = UdpSocket.listen(HostPort("127.0.0.1", options.listen_port), stats.drops)
    client, links = None, []

    def give_back(runs: list[Run], now: float) -> None:
        for _, datagrams in runs:
            entrance.send(datagrams, client)

    make_room_for_sockets(options.count)
    for number in range(options.count):
        link = ClientLink(key, Settings(), ("default",), far_end, stats, readers, give_back)
        if options.loss:
            _lose_both_ways(link, options.loss, number)
        link.start()
        links.append(link)
        while not link.is_up:
            await asyncio.sleep(0.002)
    turns = cycle(links)

    def take(batch: Received, now: float) -> None:
        nonlocal client
        for source, datagrams in batch:
            client = source
            for datagram in datagrams:
                next(turns).initiator.send([(_FLOW, [datagram])], now)

    gc.freeze()
    readers.add(entrance, take)
    await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("listen_port", "to_port", "count"):
        parser.add_argument(name, type=int)
    parser.add_argument("--loss", type=parse_loss, help="a model, for each sender and each way")
    uvloop.run(_serve(parser.parse_args()))
