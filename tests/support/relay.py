"""A two-way UDP relay on loopback that plays the link between the daemons.

A rule takes a packet and returns the packets to pass on, so it can drop, repeat, hold or alter.
"""

import itertools
from typing import NamedTuple

from tests.support.endpoints import LOOPBACK, Listener


def is_slot(packet):
    return bool(packet) and packet[0] >> 6 == 0b01


def pass_all(packet):
    return [packet]


def drop_numbered(is_lost, among=is_slot):
    """Number from 0 the packets that `among` picks, and drop those for which `is_lost(number)`."""
    numbers = itertools.count()
    return lambda packet: [] if among(packet) and is_lost(next(numbers)) else [packet]


def drop_first(among=is_slot):
    return drop_numbered(lambda number: number == 0, among)


def bursts(code):
    """As many bursts of B as the code promises to repair: T slots pass between them."""
    return lambda number: number % (code.T + code.B) >= code.T


def scattered(code):
    """N losses, spread out, in every window of T + 1."""
    window = code.T + 1
    lost = {code.T - loss * window // code.N for loss in range(code.N)}
    return lambda number: number % window in lost


class Passage(NamedTuple):
    packet: bytes
    passed_on: list[bytes]


class Direction:
    """The rule may be replaced at any time."""

    def __init__(self, rule):
        self.rule = rule
        self.record = []

    @property
    def packets(self):
        """Everything that reached the relay, whatever became of it."""
        return [passage.packet for passage in self.record]

    @property
    def slots(self):
        return list(filter(is_slot, self.packets))

    @property
    def dropped(self):
        return [passage.packet for passage in self.record if not passage.passed_on]

    def carry(self, packet, way_out, to):
        passed_on = list(self.rule(packet)) if to else []
        self.record.append(Passage(packet, passed_on))
        for each in passed_on:
            way_out.send(each, to)


class Relay:
    """Carries what reaches `address` to `target`, and answers back to the latest `client`.

    `target` may be replaced at any time. While it is None, everything is dropped.
    """

    def __init__(self, target=None, forward=pass_all, backward=pass_all):
        self.target = target
        self.client = None
        self.black_holes = set()  # clients whose packets vanish, both ways
        self.forward = Direction(forward)
        self.backward = Direction(backward)
        self._far_side = Listener(self._carry_backward)
        self._near_side = Listener(self._carry_forward)
        self.address = self._near_side.address

    def move(self, host=LOOPBACK):
        """Reach the target from a new address, as a NAT that has lost its mapping does."""
        self._near_side.stop_reading()
        self._far_side.close()
        self._far_side = Listener(self._carry_backward, host)
        self._near_side.start_reading()

    def close(self):
        # Each side's thread sends from the other's socket, so both stop before either closes.
        self._near_side.stop_reading()
        self._far_side.close()
        self._near_side.close()

    def _carry_forward(self, packet, source):
        if source not in self.black_holes:
            self.client = source
            self.forward.carry(packet, self._far_side, self.target)

    def _carry_backward(self, packet, source):
        if self.client not in self.black_holes:
            self.backward.carry(packet, self._near_side, self.client)
