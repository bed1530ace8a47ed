"""What the policy makes of a short record of bursts."""

import pytest

from fectunnel.protocol.policy.evidence import Evidence

SLOTS, REACH = 1000, 15


def evidence(lengths, near):
    record = Evidence()
    record.record(SLOTS, lengths, near, fading=0)
    return record


def counts(record):
    return {length: rate * record.slots for length, rate in record.link({}, 0, REACH).rates}


def test_bursts_of_random_length_suggest_a_longer_one():
    assert counts(evidence([1, 1, 2, 2], near=1)) == pytest.approx({1: 2, 2: 2, 3: 4 / 9})


def test_single_losses_suggest_no_burst():
    assert counts(evidence([1] * 20, near=5)) == pytest.approx({1: 20})


def test_bursts_that_keep_apart_are_taken_as_they_are():
    assert counts(evidence([3] * 30, near=0)) == pytest.approx({3: 30})


def test_two_records_add_up_to_one():
    both = evidence([1, 1], near=0) + evidence([1], near=1)
    assert both.slots == 2 * SLOTS
    assert counts(both) == pytest.approx({1: 3})
