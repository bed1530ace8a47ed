"""Plays an input against a real end, as a peer that has the key: this fuzzes the Python parsers.

An input is one byte that picks the end, then steps: action (1), argument (1), size (1) and that
many bytes. The bytes are sealed before they are sent, so they reach the parsers behind
authentication. No input may raise, leave a timer that spins, or drop for an unlisted reason.
"""

from enum import IntEnum
from math import inf

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.handshake.hello import NO_CONNECTION, Envelope, Hello
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.handshake.noise import Handshake
from fectunnel.protocol.handshake.responder import Responder
from fectunnel.protocol.host import Host
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import DROP_REASONS, Stats
from tests.support import reference_peer as ref
from tests.support.reference_peer import chunk, stamp

MAX_STEPS = 32
_WAKES_PER_STEP = 8
_WAKES_AT_ONE_TIME = 5
_ENVELOPE = Envelope(INSECURE_KEY)


class Action(IntEnum):
    RAW = 0
    ENVELOPED = 1  # a true MAC around any Noise message
    HELLO = 2  # an odd argument continues the connection
    SLOT = 3  # the argument moves the counter
    CONTROL = 4
    WAIT = 5
    SEND = 6  # the real end's application sends


class _Scenario:
    def __init__(self):
        self.now = 100.0
        self.stats = Stats()
        self.session = None
        self.connection_id = NO_CONNECTION
        self.numbers = {Action.SLOT: -1, Action.CONTROL: -1}
        self.host = Host(self.transmit, self.deliver, self.wake_by)
        self.wake_at = inf

    def transmit(self, packets, address, now):
        for packet in packets:
            assert len(packet) <= limits.MAX_MTU
            self.notice(packet)

    def deliver(self, runs, now):
        for flow, datagrams in runs:
            assert flow < 1 << 21
            assert max(map(len, datagrams)) <= limits.MAX_DATAGRAM

    def wake_by(self, time, now):
        self.wake_at = min(self.wake_at, time)

    def step(self, action, argument, body):
        if action == Action.RAW:
            self.take(body)
        elif action == Action.ENVELOPED:
            self.take(_ENVELOPE.wrap(self.handshake_head(), body))
        elif action == Action.HELLO:
            self.handshake(body[:9] + self.connection_id + body[25:] if argument % 2 else body)
        elif action == Action.WAIT:
            self.wait(argument**3 / 200_000)
        elif action == Action.SEND:
            for end in self.ends():
                end.send([(1, [bytes(argument**2), *map(bytes, body[:8])])], self.now)
        elif self.session:
            self.take(self.seal(action, argument, body))
        assert self.stats.drops.keys() <= set(DROP_REASONS)

    def seal(self, action, argument, body):
        move = argument + 1 if argument < 160 else argument - 224
        if argument >= 224:
            move = 2 ** (argument - 224)
        number = self.numbers[action] = max(self.numbers[action] + move, 0)
        if action == Action.SLOT:
            return self.session.seal(wire.SLOT, number, body)
        return self.session.seal(wire.CONTROL, number, body)

    def wait(self, seconds):
        until = self.now + seconds
        for _ in range(_WAKES_PER_STEP):
            if self.wake_at <= until:
                self.wake(max(self.now, self.wake_at))
        self.now = until

    def wake(self, now):
        self.now = now
        for _ in range(_WAKES_AT_ONE_TIME):
            self.wake_at = inf
            for end in self.ends():
                end.handle_timer(now)
            if self.wake_at > now:
                return
        raise AssertionError("a timer is always due")

    def notice(self, packet):
        """See a packet that the real end sent."""


class _AgainstResponder(_Scenario):
    def __init__(self):
        super().__init__()
        self.real = Responder(INSECURE_KEY, Choices(), self, self.stats)
        self.response = None

    def ip_overhead(self, address):
        return 28

    def welcome(self, peer, address, settings, cipher):
        return self.host

    def farewell(self, peer):
        pass

    def notice(self, packet):
        if ref.read_head(packet)[0] == ref.RESPONSE:
            self.response = packet

    def ends(self):
        return [peer.connection for peer in self.real.peers.values()]

    def take(self, packet):
        self.real.handle_packets(bytes([len(packet) % 8 == 7]), [packet], self.now)

    def wait(self, seconds):
        super().wait(seconds)
        self.real.keep_up(self.now)

    def handshake_head(self):
        return wire.INITIATION

    def handshake(self, hello):
        noise = Handshake(INSECURE_KEY)
        initiation = _ENVELOPE.wrap(wire.INITIATION, noise.write(hello))
        self.response = None
        self.take(initiation)
        if response := self.response:
            assert len(response) <= len(initiation)
            theirs = Hello.decode(noise.read(_ENVELOPE.unwrap(response)))
            self.connection_id = theirs.connection_id
            self.session = Session(0, theirs.session, *noise.split(), self.now)


class _AgainstInitiator(_Scenario):
    def __init__(self):
        super().__init__()
        self.real = Initiator(INSECURE_KEY, Settings(), self.host, self.stats, self.now)
        self.real.change_path(b"there", 28, self.now)
        self.wake(self.now)

    def ends(self):
        return [self.real]

    def take(self, packet):
        self.real.handle_packets(b"there", [packet], self.now)

    def notice(self, packet):
        if ref.read_head(packet)[0] == ref.INITIATION:
            self.initiation = packet

    def handshake_head(self):
        self.noise = Handshake(INSECURE_KEY)
        self.theirs = Hello.decode(self.noise.read(_ENVELOPE.unwrap(self.initiation)))
        return wire.RESPONSE | self.theirs.session

    def handshake(self, hello):
        sessions = self.stats.sessions
        self.take(_ENVELOPE.wrap(self.handshake_head(), self.noise.write(hello)))
        if self.stats.sessions > sessions:
            self.connection_id = hello[9:25]
            self.session = Session(0, self.theirs.session, *self.noise.split()[::-1], self.now)


def play(data):
    """Return the real end's counters."""
    scenario = _AgainstInitiator() if data[:1] == b"\1" else _AgainstResponder()
    at = 1
    for _ in range(MAX_STEPS):
        if at + 3 > len(data):
            break
        action, argument, size = data[at : at + 3]
        at += 3 + size
        scenario.step(Action(action % len(Action)), argument, data[at - size : at])
    return scenario.stats


def step(action, body=b"", argument=0):
    return bytes([action, argument, len(body)]) + body


def seeds():
    """Conversations with a repair, a drain, a rekey and every frame, to be damaged."""
    routes = ref.routes()
    ack = ref.ack(0, 3, [1, 1])  # of three slots, the second is missing
    for code, flags, features in [((5, 3, 2, 1), 0, 0), ((2, 2, 1, 2), 1, 0), (None, 0, 7)]:
        frames = ref.settings(code=code, flags=flags) + routes
        hello = ref.hello(1, frames=frames, features=features)
        code = code or (3, 2, 1, 1)
        encoder, word = ref.Encoder(code), ref.code_word(code)
        sources = [
            stamp(0) + chunk(b"lost"),
            stamp(1) + chunk(b"one", sized=True) + chunk(b"sp", index=0),
            stamp(2) + chunk(b"lit", index=1, last=True),
        ]
        first, second, third = [ref.slot(word, encoder.encode(source)) for source in sources]
        drains = [ref.slot(0, ref.coded_bytes(b""), stamp(3), ref.drain(encoder)) for _ in range(4)]
        steps = [
            step(Action.HELLO, hello),
            step(Action.SLOT, second, 1),
            step(Action.SLOT, third),
            *(step(Action.SLOT, drain) for drain in drains),
            step(Action.SLOT, first, 218),  # overtaken: back to number 0
            *[step(Action.SEND, b"\0\x10", 40)] * 3,
            step(Action.WAIT, argument=30),
            step(Action.CONTROL, ref.ping(1) + ref.pong(1, 1472) + ref.report(3, [1, 1, 1])),
            step(Action.SEND, b"\1\2", 10),
            step(Action.CONTROL, ack + ref.ask(1, 20, 2)),
            step(Action.CONTROL, ref.copy(0, sources[0])),
            step(Action.WAIT, argument=20),
            step(Action.CONTROL, ref.frame(ref.REKEY)),
            step(Action.WAIT, argument=60),
            step(Action.SEND, argument=10),
            step(Action.HELLO, ref.hello(1, frames=ref.settings(code=(3, 2, 1, 1)) + routes), 1),
            step(Action.CONTROL, ref.ping(2)),
            step(Action.SEND, argument=10),  # a responder's replies now drain their old code
            step(Action.CONTROL, ref.frame(ref.CLOSE)),
            step(Action.ENVELOPED, bytes(80)),
            step(Action.RAW, b"\x40" + bytes(40)),
            step(Action.WAIT, argument=255),
        ]
        for end in (b"\0", b"\1"):
            yield end + b"".join(steps)
