"""Loopback UDP sockets that stand in for the applications at both ends of a tunnel."""

import socket
import threading
import time

from tests.support.waiting import wait_for

LOOPBACK = "127.0.0.1"

_BUFFER = 4 << 20
_POLL = 0.05


class Listener:
    """A socket on a free port, whose thread calls `handle(datagram, source)`."""

    def __init__(self, handle, host=LOOPBACK, port=0):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._socket.settimeout(_POLL)
        self._socket.bind((host, port))
        self.address = self._socket.getsockname()[:2]
        self._handle = handle
        self.start_reading()

    def start_reading(self):
        self._reading = True
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def send(self, datagram, to):
        self._socket.sendto(datagram, to)

    def stop_reading(self):
        self._reading = False
        self._thread.join()

    def close(self):
        self.stop_reading()
        self._socket.close()

    def _read(self):
        while self._reading:
            try:
                datagram, source = self._socket.recvfrom(1 << 16)
            except TimeoutError:
                continue
            self._handle(datagram, source[:2])


class Application(Listener):
    """Keeps what it receives. Given `reply`, it answers each datagram with `reply(datagram)`."""

    def __init__(self, reply=None, host=LOOPBACK, port=0):
        self.received = []
        self.sources = []
        self.times = []  # by the wall clock
        self._reply = reply
        super().__init__(self._keep, host, port)

    def wait_for(self, count):
        """Return all datagrams so far, once there are at least `count`."""
        wait_for(lambda: len(self.received) >= count, f"{count} datagrams")
        return list(self.received)

    def _keep(self, datagram, source):
        self.times.append(time.time())
        self.sources.append(source)
        self.received.append(datagram)
        if self._reply:
            self.send(self._reply(datagram), source)


class Stream:
    """Sends `count` numbered datagrams from `client`, evenly, until the `with` block ends."""

    def __init__(self, client, to, interval=0.02, size=0, count=5_000):
        self.sent_at = []
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(client, to, interval, size, count))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._ended.set()
        self._thread.join()

    def wait_at(self, application, more=1):
        """Wait until `application` has `more` of the datagrams that are yet to be sent."""
        first = len(self.sent_at)
        wait_for(
            lambda: sum(number >= first for number in numbers(application.received)) >= more,
            "the stream to get through",
        )

    def _run(self, client, to, interval, size, count):
        for number in range(count):
            self.sent_at.append(time.monotonic())
            client.send(str(number).encode().ljust(size), to)
            time.sleep(interval)  # by the tests' clock, so that nothing piles up in a stall
            if self._ended.is_set():
                break


def numbers(datagrams):
    return [int(datagram) for datagram in list(datagrams)]


def echo(datagram):
    return datagram
