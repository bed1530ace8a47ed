"""Reverse routes in the hello, against the second implementation."""

import pytest

from tests.support import reference_peer as ref
from tests.support.ends import RealInitiator, RealResponder

PLAIN = ref.settings() + ref.routes()


def subscriptions(real):
    return {name: list(peers.values()) for name, peers in real.responder.subscribers.items()}


def test_the_responder_repeats_the_names_that_it_serves_and_numbers_them_from_the_top():
    real = RealResponder(reverse_routes=("tv", "radio", "unwanted"))
    real.handshake(frames=PLAIN + ref.reverse_routes("radio", "stray", "tv"))
    assert real.peer.theirs.frames[ref.REVERSE_ROUTES] == b"radio,,tv"
    assert subscriptions(real) == {"radio": [31], "tv": [29], "unwanted": []}


def test_a_responder_that_serves_none_still_shows_that_it_knows_of_them():
    real = RealResponder().handshake(frames=PLAIN + ref.reverse_routes("tv"))
    assert real.peer.theirs.frames[ref.REVERSE_ROUTES] == b""


def test_an_initiator_that_names_none_hears_of_none():
    real = RealResponder(reverse_routes=("tv",)).handshake()
    assert ref.REVERSE_ROUTES not in real.peer.theirs.frames
    assert subscriptions(real) == {"tv": []}


def test_a_subscription_starts_with_confirmation_follows_the_hello_and_ends_with_the_peer():
    real = RealResponder(reverse_routes=("tv", "radio"))
    real.take(real.peer.initiation(frames=PLAIN + ref.reverse_routes("tv")))
    assert subscriptions(real) == {"tv": [], "radio": []}
    real.handshake(frames=PLAIN + ref.reverse_routes("tv"))
    assert subscriptions(real) == {"tv": [31], "radio": []}
    real.handshake(frames=PLAIN + ref.reverse_routes("radio"))
    assert subscriptions(real) == {"tv": [], "radio": [31]}
    real.responder.keep_up(real.now + 61)
    assert subscriptions(real) == {"tv": [], "radio": []}


@pytest.mark.parametrize(
    ("forward", "reverse", "is_valid"),
    [
        (["a"] * 30, ["b"] * 2, True),
        ([""], ["b"] * 32, True),
        (["a"] * 30, ["b"] * 3, False),
        ([""], ["b"] * 33, False),
        (["a"], ["127.0.0.1:53"], False),
    ],
)
def test_a_hello_needs_good_names_and_a_number_for_each(forward, reverse, is_valid):
    frames = ref.settings() + ref.routes(*forward) + ref.reverse_routes(*reverse)
    real = RealResponder().handshake(frames=frames)
    assert len(real.responder.peers) == is_valid
    assert real.stats.drops["protocol_violation"] == (not is_valid)


@pytest.mark.parametrize(
    ("answer", "warnings"),
    [
        (ref.reverse_routes("tv", "radio"), []),
        (ref.reverse_routes("tv", ""), ["has no reverse route 'radio'"]),
        (b"", ["is too old for reverse routes"]),
    ],
)
def test_the_initiator_tells_once_of_what_will_not_come(caplog, answer, warnings):
    real = RealInitiator(reverse_routes=("tv", "radio")).handshake(frames=PLAIN + answer)
    assert real.peer.theirs.frames[ref.REVERSE_ROUTES] == b"tv,radio"
    real.take(real.peer.control(ref.frame(ref.REKEY)))
    real.handshake(frames=PLAIN + answer)
    assert real.stats.sessions == 2
    logged = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert [line.removeprefix("the far end ").split(",")[0] for line in logged] == warnings


@pytest.mark.parametrize(("names", "notices"), [(("tv",), True), ((), False)])
def test_an_initiator_that_waits_for_datagrams_soon_notices_a_restarted_peer(names, notices):
    real = RealInitiator(reverse_routes=names).handshake()
    for _ in range(10):
        real.answer_pings()
        real.peer.frames.clear()
        real.wait(0.05)
    real.wait(3)
    assert bool(real.handshakes) == notices
