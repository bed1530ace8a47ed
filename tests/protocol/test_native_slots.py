"""What only the C of native/core/tunnel can get wrong: its ring, its memory and its constants."""

import random
import sys
from functools import partial

import pytest

from fectunnel import _native, limits
from fectunnel.codes.parameters import Code
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Settings
from tests.support.c_source import constants
from tests.support.ends import RealResponder
from tests.support.memory import kept_by
from tests.support.reference_peer import chunk, stamp
from tests.support.virtual import DELAY, connected

CODES = [Code(5, 3, 2), None, Code(10, 5, 2), Code(4, 4, 1, 2)]


def test_c_and_python_agree_on_the_constants_that_both_have():
    in_c = constants()
    in_python = {
        "MAX_PACKET": limits.MAX_MTU,
        "MAX_FRAMES": limits.MAX_FRAMES,
        "MAX_DRAINS": limits.MAX_DRAINING_CODES,
        "MAX_SESSIONS": limits.MAX_SESSIONS,
        "MAX_PATHS": wire.PATH_MASK + 1,
        "LEAST_CAPACITY": limits.MIN_SLOT_CAPACITY,
        "HEADER_SIZE": wire.HEADER.size,
        "TAG_SIZE": wire.TAG_SIZE,
        "NONCE_SIZE": wire.NONCE_SIZE,
        "WORD_SIZE": wire.WORD.size,
        "STAMP_SIZE": wire.STAMP.size,
        "CLOCK_HZ": wire.CLOCK_HZ,
        "PAUSE_STEPS": wire.PAUSE_STEPS,
        "FRAME_HEADER_SIZE": wire.FRAME.size,
        "CHUNK_HEADER_SIZE": wire.SOURCE_OVERHEAD - wire.STAMP.size,
        "HAS_STAMP": wire.HAS_STAMP,
        "HAS_FRAMES": wire.HAS_FRAMES,
    }
    frames = {f"FRAME_{frame.name}": frame for frame in wire.Frame}
    in_python |= {name: frame for name, frame in frames.items() if name in in_c}
    in_python |= {
        f"EVENT_{name}": kind for name, kind in vars(wire.Event).items() if name.isupper()
    }
    assert {name: in_c[name] for name in in_python} == in_python


@pytest.mark.parametrize("window", [1, 50, 64, 1_000])
def test_the_window_of_held_datagrams_matches_a_plain_model(monkeypatch, window):
    monkeypatch.setattr(limits, "MAX_HELD_DATAGRAMS", window)
    rng, real = random.Random(window), RealResponder(code=None).handshake()
    stats = real.stats
    oldest, held, expected = 0, set(), []
    for _ in range(2_000):
        number = oldest + rng.randrange(rng.choice([2, 10, window + 1, 3 * window]))
        real.take(real.peer.data(stamp(number) + chunk(number.to_bytes(4))))
        held.add(number)
        oldest = max(oldest, number - window + 1)
        while oldest in held:
            oldest += 1
        expected += sorted(each for each in held if each < oldest)
        held = {each for each in held if each >= oldest}
        assert (stats.delivered, stats.lost) == (len(expected), oldest - len(expected))
    real.wait(0.1)
    assert list(map(int.from_bytes, real.datagrams())) == expected + sorted(held)


def run_a_lossy_connection(release):
    """It ends abruptly, with datagrams held, fragments waiting and a code draining."""
    rng, tunnel = random.Random(1), connected(mtu=628, release=release)
    tunnel.forward = lambda *_: [DELAY] * rng.choice([0, 1, 1, 1, 2])
    sending = tunnel.sender.connection
    for step in range(102):
        if step % 20 == 0:
            settings = Settings(0.1, CODES[step // 20 % len(CODES)], 0.5, 628, release)
            sending.adopt(sending.session, sending.peer, settings, tunnel.now)
        tunnel.send_runs([(flow, [bytes(rng.choice([0, 50, 2_000]))]) for flow in (1, 1_000)])
        tunnel.run_for(0.002)
    assert tunnel.reply_connection.is_busy
    assert 0 < tunnel.receiver_stats.repaired < len(tunnel.delivered) < tunnel.sender_stats.taken


@pytest.mark.parametrize("release", ["ordered", "immediate"])
def test_loss_fragments_and_changes_of_code_leak_nothing(release):
    def references():
        return [sys.getrefcount(kind) for kind in vars(_native).values() if isinstance(kind, type)]

    run = partial(run_a_lossy_connection, release)
    kept_by(run)
    before = references()
    # Caches, malloc's among them, grow at first. A leak grows every time.
    assert any(objects < 5 and size < 400 for objects, size in map(kept_by, [run] * 50))
    assert references() == before
