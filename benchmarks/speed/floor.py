"""Half of the floor: `python -m benchmarks.speed.floor LISTEN_PORT TO_PORT`.

It has the product's sockets and event loop, and nothing else: no coding, encryption, header,
timer, flow table or way back.
"""

import asyncio
import gc
import sys
from collections import Counter

import uvloop

from fectunnel.net.addresses import HostPort
from fectunnel.net.sockets import UdpSocket


async def _relay(listen_port: int, to_port: int) -> None:
    entrance = UdpSocket.listen(HostPort("127.0.0.1", listen_port), Counter())
    way_out = UdpSocket.connect(("127.0.0.1", to_port), Counter())
    receive, send = entrance.receive, way_out.send

    def forward() -> None:
        for _, datagrams in receive():
            send(datagrams)

    gc.freeze()
    asyncio.get_running_loop().add_reader(entrance.fileno(), forward)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_relay(*map(int, sys.argv[1:])))
