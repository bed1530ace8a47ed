"""The model of a path, fed by an ideal link with no tunnel around it."""

import random
from heapq import heappop, heappush
from statistics import mean

import pytest

from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import LeastDelay
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.path.policer import Policer, Spell

DEADLINE, SIZE = 0.1, 1000


class Link:
    """A queue in front of a rate. The model hears of each slot one round trip after it leaves."""

    def __init__(self, rate, round_trip=0.04):
        self.rate, self.round_trip = rate, round_trip
        self.now = self.free_at = 0.0
        self.clock_offset = 1234.5
        self.model = PathModel(DEADLINE, 0.0)
        self._slots = self._size = 0
        self._answers = []

    @property
    def wait(self):
        return max(self.free_at - self.now, 0)

    def send(self, size=SIZE, is_slot=True):
        self._slots += is_slot
        self._size += size
        self.model.flight.add(self.now, self._slots, self._size, 0)
        self.free_at = max(self.free_at, self.now) + size / self.rate
        if is_slot:
            transit = self.free_at + self.round_trip / 2 + self.clock_offset - self.now
            answer = self.free_at + self.round_trip, self._slots - 1, self.now, transit
            heappush(self._answers, answer)

    def run_for(self, seconds):
        self.now += seconds
        while self._answers and self._answers[0][0] <= self.now:
            at, slot, sent_at, transit = heappop(self._answers)
            round_trip = at - sent_at if self.model.note_round_trip(at - sent_at, at) else None
            self.model.note_arrival(
                slot, round(transit * wire.CLOCK_HZ) & 0xFFFF, round_trip, 0, at
            )

    def stream(self, seconds, interval=0.01, batch=1):
        for _ in range(round(seconds / interval)):
            for _ in range(batch):
                self.send()
            self.run_for(interval)


def link_with_bursts(rate, **options):
    link = Link(rate, **options)
    link.send(50)  # shows the least delay
    link.run_for(1)
    link.stream(2, 0.1, batch=8)
    return link


@pytest.mark.parametrize("rate", [100e3, 300e3, 1e6])
def test_bursts_show_the_rate_of_a_link_that_is_mostly_idle(rate):
    assert link_with_bursts(rate).model.rate == pytest.approx(rate, rel=0.15)


@pytest.mark.parametrize("is_slot", [True, False], ids=["data", "repair"])
def test_the_wait_is_foreseen_before_any_answer_could_show_it(is_slot):
    link = link_with_bursts(100e3, round_trip=0.6)
    link.run_for(1)
    assert link.model.has_room(link.now)
    for _ in range(20):
        link.send(is_slot=is_slot)
    assert link.model.wait(link.now) == pytest.approx(link.wait, rel=0.1)
    assert not link.model.has_room(link.now)
    assert link.model.has_room(link.now + link.wait)


@pytest.mark.parametrize("factor", [0.25, 4])
def test_a_change_of_rate_is_followed(factor):
    link = link_with_bursts(400e3)
    link.rate *= factor
    link.stream(2, 0.1, batch=8)
    assert link.model.rate == pytest.approx(link.rate, rel=0.2)


def test_silence_does_not_make_a_slow_link_fast():
    link = link_with_bursts(100e3)
    link.run_for(3600)
    link.send(10_000)
    assert link.model.wait(link.now) == pytest.approx(0.1, rel=0.1)


def test_a_standing_queue_is_not_taken_for_the_route():
    link = link_with_bursts(100e3)
    link.send(6000)
    link.stream(60)
    assert link.model.queue == pytest.approx(0.06, abs=0.005)
    assert link.model.met_a_queue(link.now)
    assert not link.model.has_room(link.now)
    assert link.model.room_for_repair(100e3, link.now) == 0


def test_a_link_is_full_once_its_standing_queue_overflows():
    link = link_with_bursts(100e3)
    link.send(6000)
    link.stream(60)
    assert not link.model.is_full(link.now)
    link.model.losses.note_report(100, 5, 5, 5, True, link.now)
    assert link.model.is_full(link.now)


def test_repair_gets_only_what_data_leaves_of_a_steady_link():
    link = Link(125e3)
    link.send(50)
    link.run_for(1)
    link.stream(5)
    assert 0 < link.model.room_for_repair(100e3, link.now) < 25e3


@pytest.mark.parametrize("has_queue", [False, True])
def test_loss_that_a_queue_explains_starts_no_trial_for_a_policer(has_queue):
    link = link_with_bursts(100e3)
    link.run_for(1)
    link.send(6000 if has_queue else 50)
    link.stream(2)
    link.model.note_spell(Spell(1, 150e3, 50e3, 100, 33, given_up=33), link.now - 1, link.now)
    assert link.model.policer.is_on_trial(link.now) != has_queue


@pytest.mark.parametrize("jump", [0.05, 5, -5, 12])
def test_a_jump_of_the_peers_clock_is_no_queue(jump):
    link = Link(1e7)
    link.stream(1)
    link.clock_offset += jump
    link.stream(0.1)
    assert link.model.queue < 0.001


def test_questions_change_nothing():
    asked, twin = links = link_with_bursts(100e3), link_with_bursts(100e3)
    for link in links:
        link.send()
    model, later = asked.model, asked.now + 100
    for name in ("wait", "delay", "limit", "has_room", "room", "is_full", "met_a_queue"):
        getattr(model, name)(later)
    for name in ("worst", "noise", "mean", "unrepaired"):
        getattr(model.losses, name)(later)
    model.flight.due_at(10**6)
    assert model.wait(asked.now) == twin.model.wait(twin.now) > 0
    assert model.limit(asked.now) == twin.model.limit(twin.now) is not None
    assert model.flight.after(0) == twin.model.flight.after(0) is not None


@pytest.mark.parametrize("drift", [100e-6, -100e-6])
def test_a_drifting_clock_is_no_queue(drift):
    link = Link(1e7)
    for _ in range(300):
        link.stream(1, 0.5)
        link.clock_offset += drift
        assert link.model.queue < 0.001


@pytest.mark.parametrize(("longer", "seconds"), [(0.06, 90), (0.15, 5)])
def test_a_slower_route_is_believed_sooner_if_it_makes_everything_late(longer, seconds):
    least, second = LeastDelay(0.0, 0.0), 0
    while not least.value:
        second += 1
        least.note(longer, DEADLINE, second)
    assert (least.value, second) == (longer, seconds)


def police(loss_at, seed, seconds=60):
    """Send 200 kB a second, and half as much repair as far as the limit lets it. None of it helps.

    Return the policer, and the share of the time for which it held repair back.
    """
    policer, rng, held = Policer(), random.Random(seed), 0
    for step in range(4 * seconds):
        limit = 0 if policer.is_on_trial(step / 4) else policer.rate or 300e3
        rate = min(max(limit, 200e3), 300e3)
        lost = sum(rng.random() < loss_at(rate) for _ in range(50))
        spell = Spell(0.25, rate / 4, (rate - 200e3) / 4, 50, lost, given_up=lost)
        policer.note(spell, step / 4, (step + 1) / 4)
        held += rate < 250e3
    return policer, held / (4 * seconds)


def test_a_link_that_delivers_no_more_when_given_more_is_policed():
    runs = [police(lambda rate: 1 - 190e3 / rate, seed) for seed in range(20)]
    assert all(policer.is_proved for policer, _ in runs)
    assert mean(held for _, held in runs) > 0.9


def test_loss_that_stays_without_repair_seldom_holds_repair_back():
    assert mean(police(lambda rate: 0.3, seed)[1] for seed in range(20)) < 0.1


def test_the_tail_of_one_burst_does_not_leave_the_link_full():
    link = link_with_bursts(100e3)
    link.run_for(1)
    assert link.model.queue > 0.05
    assert not link.model.is_full(link.now)


def test_a_quick_answer_outdates_a_slow_one_though_a_slot_was_lost():
    model = PathModel(DEADLINE, 0.0)
    model.note_round_trip(0.04, 0.0)
    model.note_probe(1.0, 60, 1.24)
    assert (model.wait(2), model.delay(2)) == (0, pytest.approx(0.2))
    model.flight.add(2.0, 1, SIZE, 0)
    model.note_probe(3.0, 60, 3.04)
    assert (model.wait(4), model.delay(4)) == (0, pytest.approx(0))


def test_a_trial_that_cannot_tell_ends_all_the_same():
    policer = Policer()
    policer.note(Spell(1, 3000, 1000, 30, 12, given_up=12), 0, 1)
    assert policer.is_on_trial(1)
    for second in range(2, 30):  # too much repair for any of them to count
        policer.note(Spell(1, 3000, 1000, 30), second - 1, second)
    assert policer.rate is None


def test_loss_that_takes_spaced_slots_too_needs_no_trial():
    def is_tried(spaced_lost):
        policer = Policer()
        policer.note(Spell(1, 300e3, 100e3, 200, 60, 20, 100, spaced_lost), 0, 1, is_far=True)
        return policer.is_on_trial(1)

    assert (is_tried(2), is_tried(30)) == (True, False)


def test_a_steady_delay_is_a_slower_route_only_if_the_link_had_room():
    def least_after(link, change):
        change(link)
        link.stream(8)
        return link.model.least_round_trip

    wide, narrow = link_with_bursts(1e6), link_with_bursts(100e3)
    assert least_after(wide, lambda link: setattr(link, "round_trip", 0.24)) > 0.2
    assert least_after(narrow, lambda link: link.send(20_000)) < 0.05


def test_a_detour_counts_as_delay_but_leaves_room_and_ends_at_once():
    link = link_with_bursts(1e6)
    link.round_trip += 0.08
    link.stream(2)
    assert link.model.delay(link.now) == pytest.approx(0.04, abs=0.002)
    assert link.model.has_room(link.now)
    assert link.model.limit(link.now) is None
    link.round_trip -= 0.08
    link.stream(0.1)
    assert link.model.delay(link.now) < 0.002


def test_a_policer_that_data_alone_overfills_is_not_taken_for_noise():
    policer = Policer()
    policer.note(Spell(1, 300e3, 100e3, 200, 80, 80, 50), 0, 1)
    assert policer.is_on_trial(1)
    policer.note(Spell(1, 200e3, 0, 200, 70, 70, 50), 1, 2)
    assert not policer.is_on_trial(2)
    assert policer.rate <= 200e3


def test_one_outage_is_less_noise_than_the_same_loss_in_many_gaps():
    def noise(gaps):
        model = PathModel(0.1, 0.0)
        model.losses.note_report(100, 40, gaps, 0, False, 0.0)
        return model.noise(0.0)

    assert noise(1) < 0.1
    assert noise(20) == 0.4
