"""Both ends of a tunnel in virtual time: the daemons' protocol code, with no sockets or clock."""

from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from fectunnel.channels import Channel
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.handshake.responder import UPKEEP_INTERVAL, Responder
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Run

IP_OVERHEAD = 28

# Given a packet and the time, returns the delay of each copy that arrives: none if it is lost.
Path = Callable[[bytes, float], Iterable[float]]


class Delivery(NamedTuple):
    time: float
    flow: int
    datagram: bytes


def lossy_path(delay: float, channel: Channel | None = None) -> Path:
    return lambda _, now: () if channel and channel.drops(now) else (delay,)


class VirtualTunnel:
    """Paths, the sender's address and either end may be replaced while it runs."""

    def __init__(
        self, settings: Settings, forward: Path, backward: Path, choices: Choices | None = None
    ) -> None:
        self.now = 0.0
        self.forward = forward
        self.backward = backward
        self.sender_address = b"sender"
        self.delivered: list[Delivery] = []
        self.replies: list[Delivery] = []
        # (arrival, order, whether it goes forward, the sender's address, packet)
        self._in_flight: list[tuple[float, int, bool, bytes, bytes]] = []
        self._order = count()
        self.start_receiver(choices or Choices())
        self.start_sender(settings)

    def start_sender(self, settings: Settings, key: bytes = INSECURE_KEY) -> None:
        self.sender_stats = Stats()
        self.sender = Initiator(key, settings, self.sender_stats, self.now)

    def start_receiver(self, choices: Choices, key: bytes = INSECURE_KEY) -> None:
        self.receiver_stats = Stats()
        self.receiver = Responder(key, choices, self.receiver_stats, lambda _: IP_OVERHEAD)
        self._upkeep_at = self.now + UPKEEP_INTERVAL

    @property
    def reply_connection(self) -> Connection:
        """The receiver's side of the newest connection."""
        return next(reversed(self.receiver.peers.values())).connection

    def send(self, *datagrams: bytes, flow: int = 0) -> None:
        self.send_runs([(flow, list(datagrams))])

    def send_runs(self, runs: list[Run]) -> None:
        self.sender.send(runs, self.now)
        self._flush_sender()

    def reply(self, *datagrams: bytes, flow: int = 0) -> None:
        self.reply_connection.send([(flow, list(datagrams))], self.now)
        self._flush_receiver()

    def run_for(self, seconds: float) -> None:
        self.run_until(self.now + seconds)

    def run_until(self, end: float) -> None:
        self._flush_sender()
        self._flush_receiver()
        in_flight = self._in_flight
        # An event changes only one end, so the other's wake-up is not worked out again.
        sender_wake, receiver_wake = self.sender.wake_at, self._receiver_wake_at()
        while True:
            arrival = in_flight[0][0] if in_flight else inf
            first = min(arrival, sender_wake, receiver_wake)
            if first > end:
                self.now = max(self.now, end)
                return
            if first > self.now:
                self.now = first
            if first == arrival:
                _, _, is_forward, address, packet = heappop(in_flight)
                if is_forward:
                    self._reach_receiver(address, packet)
                    receiver_wake = self._receiver_wake_at()
                elif address == self.sender_address:
                    self.sender.handle_packets([packet], self.now)
                    self._flush_sender()
                    sender_wake = self.sender.wake_at
            elif first == sender_wake:
                self.sender.handle_timer(self.now)
                self._flush_sender()
                sender_wake = self.sender.wake_at
            else:
                self._wake_receiver()
                receiver_wake = self._receiver_wake_at()

    def _receiver_wake_at(self) -> float:
        first = self._upkeep_at
        for peer in self.receiver.peers.values():
            if (wake_at := peer.connection.wake_at) < first:
                first = wake_at
        return first

    def _reach_receiver(self, address: bytes, packet: bytes) -> None:
        receiver = self.receiver
        receiver.handle_packets(address, [packet], self.now)
        if receiver.responses:
            self._launch(receiver.responses, False, address)
            receiver.responses = []
        self._flush_receiver()

    def _wake_receiver(self) -> None:
        if self.now >= self._upkeep_at:
            self._upkeep_at = self.now + UPKEEP_INTERVAL
            for peer in self.receiver.keep_up(self.now):
                self._record(peer.connection.take_deliveries(), self.delivered)
        for peer in self.receiver.peers.values():
            peer.connection.handle_timer(self.now)
        self._flush_receiver()

    def _flush_sender(self) -> None:
        if packets := self.sender.take_packets():
            self._launch(packets, True, self.sender_address)
        if runs := self.sender.take_deliveries():
            self._record(runs, self.replies)

    def _flush_receiver(self) -> None:
        for peer in self.receiver.peers.values():
            if packets := peer.connection.take_packets():
                self._launch(packets, False, peer.address)
            if runs := peer.connection.take_deliveries():
                self._record(runs, self.delivered)

    def _launch(self, packets: list[bytes], is_forward: bool, address: bytes) -> None:
        path = self.forward if is_forward else self.backward
        for packet in packets:
            for delay in path(packet, self.now):
                flight = self.now + delay, next(self._order), is_forward, address, packet
                heappush(self._in_flight, flight)

    def _record(self, runs: list[Run], log: list[Delivery]) -> None:
        for flow, datagrams in runs:
            for datagram in datagrams:
                log.append(Delivery(self.now, flow, datagram))
