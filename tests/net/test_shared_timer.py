"""The shared timer, on a clock and a loop timer that are make-believe."""

from collections import Counter
from math import inf

import pytest

from fectunnel.net import shared_timer
from fectunnel.net.shared_timer import SharedTimer


class Loop:
    def __init__(self, monkeypatch):
        self.now, self.at, self.wake_ups = 0.0, inf, 0
        self.due, self.log, self.asked = {}, [], Counter()
        monkeypatch.setattr(shared_timer, "monotonic", lambda: self.now)
        monkeypatch.setattr(shared_timer, "Timer", self.make_timer)
        self.timer = SharedTimer(self.put_off, self.fire, lambda: self.log.append("read"))

    def make_timer(self, callback):
        self.callback = callback
        return self

    def wake_by(self, at, now):
        self.at = min(self.at, at)

    def set(self, key, at):
        self.due[key] = at
        self.timer.wake_by(key, at, self.now)

    def put_off(self, key, lateness, now):
        self.asked[key] += 1
        return self.due.get(key, inf)

    def fire(self, key):
        self.log.append((key, self.now))
        del self.due[key]

    def run_until(self, end, late=0.0):
        while self.at <= end:
            self.now, self.at, self.wake_ups = self.at + late, inf, self.wake_ups + 1
            self.callback(self.now)
        self.now = max(self.now, end)


@pytest.fixture
def loop(monkeypatch):
    return Loop(monkeypatch)


def test_each_fires_once_at_its_true_time(loop):
    for key, at in {"sooner": 5, "later": 1, "never": 2, "gone": 3, "kept": 4}.items():
        loop.set(key, at)
    loop.set("sooner", 0.5)
    loop.set("later", 6)
    del loop.due["never"]
    loop.timer.forget("gone")
    loop.run_until(10)
    assert loop.log == [("sooner", 0.5), ("kept", 4), ("later", 6)]


def test_timers_that_are_always_put_off_share_their_wake_ups(loop):
    loop.set("idle", 1000)
    for step in range(2000):
        loop.set(step % 100, loop.now + 0.08)
        loop.run_until(loop.now + 0.0004)
    assert loop.log == []
    assert loop.wake_ups <= 0.8 / 0.04
    assert loop.asked["idle"] == 0


def test_after_a_stall_the_sockets_are_read_first(loop):
    loop.set("timeout", 1)
    loop.run_until(1, late=0.05)
    assert loop.log == ["read", ("timeout", 1.05)]
