"""One real end in virtual time, and the reference peer that it talks to."""

from math import inf

from fectunnel.codes.parameters import Code
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.handshake.responder import Responder
from fectunnel.protocol.host import Host
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from tests.support import reference_peer as ref
from tests.support.reference_peer import ReferencePeer

KEY = bytes(range(32))
CODE = (5, 3, 2, 1)
START = 100.0
ADDRESS = b"address"
IP_OVERHEAD = 28


class Outputs:
    """Keeps what an end puts out. It is an initiator's `host`, or a responder's server."""

    def __init__(self):
        self.packets = []
        self.runs = []
        self.wake_at = inf
        self.peer = None  # the newest

    @property
    def host(self):
        return Host(self.transmit, self.deliver, self.wake_by)

    def take_packets(self):
        batches, self.packets = self.packets, []
        return [packet for batch in batches for packet in batch]

    def transmit(self, packets, address, now):
        self.packets.append(packets)

    def deliver(self, runs, now):
        self.runs += runs

    def wake_by(self, at, now):
        self.wake_at = min(self.wake_at, at)

    def is_due(self, now):
        """Whether to call `handle_timer`, which then has to ask for the next call."""
        if is_due := now >= self.wake_at:
            self.wake_at = inf
        return is_due

    def ip_overhead(self, address):
        return IP_OVERHEAD

    def welcome(self, peer, address, settings, cipher):
        self.peer = peer
        return self.host

    def farewell(self, peer):
        pass


class RealEnd:
    def __init__(self, code):
        self.now = START
        self.stats = Stats()
        self.outputs = Outputs()
        self.peer = ReferencePeer(KEY, code)
        self.handshakes = []  # that the real end has sent, and the peer has yet to read
        self.delivered = []  # (route, flow, datagram)

    @property
    def clock(self):
        return int(self.now * ref.TICKS_PER_SECOND) % 2**16

    def send(self, *datagrams, route=0, flow=1):
        self.end.send([(route << 16 | flow, list(datagrams))], self.now)
        self.collect()

    def wait(self, seconds):
        for _ in range(round(seconds * 1000)):
            self.now += 0.001
            self.ring()

    def ring(self):
        if self.outputs.is_due(self.now):
            self.end.handle_timer(self.now)
            self.collect()

    def collect(self):
        for packet in self.outputs.take_packets():
            if ref.read_head(packet)[0] in (ref.INITIATION, ref.RESPONSE):
                self.handshakes.append(packet)
            else:
                self.peer.receive(packet)
        for flow, datagrams in self.outputs.runs:
            self.delivered += [(*divmod(flow, 2**16), datagram) for datagram in datagrams]
        self.outputs.runs.clear()

    def answer_pings(self, extra=b""):
        for kind, body, size in list(self.peer.frames):
            if kind == ref.PING:
                self.take(self.peer.control(ref.pong(int.from_bytes(body[:2]), size, extra)))

    def datagrams(self):
        return [datagram for _, _, datagram in self.delivered]


class RealResponder(RealEnd):
    def __init__(self, code=CODE, **options):
        super().__init__(code)
        choices, routes = Choices(code=code and Code(*code)), ("default", "video")
        self.responder = Responder(KEY, choices, self.outputs, self.stats, routes, **options)

    @property
    def connection(self):
        return self.outputs.peer.connection

    end = connection

    def handshake(self, **hello):
        self.take(self.peer.initiation(**hello))
        if self.handshakes:
            self.peer.take_response(self.handshakes.pop())
            self.take(self.peer.control(ref.frame(ref.PADDING)))
        return self

    def take(self, *packets):
        self.responder.handle_packets(ADDRESS, list(packets), self.now)
        self.collect()

    def rekey(self):
        self.handshake()


class RealInitiator(RealEnd):
    def __init__(self, code=CODE, settings=None, **options):
        super().__init__(code)
        settings = settings or Settings(code=code and Code(*code))
        self.end = Initiator(KEY, settings, self.outputs.host, self.stats, self.now, **options)
        self.end.change_path(ADDRESS, IP_OVERHEAD, self.now)

    @property
    def connection(self):
        return self.end.connection

    def handshake(self, **hello):
        self.ring()
        self.take(self.peer.response(self.handshakes.pop(), **hello))
        return self

    def take(self, *packets):
        self.end.handle_packets(ADDRESS, list(packets), self.now)
        self.collect()

    def rekey(self):
        self.take(self.peer.control(ref.frame(ref.REKEY)))
        self.handshake()
