"""Both ends of a tunnel in virtual time: the daemons' protocol code, with no sockets or clock."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from fectunnel.channels import Channel
from fectunnel.protocol.advised_rate import advised_rate
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.hello import FEATURES
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.handshake.responder import UPKEEP_INTERVAL, Peer, Responder
from fectunnel.protocol.host import Host
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Feature, Priority, Run

IP_OVERHEAD = 28

# Given a packet and the time, returns the delay of each copy that arrives: none if it is lost.
Path = Callable[[bytes, float], Iterable[float]]


class Delivery(NamedTuple):
    time: float
    flow: int
    datagram: bytes


def lossy_path(delay: float, channel: Channel | None = None) -> Path:
    return lambda _, now: () if channel and channel.drops(now) else (delay,)


@dataclass(slots=True)
class Machine:
    """The host that one end runs on."""

    offset: float = 0.0  # its clock, less the true time
    resumes_at: float = 0.0  # until when it runs nothing
    deaf_until: float = 0.0  # until when packets for it are lost
    timer_delay: Callable[[], float] = lambda: 0.0  # by how much the next timer is late


class _Alarm:
    def __init__(self, machine: Machine, ring: Callable[[float], None]) -> None:
        self.machine = machine
        self.ring = ring
        self.set_for = inf  # by the machine's clock
        self.at = inf
        self._delay = 0.0

    def wake_by(self, at: float, now: float) -> None:
        if at < self.set_for:
            self.set_for, self._delay = at, self.machine.timer_delay()
            self.follow_machine()

    def follow_machine(self) -> None:
        machine = self.machine
        self.at = max(self.set_for - machine.offset + self._delay, machine.resumes_at)


class VirtualTunnel:
    """Paths, the sender's address and either end may be replaced while it runs."""

    def __init__(
        self, settings: Settings, forward: Path, backward: Path, choices: Choices | None = None
    ) -> None:
        self.now = 0.0
        self.sender_machine, self.receiver_machine = Machine(), Machine()
        self.forward = forward
        self.backward = backward
        self.sender_address = b"sender"
        self.more_links: dict[bytes, tuple[Path, Path]] = {}  # by the sender's address on each
        self.delivered: list[Delivery] = []
        self.replies: list[Delivery] = []
        # (arrival, order, whether it goes forward, the sender's address, packet)
        self._in_flight: list[tuple[float, int, bool, bytes, bytes]] = []
        self._order = count()
        self._alarms: dict[object, _Alarm] = {}
        self.start_receiver(choices or Choices())
        self.start_sender(settings)

    def start_sender(
        self, settings: Settings, key: bytes = INSECURE_KEY, features: Feature = FEATURES
    ) -> None:
        self.sender_stats = Stats()
        alarm = _Alarm(self.sender_machine, lambda now: self.sender.handle_timer(now))
        self._alarms[Initiator] = alarm
        host = Host(self._send_forward, partial(self._record, self.replies), alarm.wake_by)
        now = self._sender_time
        self.sender = Initiator(key, settings, host, self.sender_stats, now, features=features)
        self.sender.change_path(b"", IP_OVERHEAD, now)

    def start_receiver(
        self, choices: Choices, key: bytes = INSECURE_KEY, features: Feature = FEATURES
    ) -> None:
        self.receiver_stats = Stats()
        self.receiver = Responder(key, choices, self, self.receiver_stats, features=features)
        self._alarms = {end: alarm for end, alarm in self._alarms.items() if end is Initiator}
        self._alarms[Responder] = _Alarm(self.receiver_machine, self._keep_up)
        self._keep_up(self._receiver_time)

    def add_link(self, forward: Path, backward: Path, priority: Priority = Priority.MAIN) -> bytes:
        """Give the sender a further path. Return its key in `more_links`."""
        number = len(self.more_links) + 1
        address = b"link %d" % number
        self.more_links[address] = forward, backward
        now = self._sender_time
        self.sender.change_path(address, IP_OVERHEAD, now, number, str(number), priority)
        return address

    def stall(self, machine: Machine, seconds: float) -> None:
        """Its timers and packets wait. The caller holds back its datagrams."""
        machine.resumes_at = max(machine.resumes_at, self.now + seconds)
        self.step_clock(machine, 0.0)

    def sleep(self, machine: Machine, seconds: float) -> None:
        """As a laptop does: its clock stands still, and it receives nothing."""
        machine.deaf_until = self.now + seconds
        machine.offset -= seconds
        self.stall(machine, seconds)

    def step_clock(self, machine: Machine, seconds: float) -> None:
        machine.offset += seconds
        for alarm in self._alarms.values():
            alarm.follow_machine()

    @property
    def reply_connection(self) -> Connection:
        """The receiver's side of the newest connection."""
        return next(reversed(self.receiver.peers.values())).connection

    def advised_rate(self) -> int:
        connection = self.sender.connection
        return advised_rate([connection] if connection else [], self._sender_time)

    def send(self, *datagrams: bytes, flow: int = 0) -> None:
        self.send_runs([(flow, list(datagrams))])

    def send_runs(self, runs: list[Run]) -> None:
        self.sender.send(runs, self._sender_time)

    def reply(self, *datagrams: bytes, flow: int = 0) -> None:
        self.reply_connection.send([(flow, list(datagrams))], self._receiver_time)

    def run_for(self, seconds: float) -> None:
        self.run_until(self.now + seconds)

    def run_until(self, end: float) -> None:
        in_flight = self._in_flight
        while True:
            first, due = in_flight[0][0] if in_flight else inf, None
            for alarm in self._alarms.values():
                if alarm.at < first:
                    first, due = alarm.at, alarm
            if first > end:
                self.now = max(self.now, end)
                return
            if first > self.now:
                self.now = first
            if due is None:
                self._arrive()
            else:
                clock = max(self.now + due.machine.offset, due.set_for)  # in spite of rounding
                due.at = due.set_for = inf
                due.ring(clock)

    # The next four make it the responder's Server.

    def transmit(self, packets: Datagrams, address: bytes, now: float) -> None:
        self._launch(packets, False, address)

    def ip_overhead(self, address: bytes) -> int:
        return IP_OVERHEAD

    def welcome(self, peer: Peer, address: bytes, settings: Settings, cipher: str) -> Host:
        alarm = _Alarm(self.receiver_machine, lambda now: peer.connection.handle_timer(now))
        self._alarms[peer] = alarm
        return Host(self.transmit, partial(self._record, self.delivered), alarm.wake_by)

    def farewell(self, peer: Peer) -> None:
        del self._alarms[peer]

    @property
    def _sender_time(self) -> float:
        return self.now + self.sender_machine.offset

    @property
    def _receiver_time(self) -> float:
        return self.now + self.receiver_machine.offset

    def _keep_up(self, now: float) -> None:
        self._alarms[Responder].wake_by(now + UPKEEP_INTERVAL, now)
        self.receiver.keep_up(now)

    def _send_forward(self, packets: Datagrams, address: bytes, now: float) -> None:
        self._launch(packets, True, address or self.sender_address)

    def _launch(self, packets: Datagrams, is_forward: bool, address: bytes) -> None:
        forward, backward = self.more_links.get(address, (self.forward, self.backward))
        path = forward if is_forward else backward
        for packet in packets:
            for delay in path(packet, self.now):
                flight = self.now + delay, next(self._order), is_forward, address, packet
                heappush(self._in_flight, flight)

    def _arrive(self) -> None:
        """Packets that come together are one batch, as a socket would give them."""
        in_flight = self._in_flight
        time, _, is_forward, address, packet = heappop(in_flight)
        packets = [packet]
        while in_flight and in_flight[0][0] == time and in_flight[0][2:4] == (is_forward, address):
            packets.append(heappop(in_flight)[4])
        machine = self.receiver_machine if is_forward else self.sender_machine
        if self.now < machine.deaf_until:
            return
        if self.now < machine.resumes_at:
            for each in packets:
                flight = machine.resumes_at, next(self._order), is_forward, address, each
                heappush(in_flight, flight)
        elif is_forward:
            self.receiver.handle_packets(address, packets, self._receiver_time)
        elif address in self.more_links:
            self.sender.handle_packets(address, packets, self._sender_time)
        elif address == self.sender_address:
            self.sender.handle_packets(b"", packets, self._sender_time)

    def _record(self, log: list[Delivery], runs: list[Run], now: float) -> None:
        for flow, datagrams in runs:
            for datagram in datagrams:
                log.append(Delivery(self.now, flow, datagram))
