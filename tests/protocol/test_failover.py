"""Several paths in virtual time: what arrives when they die, differ, fill up or are removed."""

from dataclasses import replace
from itertools import cycle

import pytest

from fectunnel import limits
from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from fectunnel.lab.trials import Trial, parse_traffic
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority
from tests.support.c_source import constants
from tests.support.virtual import CODE, DELAY, INSTANT, added_delays, is_slot, payloads, stream
from tests.support.virtual_paths import Cable, joined, play


@pytest.mark.parametrize("deadline", [0.1, 1.0])
@pytest.mark.parametrize("dies_after", [1, 277])
@pytest.mark.parametrize("priority", [Priority.MAIN, Priority.BACKUP])
def test_nothing_is_lost_or_late_when_the_path_in_use_dies(deadline, dies_after, priority):
    first, second = Cable(), Cable(0.025, priority=priority)
    tunnel, sent_at = joined(first, second, deadline=deadline), {}
    play(tunnel, sent_at, dies_after)
    first.is_up = False
    play(tunnel, sent_at, 400)
    first.is_up = True
    play(tunnel, sent_at, 200)
    second.is_up = False
    play(tunnel, sent_at, 100)
    tunnel.run_for(2 * deadline)
    for deliveries in (tunnel.delivered, tunnel.replies):
        assert payloads(deliveries) == list(sent_at)
        assert max(added_delays(deliveries, sent_at)) <= deadline + 0.005 + INSTANT
    assert tunnel.sender_stats.sessions == 1


@pytest.mark.parametrize("release", ["ordered", "immediate"])
@pytest.mark.parametrize("slow_delay", [0.05, 0.3])
def test_paths_of_different_delay_deliver_each_datagram_once(release, slow_delay):
    """The quick path comes and goes, so what it carries overtakes what the slow one has."""
    quick, slow = Cable(), Cable(slow_delay)
    tunnel, sent_at = joined(quick, slow, release=release), {}
    outages = {}
    for _ in range(2):
        play(tunnel, sent_at, 300)
        quick.is_up, died_at = False, tunnel.now
        play(tunnel, sent_at, 300)
        quick.is_up = True
        outages |= {each: None for each, at in sent_at.items() if -DELAY < at - died_at < 0.1}
    play(tunnel, sent_at, 300)
    tunnel.run_for(2)
    assert len(slow.forward.slots) > 400 < len(quick.forward.slots)
    for deliveries in (tunnel.delivered, tunnel.replies):
        arrived = payloads(deliveries)
        assert len(set(arrived)) == len(arrived)
        assert (arrived == sorted(arrived)) == (release == "ordered")
        # Only a copy can save what went into the dead path, and a very slow path brings it late.
        assert sent_at.keys() - arrived <= (outages.keys() if slow_delay > 0.1 else set())


def test_copies_take_the_path_that_has_just_taken_over():
    """Its slots wait longer for their acknowledgement than a ping would, which is no silence."""
    first = Cable(0.0002)
    tunnel = joined(first, Cable(0.0002, priority=Priority.BACKUP))
    stream(tunnel, 250, size=1200)
    first.is_up = False
    first.forward.packets.clear()
    stream(tunnel, 20, size=1200, first=250)
    assert tunnel.sender_stats.copies > 0
    assert (
        sum(len(packet) > 1200 for _, packet in first.forward.packets if not is_slot(packet)) == 0
    )


def test_a_backup_carries_next_to_nothing_while_the_first_path_is_clean():
    first, backup = Cable(), Cable(0.01, priority=Priority.BACKUP)  # though it is the quicker
    tunnel = joined(first, backup)
    play(tunnel, {}, 2_000)
    assert not backup.forward.slots + backup.backward.slots
    assert 0 < backup.bytes < 0.01 * first.bytes


def test_two_paths_carry_what_neither_could_alone():
    link = Link(round_trip=0.04, capacity=2e6, queue_time=0.2)
    traffic, settings = parse_traffic("steady:rate=300pps,size=1200"), Settings(deadline=0.2)
    alone = Trial(settings, link, traffic, 5).finish()
    together = Trial(settings, link, traffic, 10, more_links=[(link, Priority.MAIN)]).finish()
    assert alone.residual_loss > 0.25
    assert together.residual_loss < 0.02


def test_where_no_round_trip_fits_repair_takes_the_other_path():
    link = Link(round_trip=0.16, outages=parse_loss("ge:alpha=0.01,beta=0.1,eps=0,tick=10ms"))
    traffic, settings = parse_traffic("steady:rate=100pps,size=600"), Settings(overhead=1.5)
    # Each path learns its own link, and the first outages on each get through.
    alone = Trial(replace(settings, overhead=0), link, traffic, 60, seed=1).finish()
    together = Trial(
        settings, link, traffic, 60, seed=1, more_links=[(link, Priority.MAIN)]
    ).finish()
    assert together.residual_loss < alone.limit / 2  # which nothing on one path could reach


def test_a_fixed_code_repairs_on_every_path_as_traffic_moves_among_them():
    count = constants()["MAX_DECODERS"] + 1
    cables = [Cable(lose=lambda number: number % 16 == 9) for _ in range(count)]
    tunnel, sent_at = joined(*cables, code=CODE, resend=False), {}
    for _, cable in zip(range(count + 1), cycle(cables)):
        for other in cables:
            other.is_up = other is cable
        tunnel.run_for(1.5)
        sent_at |= stream(tunnel, 50, first=len(sent_at))
        settled = len(sent_at)
        sent_at |= stream(tunnel, 100, first=len(sent_at))
        tunnel.run_for(0.2)
        assert payloads(tunnel.delivered)[-100:] == list(sent_at)[settled:]
    assert tunnel.sender_stats.copies == 0


def test_a_fixed_code_repairs_on_as_many_busy_paths_as_there_are_decoders():
    count = constants()["MAX_DECODERS"]
    link = Link(parse_loss("iid:1%"), 0.04, capacity=1e6, queue_time=0.3)
    traffic = parse_traffic(f"steady:rate={45 * count}pps,size=800")
    settings = Settings(deadline=0.4, code=CODE)
    trial = Trial(settings, link, traffic, 6, more_links=[(link, Priority.MAIN)] * (count - 1))
    trial.play_until(3)
    stats = trial.tunnel.receiver_stats
    lost, repaired = stats.lost, stats.repaired
    trial.finish()
    assert stats.lost - lost < (stats.repaired - repaired) / 4
    assert not stats.drops["decoder_rate"]


def test_a_removed_path_falls_silent_at_both_ends_and_its_number_can_be_used_again():
    first, second = Cable(), Cable(lose=lambda number: number % 10 == 5)
    tunnel, sent_at = joined(first, second), {}
    (address,) = tunnel.more_links
    for _ in range(2):
        play(tunnel, sent_at, 100)
        tunnel.sender.remove_path(1, tunnel.now)
        play(tunnel, sent_at, 20)
        before = second.bytes
        play(tunnel, sent_at, 200)
        assert second.bytes == before
        tunnel.sender.change_path(address, IP_OVERHEAD, tunnel.now, 1, "again")
        play(tunnel, sent_at, 100)
        first.is_up = False
        play(tunnel, sent_at, 200)
        first.is_up = True
        play(tunnel, sent_at, 200)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)


def test_the_receiver_forgets_a_long_silent_path_and_takes_it_back():
    first, second = Cable(), Cable()
    tunnel, sent_at = joined(first, second), {}
    second.is_up = False
    tunnel.run_for(limits.PEER_TIMEOUT + 15)
    assert list(tunnel.reply_connection.paths) == [0]
    second.is_up = True
    tunnel.run_for(2)
    play(tunnel, sent_at, 100)
    first.is_up = False
    play(tunnel, sent_at, 200)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)


def test_a_path_whose_first_slots_are_lost_is_still_acknowledged():
    """They carry the request for acknowledgements. Without any, every datagram would be copied."""
    first, second = Cable(), Cable(lose=lambda number: number < 3)
    tunnel, sent_at = joined(first, second), {}
    play(tunnel, sent_at, 200)
    first.is_up = False
    play(tunnel, sent_at, 400)
    copies = tunnel.sender_stats.copies
    play(tunnel, sent_at, 200)
    assert tunnel.sender_stats.copies == copies


def test_the_one_path_in_sixteen_that_works_is_found_soon():
    cables = [Cable() for _ in range(limits.MAX_PATHS)]
    tunnel = VirtualTunnel(Settings(), *cables[0].directions())
    for cable in cables:
        cable.is_up = cable is cables[-1]
    for cable in cables[1:]:
        tunnel.add_link(*cable.directions())
    tunnel.run_for(2.5)
    assert tunnel.sender.connection


def test_new_keys_are_asked_for_only_by_paths_that_work():
    """Behind a load balancer, the others may lead to a replica that would start a connection."""
    first, second = Cable(), Cable(0.2)
    tunnel = joined(first, second)
    first.is_up = False
    play(tunnel, {}, 400)
    first.forward.packets.clear()
    tunnel.sender.configure(Settings(deadline=0.2), tunnel.now)
    tunnel.run_for(2)
    assert tunnel.sender_stats.sessions == 2
    assert [packet for _, packet in first.forward.packets if packet[0] >> 6 == 0] == []


def test_two_unlike_links_carry_what_neither_can():
    first = Link(round_trip=0.04, capacity=3e6, queue_time=0.2)
    second = Link(round_trip=0.08, capacity=2e6, queue_time=0.2)
    traffic = parse_traffic("steady:rate=380pps,size=1316")
    outcome = Trial(
        Settings(0.2), first, traffic, 8, 1, more_links=[(second, Priority.MAIN)]
    ).finish()
    assert outcome.residual_loss < 0.005
    assert outcome.added_share < 0.1


def test_what_a_full_link_drops_is_not_taken_for_its_capacity():
    first = Link(round_trip=0.04, capacity=3e6, queue_time=0.2)
    second = Link(round_trip=0.08, capacity=2e6, queue_time=0.2)
    traffic = parse_traffic("steady:rate=410pps,size=1316")  # nine tenths of their sum
    outcome = Trial(
        Settings(0.2), first, traffic, 8, 1, more_links=[(second, Priority.MAIN)]
    ).finish()
    assert outcome.residual_loss < 0.03


def test_two_full_links_get_no_storm_of_copies():
    first = Link(round_trip=0.04, capacity=3e6, queue_time=0.2)
    second = Link(round_trip=0.08, capacity=2e6, queue_time=0.2)
    traffic = parse_traffic("steady:rate=520pps,size=1316")
    # Both queues hold a whole deadline, so in order, chance would decide what is just late.
    settings = Settings(0.2, release="immediate")
    outcome = Trial(settings, first, traffic, 5, 1, more_links=[(second, Priority.MAIN)]).finish()
    assert outcome.residual_loss < outcome.bare_loss
    assert outcome.missing - outcome.late < 0.15 * outcome.datagrams  # an eighth cannot fit
    assert outcome.repair_share < 0.05
