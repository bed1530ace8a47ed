"""The laws hold in a seeded sample of situations, and the sweep notices when they do not."""

import pytest

from benchmarks.sweep.laws import judge
from benchmarks.sweep.situations import draw
from fectunnel.protocol.path.model import PathModel

CHEAP = 2000  # datagrams in a run, times its links; the others are left to `make sweep`
SEEDS = [
    each.seed
    for each in map(draw, range(90))
    if each.traffic.rate * each.duration * len(each.links) < CHEAP
]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_laws_hold(seed):
    verdicts = list(judge(draw(seed)))
    assert verdicts
    assert [verdict for verdict in verdicts if not verdict.holds] == [], str(draw(seed))


def test_a_deep_queue_that_drains_is_not_taken_for_a_jump_of_the_clock():
    """Paced release would then keep the queue's delay for good."""
    situation = draw(700782)
    assert (situation.settings.release, situation.trouble.kind) == ("paced", "narrowing")
    assert [verdict.holds for verdict in judge(situation) if verdict.law in (1, 4)] == [True, True]


def test_a_tunnel_that_ignores_the_queue_breaks_the_first_law(monkeypatch):
    situation = draw(166)
    assert next(judge(situation)).holds
    monkeypatch.setattr(PathModel, "wait", lambda *_: 0.0)
    monkeypatch.setattr(PathModel, "note_probe", lambda *_: None)
    monkeypatch.setattr(PathModel, "limit", lambda *_: None)
    assert not next(judge(situation)).holds
