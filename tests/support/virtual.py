"""Paths and traffic for tunnels in virtual time."""

import random
from contextlib import contextmanager
from functools import lru_cache
from operator import sub
from typing import NamedTuple

from hypothesis import strategies as st

from fectunnel.channels import Channel, parse_loss
from fectunnel.channels.bottleneck import Bottleneck
from fectunnel.codes.parameters import Code
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel, lossy_path
from fectunnel.protocol.settings import Settings
from tests.support import reference_peer as ref

DELAY = 0.02
NEAR, FAR = 2 * DELAY, 0.16  # round trips that do and do not fit in the default deadline
CODE = Code(10, 5, 2)
INSTANT = 1e-6  # rounding of sums of times


def is_slot(packet):
    return packet[0] >> 6 == 1


class RecordingPath:
    """Loses the slots for which `lose(number)` holds, counted from 0, and records every packet."""

    def __init__(self, lose=lambda number: False, delay=DELAY):
        self.lose = lose
        self.delay = delay
        self.packets = []  # (time, packet)
        self.slots = []  # (time, packet, whether it was lost)

    def __call__(self, packet, now):
        self.packets.append((now, packet))
        lost = is_slot(packet) and self.lose(len(self.slots))
        if is_slot(packet):
            self.slots.append((now, packet, lost))
        return () if lost else (self.delay,)


def connected(forward=None, backward=None, choices=None, features=None, **settings):
    """A tunnel whose handshake and path probes are over. `features` are the sender's."""
    settings = Settings(**{"code": CODE, **settings})
    paths = forward or RecordingPath(), backward or RecordingPath()
    tunnel = VirtualTunnel(settings, *paths, choices)
    if features is not None:
        tunnel.start_sender(settings, features=features)
    tunnel.run_for(1)
    assert tunnel.sender.connection is not None
    return tunnel


@contextmanager
def answers(tunnel):
    """Takes what the receiver sends meanwhile off the link, and into a list."""
    packets, backward = [], tunnel.backward
    tunnel.backward = lambda packet, _: packets.append(packet) or ()
    yield packets
    tunnel.backward = backward


def opened(packet, connection):
    """A slot on its way to `connection`, as the reference peer reads it."""
    number = int.from_bytes(packet[4:8])
    return ref.read_slot(number, connection.session.open(packet, number))


@lru_cache(4096)
def datagram(number, size=100):
    """Bytes that are different for every number, and start with it if there is room."""
    return (number.to_bytes(4) + random.Random(number).randbytes(size))[:size]


def stream(tunnel, count, interval=0.01, size=100, first=0, send=None):
    """Send numbered datagrams at a steady rate. Returns when each was sent."""
    sent_at = {}
    for number in range(first, first + count):
        sent_at[datagram(number, size)] = tunnel.now
        (send or tunnel.send)(datagram(number, size))
        tunnel.run_for(interval)
    return sent_at


def payloads(deliveries):
    return [delivery.datagram for delivery in deliveries]


def added_delays(deliveries, sent_at):
    return [delivery.time - sent_at[delivery.datagram] - DELAY for delivery in deliveries]


def is_admissible(lost, code):
    """Whether the window that ends with the last of `lost` is within the code's guarantee."""
    window = lost[:: -code.lanes][: code.T + 1]
    places = [place for place, is_lost in enumerate(window) if is_lost]
    return len(places) <= code.N or places[-1] - places[0] + 1 == len(places) <= code.B


def admissible_loss(code, seed, eagerness=0.5):
    """A rule for RecordingPath that loses as much as it likes within the guarantee."""
    rng, lost = random.Random(seed), []

    def lose(_):
        in_burst = len(lost) >= code.lanes and lost[-code.lanes]
        lost.append(rng.random() < (0.9 if in_burst else eagerness))
        lost[-1] = lost[-1] and is_admissible(lost[-(code.span + 1) :], code)
        return lost[-1]

    return lose


@st.composite
def small_codes(draw):
    delay = draw(st.integers(1, 15))
    burst = draw(st.integers(1, delay))
    return Code(delay, burst, draw(st.integers(1, burst)), draw(st.sampled_from([1, 1, 1, 2, 5])))


def adaptive(round_trip=NEAR, loss=None, **options):
    """A tunnel that chooses its own repair. The link out has `loss` once the ends are connected."""
    paths = lossy_path(round_trip / 2), lossy_path(round_trip / 2)
    tunnel = connected(*paths, **{"code": None, **options})
    if loss:
        tunnel.forward = lossy(loss, round_trip)
    return tunnel


def lossy(spec, round_trip=NEAR, seed=1):
    return lossy_path(round_trip / 2, Channel(parse_loss(spec), seed))


def narrow(rate, queue, round_trip=NEAR):
    """A path of `rate` bits a second, behind a queue of so many seconds."""
    bottleneck = Bottleneck(rate, 0, seconds=queue)

    def path(packet, now):
        leaves_at = bottleneck.leaves_at(len(packet) + IP_OVERHEAD, now)
        return [] if leaves_at is None else [leaves_at - now + round_trip / 2]

    return path


def policed(rate, bucket, round_trip=NEAR):
    """A path that delays nothing, and drops what exceeds `rate` for over `bucket` seconds."""
    queued = narrow(rate, bucket)
    return lambda packet, now: [round_trip / 2] if queued(packet, now) else []


class Spell(NamedTuple):
    """What became of some traffic. Copies and mixes are per datagram."""

    lost: float
    repair: float  # per application byte
    copies: float
    mixes: float  # in packets of their own


def play(tunnel, seconds, interval=0.01, sizes=(600,)):
    """Send a batch of `sizes` at each interval. `lost` is what the receiver gave up meanwhile."""

    def totals():
        stats = tunnel.sender_stats
        sent = stats.repair_bytes, stats.copies, stats.sent.repair.packets
        return stats.taken, stats.application_bytes, tunnel.receiver_stats.lost, *sent

    before, batch = totals(), [bytes(size) for size in sizes]
    for _ in range(round(seconds / interval)):
        tunnel.send(*batch)
        tunnel.run_for(interval)
        tunnel.delivered.clear()
    taken, application_bytes, lost, repair, copies, mixes = map(sub, totals(), before)
    return Spell(lost / taken, repair / application_bytes, copies / taken, mixes / taken)
