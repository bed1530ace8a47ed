"""The system's libcrypto and `cryptography` are interchangeable, and both refuse forgeries."""

import random

import pytest
from cryptography.exceptions import InvalidTag

from fectunnel._native import Cipher
from fectunnel.protocol import session
from tests.support import reference_peer as ref
from tests.support.ends import RealResponder
from tests.support.reference_peer import chunk, stamp
from tests.support.virtual import connected, payloads

SIZES = [0, 1, 15, 16, 17, 700, 5_000]


def never(nonce, text, associated):
    raise AssertionError("the fallback was called")


def by_system(key, seals, fallback, forgery):
    if not (cipher := Cipher(key, seals, never, forgery)).uses_system:
        pytest.skip("needs libcrypto 1.1 or 3")
    return cipher


def by_fallback(key, seals, fallback, forgery):
    cipher = Cipher(None, seals, fallback, forgery)
    assert not cipher.uses_system
    return cipher


@pytest.fixture(params=[by_system, by_fallback])
def real(request, monkeypatch):
    monkeypatch.setattr(session, "Cipher", request.param)
    return RealResponder().handshake()


def test_each_agrees_with_the_reference_peer(real):
    datagrams = [random.Random(size).randbytes(size) for size in SIZES]
    real.take(*(real.peer.data(stamp(n) + chunk(data)) for n, data in enumerate(datagrams)))
    real.send(*datagrams)
    assert real.datagrams() == datagrams
    assert [data for _, _, data in ref.read_datagrams(real.peer.slots)] == datagrams


@pytest.mark.parametrize(("sealer", "opener"), [(by_system, by_fallback), (by_fallback, by_system)])
def test_one_opens_what_the_other_seals(monkeypatch, sealer, opener):
    def cipher(key, seals, *rest):
        return (sealer if seals else opener)(key, seals, *rest)

    monkeypatch.setattr(session, "Cipher", cipher)
    tunnel, datagrams = connected(), [random.Random(size).randbytes(size) for size in SIZES]
    tunnel.send(*datagrams)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == datagrams
    assert not tunnel.receiver_stats.drops


@pytest.mark.parametrize("kind", [ref.SLOT, ref.CONTROL])
def test_each_refuses_every_forgery_and_then_takes_the_true_packet(real, kind):
    peer = real.peer
    packet = peer.data(stamp(0) + chunk(b"true")) if kind == ref.SLOT else peer.control(ref.ping(1))
    flipped = [
        packet[:at] + bytes([packet[at] ^ 1 << bit]) + packet[at + 1 :]
        for at in range(8, len(packet))
        for bit in range(8)
    ]
    renumbered = packet[:4] + (1_000).to_bytes(4) + packet[8:]
    forgeries = [*flipped, renumbered, packet[:-1], packet[:8] + packet[-16:], packet + b"\0"]
    real.take(*forgeries)
    assert real.stats.drops == {"bad_authentication": len(forgeries)}
    assert not real.delivered + peer.bodies(ref.PONG)
    real.take(packet)
    assert len(real.delivered + peer.bodies(ref.PONG)) == 1


@pytest.mark.parametrize(
    ("fallback", "error"), [(never, AssertionError), (lambda *_: b"wrong size", TypeError)]
)
def test_a_broken_fallback_is_an_error_and_not_a_forgery(monkeypatch, fallback, error):
    monkeypatch.setattr(session, "Cipher", lambda *_: Cipher(None, False, fallback, InvalidTag))
    with pytest.raises(error):
        RealResponder().handshake()


def test_a_key_of_another_size_is_refused():
    with pytest.raises(ValueError, match="32 bytes"):
        Cipher(bytes(16), True, never, InvalidTag)
