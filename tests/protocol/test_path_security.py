"""What several paths must not give away: a nonce, the replies, or traffic for a forged address."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Settings
from tests.support.virtual import RecordingPath, payloads, stream
from tests.support.virtual_paths import Cable, joined

VICTIM = b"victim"
ACTIONS = st.sampled_from(["flap", "remove", "add", "rekey", "wait"])


def nonce_of(packet, session):
    """Prove which nonce sealed it, by opening it with the one that its header stands for."""
    head, counter = wire.HEADER.unpack_from(packet)
    assert session.open(packet, counter) is not None
    return session.id, head & wire.KIND_MASK, head & wire.PATH_MASK, counter


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.tuples(ACTIONS, st.integers(1, 3)), min_size=4, max_size=12))
def test_no_nonce_is_used_twice_however_paths_come_and_go(steps):
    cables = [Cable(0.03), Cable(0.01), Cable(0.02), Cable(0.01, lambda number: number % 5 == 0)]
    tunnel = joined(*cables)
    ends = {"forward": tunnel.reply_connection, "backward": tunnel.sender.connection}
    sessions = {way: dict(end.sessions) for way, end in ends.items()}
    for action, number in steps:
        if action == "flap":
            cables[number].is_up ^= True
        elif action == "remove":
            tunnel.sender.remove_path(number, tunnel.now)
        elif action == "add":
            address = list(tunnel.more_links)[number - 1]
            tunnel.sender.change_path(address, IP_OVERHEAD, tunnel.now, number, "again")
        elif action == "rekey":
            tunnel.sender.configure(Settings(deadline=0.1 + number / 100), tunnel.now)
        stream(tunnel, 30, send=lambda each: (tunnel.send(each), tunnel.reply(each)))
        for way, end in ends.items():
            sessions[way] |= end.sessions
    for way, known in sessions.items():
        nonces = [
            nonce_of(
                packet, known[int.from_bytes(packet[:4]) & wire.SESSION_MASK & ~wire.PATH_MASK]
            )
            for cable in cables
            for _, packet in getattr(cable, way).packets
            if packet[0] >> 6 in (1, 2)
        ]
        assert len(set(nonces)) == len(nonces)
        assert {path for _, _, path, _ in nonces} == {0, 1, 2, 3}


def test_a_packet_relabelled_for_another_path_is_refused():
    cable = Cable()
    tunnel = joined(cable, Cable(0.05))
    cable.is_up = False
    tunnel.send(b"for path 0")
    packet = bytearray(cable.forward.slots[-1][1])
    packet[3] |= 1
    tunnel.receiver.handle_packets(next(iter(tunnel.more_links)), [bytes(packet)], tunnel.now)
    assert tunnel.receiver_stats.drops["bad_authentication"] == 1
    assert not tunnel.delivered


class Copier:
    """Sees a path's packets, and gets each to the receiver first, from the victim's address."""

    def __init__(self, tunnel, way):
        self.copied = []
        self.answers = []
        self._tunnel, self._way = tunnel, way

    def __call__(self, packet, now):
        self.copied.append(packet)
        return self._way(packet, now)

    def run(self, count):
        """Return the replies that the receiver sent meanwhile."""
        tunnel, passed_on = self._tunnel, len(self.copied)
        tunnel.more_links[VICTIM] = None, self._to_victim

        def send(datagram):
            nonlocal passed_on
            tunnel.send(datagram)
            tunnel.receiver.handle_packets(VICTIM, self.copied[passed_on:], tunnel.now)
            passed_on = len(self.copied)
            tunnel.reply(datagram + bytes(1000))

        return [each + bytes(1000) for each in stream(tunnel, count, 0.005, 4, send=send)]

    def _to_victim(self, packet, now):
        self.answers.append(packet)
        return ()

    def assert_harmless(self):
        answers = self.answers
        assert answers, "no copy came first, so this shows nothing"
        sealed = [packet for packet in answers if packet[0] >> 6 != 3]  # not a handshake's response
        assert max(map(len, sealed)) <= wire.PING_SIZE + 2
        assert sum(map(len, answers)) < 2 * sum(map(len, self.copied))


@pytest.mark.parametrize("others", [0, 1])
def test_copies_from_another_address_do_not_divert_a_path_in_use(others):
    tunnel = joined(Cable(), *[Cable(0.03) for _ in range(others)])
    copier = tunnel.forward = Copier(tunnel, tunnel.forward)
    replies = copier.run(400)
    tunnel.run_for(1)
    assert payloads(tunnel.replies) == replies
    copier.assert_harmless()


@pytest.mark.parametrize("first_path", ["works", "is dead", "is removed"])
def test_a_new_path_that_only_copies_reach_carries_no_replies(first_path):
    first = Cable()
    tunnel = joined(first)
    copier = Copier(tunnel, lambda packet, now: ())
    tunnel.add_link(copier, RecordingPath())
    first.is_up = first_path != "is dead"
    if first_path == "is removed":
        tunnel.sender.remove_path(0, tunnel.now)
    copier.run(600)
    assert 1 in tunnel.reply_connection.paths
    copier.assert_harmless()
