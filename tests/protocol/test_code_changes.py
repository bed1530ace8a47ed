"""Changing the code, or any other setting, while packets are being lost."""

import random

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fectunnel.codes.parameters import Code
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature
from tests.support.virtual import (
    CODE,
    DELAY,
    INSTANT,
    RecordingPath,
    added_delays,
    admissible_loss,
    connected,
    datagram,
    is_admissible,
    opened,
    payloads,
    small_codes,
    stream,
)

SLOTS_PER_CODE = st.integers(1, 25)


def change_at_once(tunnel, code):
    """What a handshake ends in, without its round trip. With no budget, None means no code."""
    connection = tunnel.sender.connection
    connection.adopt(connection.session, connection.peer, Settings(0.1, code, 0), tunnel.now)


class Switcher:
    """Changes the code at will, and loses slots within the guarantee of each code still owed."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.lost = []
        self.uses = []  # [code, first slot, last data slot]
        self.tunnel = connected(RecordingPath(self.lose), features=Feature(0))
        self.sent = {}

    def note_use(self, slot):
        code = wire.read_code(slot.code_word)
        if not self.uses or self.uses[-1][0] != code:
            earlier = [use for use in self.uses if use[0] and use[0] == code]
            resumed = earlier and slot.number <= earlier[-1][2] + code.span
            self.uses.append([code, earlier[-1][1] if resumed else slot.number, None])
        self.uses[-1][2] = slot.number

    def lose(self, number):
        slot = opened(self.tunnel.forward.packets[-1][1], self.tunnel.reply_connection)
        if slot.chunks:
            self.note_use(slot)
        self.lost.append(self.rng.random() < 0.7)
        for code, first, last in self.uses:
            # Only losses since a code came into force count against it.
            window = self.lost[max(first, number - code.span) :] if code else []
            breaks_it = code and number <= last + code.span and not is_admissible(window, code)
            if breaks_it or (code is None and first <= number <= last):
                self.lost[-1] = False
        return self.lost[-1]

    def send(self, code, size):
        tunnel, data = self.tunnel, datagram(len(self.sent), size)
        change_at_once(tunnel, code)
        tunnel.send(data)
        self.sent[data] = tunnel.now
        tunnel.run_for(self.rng.choice([0.0001, 0.002, 0.02]))


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(small_codes() | st.none(), SLOTS_PER_CODE), min_size=2, max_size=6),
    st.sampled_from([20, 300, 1400]),
    st.integers(0, 999),
)
@example([(None, 1), (Code(2, 1, 1), 1)], 20, 0)  # a code resumes while it drains
def test_each_slot_keeps_the_guarantee_it_was_sent_under(schedule, largest, seed):
    switcher = Switcher(seed)
    for code, count in schedule * 2:
        for _ in range(count):
            switcher.send(code, switcher.rng.randint(4, largest))
    tunnel = switcher.tunnel
    tunnel.run_for(1)
    assert switcher.uses[0][0] == schedule[0][0]
    assert payloads(tunnel.delivered) == list(switcher.sent)
    assert all(t - switcher.sent[data] <= DELAY + 0.1 + INSTANT for t, _, data in tunnel.delivered)
    assert max(len(packet) for _, packet in tunnel.forward.packets) + 28 <= 1500


def test_a_burst_across_a_change_is_repaired_by_both_codes():
    tunnel = connected(RecordingPath(range(18, 22).__contains__))
    sent_at = stream(tunnel, 20, interval=0.005)
    change_at_once(tunnel, Code(6, 4, 1))
    sent_at |= stream(tunnel, 20, interval=0.005, first=20)
    tunnel.run_for(1)
    slots = [opened(packet, tunnel.reply_connection) for _, packet, _ in tunnel.forward.slots]
    assert [wire.read_code(slot.code_word) for slot in slots[19:21]] == [CODE, Code(6, 4, 1)]
    assert payloads(tunnel.delivered) == list(sent_at)
    assert tunnel.receiver_stats.repaired == 4


@pytest.mark.parametrize(
    "change",
    [{"deadline": 0.05}, {"deadline": 1.0}, {"code": Code(10, 6, 3)}, {"release": "immediate"}],
)
def test_one_setting_changes_under_loss_and_the_others_stay(change):
    before = {"code": CODE, "deadline": 0.4, "mtu": 1400}
    paths = [RecordingPath(admissible_loss(CODE, seed)) for seed in (1, 2)]
    tunnel = connected(*paths, **before)

    def both_ways(data):
        tunnel.send(data)
        tunnel.reply(data)

    sent_at = stream(tunnel, 50, interval=0.03, send=both_ways)
    tunnel.sender.configure(Settings(**before | change), tunnel.now)
    sent_at |= stream(tunnel, 100, interval=0.03, first=50, send=both_ways)
    tunnel.run_for(2)
    assert sorted(payloads(tunnel.delivered)) == sorted(payloads(tunnel.replies)) == list(sent_at)
    assert tunnel.sender.connection.settings == Settings(**before | change)
    assert tunnel.reply_connection.settings == Settings(**before | change)


def test_the_receivers_own_change_reaches_its_senders():
    tunnel = connected()
    tunnel.receiver.choices = Choices(deadline=0.3)
    tunnel.run_for(3)
    assert tunnel.reply_connection.settings == Settings(code=CODE, deadline=0.3)
    assert tunnel.sender.connection.settings == Settings(code=CODE)
    tunnel.backward = RecordingPath(lambda number: number < 20)
    sent_at = stream(tunnel, 60, send=tunnel.reply)
    assert 0.25 < max(added_delays(tunnel.replies, sent_at)) < 0.3
