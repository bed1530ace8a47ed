"""Which flows make room for new ones, in virtual time."""

import pytest

from fectunnel.net.flows import Flow, FlowTable


class Table(FlowTable):
    def __init__(self, limit):
        self.ended = []
        super().__init__(limit, 180, lambda flow: self.ended.append(flow.key))

    def open(self, key, now, owner=None, answer_after=None):
        if not self.make_room(now, owner):
            return False
        flow = self.add(Flow(key=key, used_at=now, owner=owner))
        if answer_after is not None:
            flow.used_at = flow.answered_at = now + answer_after
        return True


@pytest.mark.parametrize("owner", [None, "a peer"])
@pytest.mark.parametrize(("limit", "rate"), [(768, 250), (768, 4000), (4096, 250)])
def test_queries_from_new_ports_all_get_in_and_quiet_clients_stay(limit, rate, owner):
    table = Table(limit)
    table.open("waits for a push", 0, owner)
    table.open("talked for a while", 0, owner, answer_after=5)
    for number in range(2 * limit):
        now = 10 + number / rate
        assert table.open(number, now, owner, answer_after=0.001)
        if number % rate == 0:
            table.end_idle(now)
        assert len(table) <= limit
    assert table.ended == list(range(len(table.ended)))


def test_short_flows_that_get_no_answer_make_room_too():
    table = Table(768)
    table.open("talked for a while", 0, answer_after=5)
    assert all(table.open(number, 10 + number / 250) for number in range(3000))
    assert table.get("talked for a while")


def test_flows_in_use_are_never_ended_for_room():
    table = Table(3)
    for key in "abc":
        table.open(key, 0)
    assert table.open("d", 5)
    for flow in table.all():
        flow.used_at = 5.01
    assert not table.open("e", 5.02)
    assert not table.open("e", 5.5)
    assert table.ended == ["a"]


def test_one_peer_cannot_push_out_the_few_flows_of_another():
    table = Table(64)
    table.open("quiet", 0, "modest", answer_after=0)
    admitted = sum(table.open(number, 10 + number / 1000, "greedy") for number in range(3000))
    assert 56 < admitted < 3000
    assert table.get("quiet")
    assert table.open("another", 13, "modest")


def test_a_lowered_limit_is_reached_by_ending_flows_that_rest():
    table = Table(64)
    for number in range(64):
        table.open(number, 0)
    table.limit = 8
    assert table.open("new", 5)
    assert len(table) == 8


def test_an_owner_can_have_its_own_timeout():
    table = Table(8)
    for owner in ("patient", "hasty", "usual"):
        table.open(owner, 0, owner)
    for now, ended in [(100, ["hasty"]), (200, ["hasty", "usual"])]:
        table.end_idle(now, {"patient": 3600, "hasty": 10, "usual": None})
        assert table.ended == ended
