"""The core forwards what needs no decision, and leaves all else to Python, in order."""

import gc
import select
import socket
import weakref
from collections import Counter
from contextlib import ExitStack, closing
from math import inf

import pytest

from fectunnel import limits
from fectunnel._native import FlowEntry, Forwarder, Gate, Inlet, Step, Writer
from fectunnel.net.addresses import HostPort, pack_address
from fectunnel.net.flows import Flow
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol import wire
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import Timers
from fectunnel.protocol.wire import Event, Feature, Frame
from tests.support.waiting import PATIENCE

SESSION = Session(16, 16, bytes(32), bytes(32), 0.0)
KNOWN, UNKNOWN = 7, 8


class Ends:
    """A step whose packets are kept, and an inlet with a socket for one flow."""

    def __init__(self, cleanup):
        self.cleanup, self.now = cleanup, 1.0
        self.packets, self.delivered, self.handled, self.events = [], [], [], []
        self.writer = Writer(Stats().counters, limits.MAX_STORED_SOURCES, limits.MAX_STORED_BYTES)
        self.writer.set_session(SESSION.id, SESSION.sealer, 0.1, False)
        self.step = Step(self.writer, 0)
        self.inbound = Inbound(Feature.COPIES, Timers(print), print, Stats())
        self.inbound.configure(Settings(), Settings(), self.now)
        self.inbound.reader.set_sessions(((SESSION.id, SESSION.opener),))
        self.ours, self.application = self.listen(), self.plain()
        self.address = pack_address(self.application.getsockname())
        self.flow, self.flows = Flow(key=KNOWN, used_at=0.0), {}
        self.inlet = Inlet(self.inbound.reader, {self.address: 1}, self.flows, self.deliver)
        self.gate = Gate(lambda: self.now)
        self.gate.open_between(0, 10)

    def listen(self):
        made = UdpSocket.listen(HostPort("127.0.0.1", 0), Counter())
        return self.cleanup.enter_context(closing(made))

    def plain(self):
        made = self.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        made.settimeout(PATIENCE)
        made.bind(("127.0.0.1", 0))
        return made

    def entry(self, is_client=True):
        return FlowEntry(self.flow, KNOWN, self.ours.endpoint, self.address, is_client)

    def start(self, until=2.0, room=inf, frames=()):
        self.step.start(until, room, lambda now: list(frames), self.transmit, b"far")

    def transmit(self, packets, address, now):
        assert (address, now) == (b"far", self.now)
        self.packets += packets

    def deliver(self, runs, now):
        self.delivered += [(flow, each) for flow, datagrams in runs for each in datagrams]

    def handle(self, received, now):
        self.handled += [each for _, datagrams in received for each in datagrams]
        return self.step

    def read_packets(self):
        events = self.inlet.read(self.address, self.packets, self.now)
        self.packets = []
        return [event[0] for event in events or ()]

    def forwarder(self, table, handle_events=None):
        def read():
            self.handle(self.ours.receive(), self.now)

        endpoint = self.ours.endpoint
        return Forwarder(endpoint, self.gate, read, self.handle, table, None, handle_events)

    def link_forwarder(self):
        return self.forwarder({self.address: self.inlet}, lambda *all: self.events.append(all))

    def forward(self, forwarder, *datagrams):
        """Each is bytes from the application, or a socket and its bytes."""
        for each in datagrams:
            source, payload = each if isinstance(each, tuple) else (self.application, each)
            source.sendto(payload, self.ours.local_address)
        assert select.select([self.ours], [], [], PATIENCE)[0]
        while select.select([self.ours], [], [], 0)[0]:
            forwarder.run()

    def sealed(self, flow, datagram):
        return next(iter(self.writer.write(0, [(flow, [datagram])], self.now)))


@pytest.fixture
def ends():
    with ExitStack() as cleanup:
        yield Ends(cleanup)


def test_a_step_sends_only_within_its_time_and_room(ends):
    def follows(datagram, now=1.0):
        return ends.step.follow([(KNOWN, [datagram])], now)

    assert not follows(b"before")
    ends.start(until=2.0, room=10)
    assert follows(b"123456")
    assert not follows(b"too big")
    assert not follows(b"late", now=2.0)
    assert follows(b"1234")
    ends.start()
    ends.step.end()
    assert not follows(b"after")
    ends.read_packets()
    assert ends.delivered == [(KNOWN, b"123456"), (KNOWN, b"1234")]


def test_frames_ride_only_once_they_are_due(ends):
    ends.start(frames=[wire.frame(Frame.ASK, bytes(4))])
    for ride_from, rides in (None, False), (1.5, False), (1.0, True):
        ends.step.ride_from = ride_from
        assert ends.step.follow([(KNOWN, [b"reply"])], ends.now)
        assert len(ends.packets) == 1
        assert (Frame.ASK in ends.read_packets()) == rides


def test_a_step_ends_with_its_socket_so_that_no_drop_goes_uncounted(ends):
    link = UdpSocket.connect(ends.application.getsockname(), Counter())
    ends.step.start(2.0, inf, list, link.endpoint, None)
    assert ends.step.follow([(KNOWN, [b"direct"])], ends.now)
    ends.packets = [ends.application.recv(2000)]
    ends.read_packets()
    assert ends.delivered == [(KNOWN, b"direct")]
    link.close()
    assert not ends.step.follow([(KNOWN, [b"closed"])], ends.now)


@pytest.mark.parametrize("is_client", [True, False])
def test_a_known_flow_gets_its_datagrams_and_python_the_rest_in_order(ends, is_client):
    ends.flows[KNOWN] = ends.entry(is_client)
    ends.packets = [ends.sealed(*each) for each in ((KNOWN, b"a"), (UNKNOWN, b"b"), (KNOWN, b"c"))]
    ends.read_packets()
    assert ends.application.recv(10) == b"a"
    assert ends.delivered == [(UNKNOWN, b"b"), (KNOWN, b"c")]
    assert (ends.flow.used_at, ends.flow.answered_at) == (1.0, 1.0 if is_client else -inf)


@pytest.mark.parametrize("is_client", [True, False])
def test_datagrams_follow_the_step_that_python_returned(ends, is_client):
    forwarder = ends.forwarder({ends.address: ends.entry(is_client)})
    ends.start()
    ends.forward(forwarder, b"first")
    ends.now = 1.5
    ends.forward(forwarder, b"second", b"third")
    ends.forward(forwarder, (ends.plain(), b"stranger"))
    assert (ends.flow.used_at, ends.flow.answered_at) == (1.5, -inf if is_client else 1.5)
    ends.read_packets()
    ends.now = 2.0
    ends.forward(forwarder, b"too late")
    assert ends.delivered == [(KNOWN, b"second"), (KNOWN, b"third")]
    assert ends.handled == [b"first", b"stranger", b"too late"]


def test_packets_go_to_their_inlet_and_its_events_to_python(ends):
    first, second = ends.sealed(KNOWN, b"a"), ends.sealed(KNOWN, b"b")
    forwarder = ends.link_forwarder()
    ends.forward(forwarder, first, (ends.plain(), b"stranger"))
    ends.forward(forwarder, second)
    assert ends.delivered == [(KNOWN, b"a"), (KNOWN, b"b")]
    assert ends.handled == [b"stranger"]
    assert ends.events == [(ends.address, [(Event.ARRIVED, 0, 0.0, b"")], ends.now)]


def test_python_gets_the_batches_of_a_socket_that_is_behind(ends):
    packets = [ends.sealed(KNOWN, b"a") for _ in range(40)]
    ends.forward(ends.link_forwarder(), *packets)
    assert ends.handled == packets[:32]
    assert ends.inbound.reader.received(0)[1] == 8


def test_python_does_it_all_after_a_pause_and_while_senders_take_turns(ends):
    forwarder, waiting = ends.link_forwarder(), {"sender": None}
    packets = [ends.sealed(KNOWN, bytes([number])) for number in range(4)]
    for ends.now, packet in zip((-1.0, 11.0), packets[2:], strict=True):
        ends.forward(forwarder, packet)
    ends.now = 1.0
    ends.gate.yield_to(waiting)
    ends.forward(forwarder, packets[1])
    waiting.clear()
    ends.forward(forwarder, packets[0])
    assert ends.handled == [*packets[2:], packets[1]]
    assert ends.delivered == [(KNOWN, b"\0")]


def test_an_error_in_python_reaches_the_caller(ends):
    def fail(*_):
        raise KeyError("from Python")

    ends.step.start(2.0, inf, list, fail, b"far")
    with pytest.raises(KeyError, match="from Python"):
        ends.step.follow([(KNOWN, [b"a"])], ends.now)
    with pytest.raises(KeyError, match="from Python"):
        ends.forward(ends.forwarder({ends.address: ends.inlet}, fail), ends.sealed(KNOWN, b"b"))
    with pytest.raises(TypeError, match="something other"):
        ends.forward(ends.forwarder({ends.address: "no inlet"}, fail), b"any")


def test_callbacks_that_lead_back_to_their_owner_do_not_keep_it():
    with ExitStack() as cleanup:
        ends = Ends(cleanup)
        ends.start()
        ends.kept = ends.link_forwarder()
    owner, ends = weakref.ref(ends), None
    gc.collect()
    assert owner() is None
