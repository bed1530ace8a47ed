"""The core's record of what has been put on a path."""

import pytest

from fectunnel._native import Flight
from tests.support.memory import kept_by


def flight_of(*batches, max_rows=100):
    """Each batch is its time, its slots and its bytes."""
    flight, end, total = Flight(0.0, max_rows), 0, 0
    for time, slots, size in batches:
        end, total = end + slots, total + size
        flight.add(time, end, total, 0)
    return flight


def test_a_slot_has_the_time_of_its_batch_and_its_share_of_the_bytes():
    flight = flight_of((0.1, 1, 100), (0.2, 0, 50), (0.3, 4, 4000))
    assert [flight.after(slot) for slot in (-1, 0, 2, 5)] == [
        None,
        (0.1, 100, 0),
        (0.3, 2150, 0),
        None,
    ]
    assert [flight.end_at(time) for time in (0.0, 0.25, 0.3)] == [0, 1, 5]


def test_what_is_in_flight_is_replayed_from_the_last_departure():
    flight = flight_of((0.1, 1, 1000), (0.1, 0, 500), (0.11, 1, 1000))
    assert flight.hear(0, 0.2) == pytest.approx((1000, 0.1, 1000, 1000))
    flight.set_rate(10_000)
    assert flight.wait(0.2) == pytest.approx(0.15)
    assert flight.due_at(1) == pytest.approx(0.35)
    flight.hear_ping(0.105)
    assert flight.wait(0.2) == pytest.approx(0.1)


def test_only_the_first_slot_after_a_long_enough_pause_is_spaced():
    flight = flight_of(
        (0.1, 2, 2000), (0.2, 1, 1000), (0.29, 0, 60), (0.3, 1, 1000), (0.4, 1, 1000)
    )
    assert flight.spaced(0, 99, 20_000) == [0, 2, 4]
    assert flight.spaced(1, 4, 20_000) == [2]
    assert flight.spaced(0, 99, 5_000) == []


def test_a_limit_is_owed_for_no_longer_than_a_policer_would_remember():
    flight = flight_of()
    flight.set_limit(1000)
    flight.add(1.0, 1, 100, 0)
    assert flight.debt(1.0) == pytest.approx(0.1)
    flight.add(1.0, 2, 100_000, 0)
    assert flight.debt(1.0) == pytest.approx(0.25)


def test_the_oldest_batch_goes_when_there_are_too_many():
    flight = flight_of(*((number / 1000, 1, 100) for number in range(1000)), max_rows=100)
    assert [slot for slot in range(1000) if flight.sent_at(slot) is not None] == [*range(901, 1000)]


def test_a_path_that_carries_only_answers_keeps_few_of_them():
    flight = Flight(0.0, 1 << 20)

    def answer():
        for number in range(50_000):
            flight.add(number / 100, 0, 70 * number, 0)

    assert kept_by(answer)[1] < 100_000
