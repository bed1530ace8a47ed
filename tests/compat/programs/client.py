"""Has a datagram echoed through the `recv` at HOST PORT KEY_FILE, and prints what it was told."""

import asyncio
import json
import sys
from pathlib import Path

import fectunnel


class Client(asyncio.DatagramProtocol):
    def __init__(self):
        self.answers = asyncio.Queue()

    def datagram_received(self, data, addr):
        self.answers.put_nowait(data)


async def main(host, port, key_file):
    transport, client = await fectunnel.create_datagram_endpoint(
        Client, remote_addr=(host, int(port)), key=Path(key_file).read_text(), deadline=5
    )
    transport.sendto(bytes(70_000))
    transport.sendto(b"hello")
    answer = await asyncio.wait_for(client.answers.get(), 30)
    extras = {
        name: type(transport.get_extra_info(name)).__name__
        for name in ("sockname", "peername", "socket", "counters")
    }
    transport.abort()
    transport.sendto(b"too late")
    counters = transport.get_extra_info("counters")
    print(json.dumps({"answer": answer.decode(), "extras": extras, "counters": counters}))


asyncio.run(main(*sys.argv[1:]))
