"""Loopback sockets on the event loop, and the bad link between the daemons."""

import asyncio
import socket
from collections import Counter
from contextlib import suppress

from fectunnel.channels import Channel

_BUFFER = 4 << 20
_READS_PER_WAKE_UP = 64

_REORDERED = 0.02
_LONGEST_REORDERING = 0.03
_DUPLICATED = 0.01
_LONGEST_ECHO = 3.0  # long enough for some copies to reach a daemon that has restarted


class Port:
    """Calls `handle(port, datagram, source)`. Unlike asyncio's, it sends empty datagrams."""

    def __init__(self, address, handle):
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._socket.bind(address)
        self.address = self._socket.getsockname()
        self._handle = handle
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def send(self, datagram, to):
        self._socket.sendto(datagram, to)

    def close(self):
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self):
        with suppress(BlockingIOError):
            for _ in range(_READS_PER_WAKE_UP):
                self._handle(self, *self._socket.recvfrom(1 << 16, socket.MSG_DONTWAIT))


class BadLink:
    """Relays one path of one sender. It holds a packet for 3 s at most."""

    def __init__(self, address, receiver, loss, rng):
        self.counts = Counter()
        self.is_up = True
        self._rng = rng
        self._receiver = receiver
        self._sender = None
        self._forward = Channel(loss, rng.getrandbits(32))
        self._backward = Channel(loss, rng.getrandbits(32))
        self._near_side = Port(address, self._carry_forward)
        self._far_side = Port((address[0], 0), self._carry_backward)

    def _carry_forward(self, _port, packet, source):
        self._sender = source
        self._carry(packet, self._forward, self._far_side, self._receiver)

    def _carry_backward(self, _port, packet, _source):
        self._carry(packet, self._backward, self._near_side, self._sender)

    def _carry(self, packet, channel, way_out, to):
        loop, rng = asyncio.get_running_loop(), self._rng
        self.counts["packets"] += 1
        if not self.is_up:
            self.counts["lost while down"] += 1
            return
        if channel.drops(loop.time()):
            self.counts["lost"] += 1
            return
        if rng.random() < _REORDERED:
            self.counts["reordered"] += 1
            loop.call_later(rng.uniform(0, _LONGEST_REORDERING), way_out.send, packet, to)
        else:
            way_out.send(packet, to)
        if rng.random() < _DUPLICATED:
            self.counts["duplicated"] += 1
            delay = rng.choice([0, rng.uniform(0, _LONGEST_ECHO)])
            loop.call_later(delay, way_out.send, packet, to)
