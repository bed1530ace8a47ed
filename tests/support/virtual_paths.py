"""Tunnels in virtual time that have several paths."""

from fectunnel.lab.virtual import VirtualTunnel
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority
from tests.support.virtual import DELAY, RecordingPath, stream


class Cable:
    """Both directions of one path. While it is down, nothing passes either way."""

    def __init__(self, delay=DELAY, lose=lambda number: False, priority=Priority.MAIN):
        self.is_up = True
        self.priority = priority
        self.forward = RecordingPath(lose, delay)
        self.backward = RecordingPath(delay=delay)

    @property
    def bytes(self):
        return sum(len(packet) for _, packet in self.forward.packets + self.backward.packets)

    def directions(self):
        def gated(way):
            return lambda packet, now: way(packet, now) * self.is_up

        return gated(self.forward), gated(self.backward)


def joined(first, *others, **settings):
    """A tunnel with default settings, all of whose paths have proved themselves."""
    tunnel = VirtualTunnel(Settings(**settings), *first.directions())
    for cable in others:
        tunnel.add_link(*cable.directions(), cable.priority)
    tunnel.run_for(2)
    for connection in (tunnel.sender.connection, tunnel.reply_connection):
        assert sum(path.is_proved for path in connection.paths.values()) == 1 + len(others)
    return tunnel


def both_ways(tunnel):
    def send(datagram):
        tunnel.send(datagram)
        tunnel.reply(datagram)

    return send


def play(tunnel, sent_at, count, size=1200):
    sent_at |= stream(tunnel, count, 0.005, size, len(sent_at), both_ways(tunnel))
