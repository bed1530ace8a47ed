"""The limit on narrow links, against closed forms and against trying every choice."""

import tracemalloc
from functools import cache
from itertools import product
from random import Random

import pytest

from fectunnel.channels import Trace, parse_loss
from fectunnel.channels.capacity import CapacityTrace
from fectunnel.channels.policer import Policer
from fectunnel.channels.way import Way
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.lab.trials.limit import Limit, Schedule
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority

ALLOWED = 0.030_001  # a little over whole ms, so that rounding decides nothing
KINDS = ("rate", "recording", "policer")


def way_of(link):
    timeline = link.timeline(0)
    timeline.begin(0.0)
    return Way(link.forward, timeline, "", 0)


def limit_of(links, datagrams, allowed=ALLOWED):
    limit = Limit([way_of(link) for link in links], allowed)
    for time, size in datagrams:
        limit.send([size], time)
    return limit.missing


def draw_link(rng, kind):
    """Rates are of whole bytes in a ms."""
    rate = 8000.0 * rng.randint(20, 120)
    narrow = {
        "rate": {"capacity": rate},
        "recording": {"capacity": CapacityTrace("", sorted(rng.choices(range(1, 70), k=4)))},
        "policer": {"policer": Policer(rate / 2, rng.randint(1500, 2500))},
    }
    fields = narrow["rate"] | narrow["policer"] if kind == "both" else narrow[kind]
    return Link(round_trip=rng.choice([0, 0.02, 0.04]), start=rng.randint(0, 99) / 1e3, **fields)


def draw_datagrams(rng, count):
    times = sorted(rng.choices(range(0, 50, 5), k=count))
    return [(time / 1e3, rng.randint(1, 1500)) for time in times]


@cache
def carries(link, datagrams):
    """Whether all are in time on the emulated link, each sent as soon as the policer passes it."""
    way, now = way_of(link), 0.0
    for born, size in datagrams:
        now = max(now, born)
        while not (arrivals := way.arrivals(size, now)) and now <= born + ALLOWED:
            now = (round(now * 1e3) + 1) / 1e3
        if not arrivals or arrivals[0] > born + ALLOWED:
            return False
    return True


def fewest_missing(links, datagrams):
    """Try each datagram on each link, and on none."""

    def works(choice):
        placed = list(zip(choice, datagrams, strict=True))
        shares = [tuple(each for at, each in placed if at == n) for n in range(len(links))]
        return all(map(carries, links, shares))

    choices = product([None, *range(len(links))], repeat=len(datagrams))
    return next(each.count(None) for each in sorted(choices, key=skipped) if works(each))


def skipped(choice):
    return choice.count(None)


@pytest.mark.parametrize("kind", KINDS)
def test_on_one_link_it_is_the_best_of_every_choice(kind):
    rng, seen = Random(kind), set()
    for _ in range(60):
        links, datagrams = [draw_link(rng, kind)], draw_datagrams(rng, 8)
        fewest = fewest_missing(links, datagrams)
        assert limit_of(links, datagrams) == fewest, (links, datagrams)
        seen.add(fewest)
    assert seen >= {0, 1, 2, 3}


def test_on_two_links_or_behind_two_bounds_no_choice_beats_it():
    rng, limits, fewest = Random(1), 0, 0
    for kinds in 4 * [("both",), *product([*KINDS, "both"], repeat=2)]:
        links, datagrams = [draw_link(rng, kind) for kind in kinds], draw_datagrams(rng, 6)
        datagrams = [(round(time / 5, 3), 750 + size // 2) for time, size in datagrams]
        limit, best = limit_of(links, datagrams), fewest_missing(links, datagrams)
        assert limit <= best, (links, datagrams)
        limits, fewest = limits + limit, fewest + best
    assert limits > fewest / 2


RATE = Link(capacity=800e3)  # 100 datagrams of 1000 bytes a second
RECORDED = Link(capacity=CapacityTrace("", [15]))  # the same
POLICED = Link(policer=Policer(800e3, 20_000))
HALF_DOWN = Link(outages=Trace("", b"1" * 510 + b"0" * 600, tick=0.01))


@pytest.mark.parametrize(
    ("links", "carried"),
    [
        ([RATE], 1010),
        ([RECORDED], 1010),
        ([POLICED], 1030),
        ([RATE, RECORDED, POLICED], 3050),
        ([RATE, Link(round_trip=0.1, capacity=800e3)], 2015),
        ([RATE, Link(round_trip=1, policer=POLICED.policer)], 1010),
        ([Link(capacity=800e3, policer=Policer(8e6, 20_000))], 1010),
        ([Link(capacity=8e6, policer=POLICED.policer)], 1030),
        ([Link(capacity=800e3, clean_for=5)], 2000 + 510),
        ([RATE, Link(parse_loss("iid:50%"))], 4000),
        ([RATE, Link(parse_loss("iid:100%"))], 1010),
        ([RATE, HALF_DOWN], 510 + 2000),
    ],
)
def test_links_carry_their_rates_until_the_last_deadline_and_a_policer_its_depth(links, carried):
    datagrams = [(number / 400, 1000) for number in range(4000)]
    assert 4000 - limit_of(links, datagrams, 0.1) == pytest.approx(carried, abs=2)


def test_no_header_counts_since_the_tunnel_packs_small_datagrams():
    link, traffic = Link(capacity=1.2e6), parse_traffic("video:rate=500kbit,size=10")
    outcome = Trial(Settings(overhead=0), link, traffic, 0.5).finish()
    assert outcome.limit <= outcome.residual_loss < 0.35 < outcome.bare_loss


@pytest.mark.parametrize("kind", [*KINDS, "both"])
def test_the_tunnel_does_not_beat_it(kind):
    rng = Random(kind)
    link, other = draw_link(rng, kind), draw_link(rng, kind)
    trial = Trial(Settings(), link, parse_traffic("video"), 2, more_links=[(other, Priority.MAIN)])
    outcome = trial.finish()
    assert 0 < outcome.limit <= min(outcome.residual_loss, outcome.bare_loss)


def test_a_deep_backlog_takes_little_memory():
    schedule = Schedule()
    tracemalloc.start()
    for number in range(20_000):
        schedule.add([100 + number % 7], number, 10**9)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (schedule.dropped, peak < 10_000) == (0, True)
