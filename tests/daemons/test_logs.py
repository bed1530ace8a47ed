"""Log lines: their form, their rate, and the summaries and hints that counters turn into."""

import io
import json
import logging
from types import SimpleNamespace

import pytest

from fectunnel.config.model import Config
from fectunnel.daemons import logs, status
from fectunnel.daemons.daemon import DROP_REASONS
from fectunnel.protocol.handshake.keys import generate_key
from fectunnel.protocol.stats import Stats


class Journal:
    """A logger, a clock and a timer in virtual time."""

    def __init__(self, as_json):
        self.now = 0.0
        self._stream = io.StringIO()
        handler = logging.StreamHandler(self._stream)
        handler.setFormatter(logs.Formatter(as_json))
        handler.addFilter(logs.RateLimit())
        self.log = logging.Logger("journal")
        self.log.addHandler(handler)

    def timer(self, callback):
        self._callback = callback
        return SimpleNamespace(wake_by=lambda at, now: None, cancel=lambda: None)

    def wake_at(self, now):
        self.now = now
        self._callback(now)

    def take(self):
        lines = self._stream.getvalue().splitlines()
        self._stream.seek(0)
        self._stream.truncate()
        return lines


@pytest.fixture
def journal(request, monkeypatch):
    journal = Journal(as_json=getattr(request, "param", "text") == "json")
    monkeypatch.setattr(logs, "monotonic", lambda: journal.now)
    monkeypatch.setattr(status, "monotonic", lambda: journal.now)
    monkeypatch.setattr(status, "Timer", journal.timer)
    monkeypatch.setattr(status, "log", journal.log)
    return journal


@pytest.fixture
def stats(journal):
    daemon = SimpleNamespace(
        stats=Stats(), config=Config(), count_drops=lambda: None, connections=list
    )
    status.Status(daemon)
    return daemon.stats


either_format = pytest.mark.parametrize("journal", ["text", "json"], indirect=True)


@either_format
@pytest.mark.parametrize("breaker", ["\n", "\r", "\x0b", "\x85", "\u2028", "\x1b[1A", "\udc80"])
def test_outside_text_cannot_start_a_line(journal, breaker):
    journal.log.info("route %s", f"a{breaker}2030-01-01T00:00:00.000+00:00 info    stopped")
    (line,) = journal.take()
    assert line.isprintable()


@either_format
def test_a_key_is_hidden_even_in_a_traceback(journal):
    key = generate_key()
    journal.log.error("bad %s", key, exc_info=ValueError(key))
    (line,) = journal.take()
    assert key[:20] not in line
    assert line.count("<key>") == 2


def test_a_path_as_long_as_a_key_is_shown(journal):
    path = "/home/operator/tunnels/studio/secrets/sendkey"[:43]
    journal.log.error("cannot read %s", path)
    assert journal.take()[0].endswith(path)


def test_repeated_lines_are_held_back_and_counted(journal):
    def complain(times):
        for number in range(times):
            journal.log.warning("trouble %d", number)

    complain(1000)
    journal.log.info("something else")
    *troubles, other = journal.take()
    assert len(troubles) == 10
    assert other.endswith("something else")
    journal.now = 11
    complain(2)
    first, second = journal.take()
    assert first.endswith("trouble 0 (990 similar lines held back)")
    assert second.endswith("trouble 1")


def test_the_periodic_line_covers_its_own_interval_and_skips_idle_ones(journal, stats):
    stats.delivered, stats.repaired, stats.lost = 198, 18, 2
    journal.wake_at(29)
    assert journal.take() == []
    journal.wake_at(30)
    (line,) = journal.take()
    assert line.endswith("loss 10% before repair, 1% after (198 delivered, 18 repaired, 2 lost)")
    journal.wake_at(60)
    assert journal.take() == []
    stats.taken, stats.application_bytes, stats.repair_bytes, stats.copies = 4, 1000, 600, 2
    journal.wake_at(90)
    (line,) = journal.take()
    assert "info    out: 4 datagrams, 60% repair bytes (2 retransmissions)" in line
    stats.slots_lost = 3
    journal.wake_at(120)
    (line,) = journal.take()
    assert line.endswith("in: 3 packets lost on the link")
    stats.delivered, stats.copies_received, stats.needless_copies = 208, 5, 4
    journal.wake_at(150)
    (line,) = journal.take()
    assert line.endswith("(10 delivered, 0 repaired, 0 lost), 5 retransmissions (4 needless)")


@pytest.mark.parametrize("journal", ["json"], indirect=True)
def test_drops_get_one_hint_a_minute_with_their_count(journal, stats):
    for second in range(1, 70):
        stats.drops["bad_handshake"] += 5
        journal.wake_at(second)
    hints = [json.loads(line) for line in journal.take()]
    assert [(hint["reason"], hint["count"]) for hint in hints] == [
        ("bad_handshake", 5),
        ("bad_handshake", 305),
    ]
    assert "wrong key" in hints[0]["message"]


def test_hints_for_many_reasons_do_not_crowd_each_other_out(journal, stats):
    stats.drops.update(DROP_REASONS)
    journal.wake_at(1)
    together = len(journal.take())
    alone = 0
    for minutes, reason in enumerate(DROP_REASONS, 1):
        stats.drops[reason] += 1
        journal.wake_at(100 * minutes)
        alone += len(journal.take())
    assert together == alone > 10  # other kinds of line are held back after ten
