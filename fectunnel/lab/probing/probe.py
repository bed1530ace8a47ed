"""The course of a probe. Like `protocol/`, it does no I/O and reads no clock."""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from fectunnel.lab.probing.exchange import SMALLEST_SLOT, Exchange
from fectunnel.lab.probing.findings import Findings
from fectunnel.protocol import wire
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.host import Host
from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Feature
from fectunnel.units import format_duration

_TAIL_INTERVAL = 0.02
_LONGEST_CATCH_UP = 0.05  # after a longer stall, the packets owed would only be a flood


class Request(NamedTuple):
    packets: int  # each way
    rate: float
    size: int  # of each forward packet's UDP payload
    mtu: int  # the largest to try
    timeout: float


class Probe:
    """After any call, send `take_packets()` and wait for `wake_at`, until there are `findings`.

    An ordinary initiator connects and finds the MTU. Then the directions take turns: pings among
    the slots would take some of each burst, and make it look shorter than it is.
    """

    def __init__(self, key: bytes, request: Request, ip_overhead: int, now: float) -> None:
        self.findings: Findings | None = None
        self.progress = 0.0
        self.wake_at = self._now = now
        self._request = request
        self._ip_overhead = ip_overhead
        self._stats = Stats()
        self._initiator_wake_at = inf
        host = Host(self._transmit, lambda runs, now: None, self._wake_initiator_by)
        # With no features, the far end answers only in the ways that `Exchange` reads.
        settings = Settings(mtu=request.mtu)
        self._initiator = Initiator(key, settings, host, self._stats, now, ("",), Feature(0))
        self._initiator.change_path(b"", ip_overhead, now)
        self._exchange: Exchange | None = None
        self._packets: list[bytes] = []
        self._controls_sent = 0
        self._awaiting_since = inf
        self._steps = self._run()

    def take_packets(self) -> list[bytes]:
        packets, self._packets = self._packets, []
        return packets

    def handle_packets(self, packets: Datagrams, now: float) -> None:
        if self._exchange is None:
            self._initiator.handle_packets(b"", packets, now)
            self.wake_at = now
            return
        for packet in packets:
            if self._exchange.handle_packet(packet, now):
                self._awaiting_since = inf

    def handle_timer(self, now: float) -> None:
        """Raises ValueError if the probe cannot go on."""
        self._now = now
        if now >= self.wake_at:
            self.wake_at = next(self._steps, inf)

    def close(self, now: float) -> None:
        """Tell the far end, which would otherwise keep the connection for a minute."""
        if self._exchange is None:
            self._initiator.close(now)
        else:
            self._packets.append(self._exchange.close())

    def _run(self) -> Iterator[float]:
        """Yields the times at which to go on."""
        request, initiator = self._request, self._initiator
        give_up_at = self._now + request.timeout
        while True:
            self._initiator_wake_at = inf
            initiator.handle_timer(self._now)
            if connection := initiator.connection:
                give_up_at = connection.heard_at + request.timeout
                if self._stats.received.control.packets and not connection.path.mtu.probing:
                    break
            if self._now >= give_up_at:
                raise self._silence()
            yield min(self._initiator_wake_at, give_up_at)
        mtu = connection.path.mtu.mtu if connection.path.mtu.is_confirmed else None
        if request.size > (room := connection.path.mtu.mtu - self._ip_overhead):
            raise ValueError(f"packets of {request.size} bytes do not fit: the path takes {room}")
        exchange = self._exchange = Exchange(connection.session, self._controls_sent)
        settling_time = 2 * REPORT_INTERVAL + connection.path.model.round_trip

        yield from self._paced(lambda: exchange.slot(request.size, self._now))
        # Only a later packet shows that the last ones were lost.
        while exchange.slots_reported < request.packets:
            yield self._send(exchange.slot(SMALLEST_SLOT, self._now)) + _TAIL_INTERVAL
        yield self._now + settling_time

        yield from self._paced(lambda: exchange.ping(self._now))
        yield self._now + connection.path.model.round_trip
        answered = len(exchange.round_trips)
        while len(exchange.round_trips) == answered:
            yield self._send(exchange.ping(self._now)) + _TAIL_INTERVAL

        forward, reverse = exchange.forward(request.packets), exchange.reverse(request.packets)
        if not (forward.pattern and reverse.pattern):
            raise ValueError("too few answers came back to measure the path")
        delays = exchange.pings.round_trips[: request.packets]
        self.findings = Findings(forward, reverse, exchange.round_trips, mtu, request.mtu, delays)

    def _paced(self, make_packet: Callable[[], bytes]) -> Iterator[float]:
        due = self._now
        for _ in range(self._request.packets):
            self._send(make_packet())
            self.progress += 0.5 / self._request.packets
            due = max(due + 1 / self._request.rate, self._now - _LONGEST_CATCH_UP)
            yield due

    def _send(self, packet: bytes) -> float:
        self._awaiting_since = min(self._awaiting_since, self._now)
        if self._now - self._awaiting_since > self._request.timeout:
            raise self._silence()
        self._packets.append(packet)
        return self._now

    def _wake_initiator_by(self, at: float, now: float) -> None:
        self._initiator_wake_at = min(self._initiator_wake_at, at)

    def _transmit(self, packets: Datagrams, address: bytes, now: float) -> None:
        for packet in packets:
            head, number = wire.HEADER.unpack_from(packet)
            if head & wire.KIND_MASK == wire.CONTROL:
                self._controls_sent = number + 1
            self._packets.append(packet)

    def _silence(self) -> ValueError:
        timeout = format_duration(self._request.timeout)
        if self._stats.sessions:
            return ValueError(
                f"the far end stopped answering for {timeout}; "
                "a longer --timeout waits out longer outages"
            )
        return ValueError(
            f"no answer in {timeout}: check that `fectunnel recv` runs there with the same key, "
            "and that UDP gets through"
        )
