"""The ends agree on a cipher. The system's libcrypto and `cryptography` are interchangeable."""

import ctypes
import os
import platform
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography.exceptions import InvalidTag

from fectunnel._native import Cipher
from fectunnel.ciphers import AES, CHACHA
from fectunnel.protocol import session
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature
from tests.support import reference_peer as ref
from tests.support.ends import RealInitiator, RealResponder
from tests.support.reference_peer import chunk, stamp
from tests.support.virtual import connected, payloads

SIZES = [0, 1, 15, 16, 17, 700, 5_000]
OLD, QUICK, SLOW = Feature.COPIES, Feature.CHACHA, Feature.CHACHA | Feature.SLOW_AES


def never(nonce, text, associated):
    raise AssertionError("the fallback was called")


def by_system(name, key, seals, fallback, forgery):
    if not (cipher := Cipher(name, key, seals, never, forgery)).uses_system:
        pytest.skip("needs libcrypto 3 or later")
    return cipher


def by_fallback(name, key, seals, fallback, forgery):
    cipher = Cipher(name, None, seals, fallback, forgery)
    assert not cipher.uses_system
    return cipher


@pytest.fixture(params=[QUICK, SLOW], ids=["aes", "chacha"])
def features(request):
    return request.param


@pytest.fixture(params=[by_system, by_fallback])
def real(request, monkeypatch, features):
    monkeypatch.setattr(session, "Cipher", request.param)
    return RealResponder(features=features).handshake(features=features)


def in_new_python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | variables, text=True).strip()


def system_library():
    by_system(AES.name, bytes(32), True, never, InvalidTag)
    maps = Path("/proc/self/maps").read_text().split()
    return next(word for word in maps if Path(word).name.startswith("libcrypto.so"))


@pytest.mark.parametrize("role", [RealResponder, RealInitiator])
@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        (QUICK, QUICK, AES),
        (QUICK, SLOW, CHACHA),
        (SLOW, QUICK, CHACHA),
        (SLOW, SLOW, CHACHA),
        (SLOW, OLD, AES),
        (OLD, SLOW, AES),
    ],
)
def test_chacha_is_used_if_both_have_it_and_either_needs_it(role, ours, theirs, expected):
    real = role(features=ours).handshake(features=theirs)
    assert real.connection.session.algorithm is expected
    real.take(real.peer.data(stamp(0) + chunk(b"in")))
    assert real.datagrams() == [b"in"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="masks the instructions of x86-64")
def test_an_end_finds_out_whether_it_has_aes_instructions():
    code = "from fectunnel.protocol.handshake.hello import *; print(Feature.SLOW_AES in FEATURES)"
    assert in_new_python(code, OPENSSL_ia32cap="~0x200000200000000") == "True"
    has_them = "aes" in Path("/proc/cpuinfo").read_text().split()
    assert in_new_python(code) == str(not has_them)


def test_the_log_names_the_cipher_and_says_when_it_is_slow(monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(session, "Cipher", by_fallback)
    RealInitiator(features=SLOW).handshake(features=QUICK)
    assert "cipher: ChaCha20-Poly1305 (slowly" in caplog.text


def test_version_4_of_libcrypto_is_found(tmp_path):
    copy = shutil.copy(system_library(), tmp_path / "libcrypto.so.4")
    code = (
        "from fectunnel._native import Cipher;"
        "assert Cipher('AES-256-GCM', bytes(32), True, print, Exception).uses_system;"
        "print(open('/proc/self/maps').read())"
    )
    assert str(copy) in in_new_python(code, LD_LIBRARY_PATH=str(tmp_path))


def test_a_forgery_leaves_no_error_for_the_host_programs_tls(features):
    library = ctypes.CDLL(system_library())
    real = RealResponder(features=features).handshake(features=features)
    # Not every version queues an error for a bad tag, so one is put there first.
    library.BIO_new_file(b"", b"r")
    assert library.ERR_peek_error()
    real.take(real.peer.control(ref.ping(1))[:-1])
    assert real.stats.drops == {"bad_authentication": 1}
    assert not library.ERR_peek_error()


def test_each_agrees_with_the_reference_peer(real):
    datagrams = [random.Random(size).randbytes(size) for size in SIZES]
    real.take(*(real.peer.data(stamp(n) + chunk(data)) for n, data in enumerate(datagrams)))
    real.send(*datagrams)
    assert real.datagrams() == datagrams
    assert [data for _, _, data in ref.read_datagrams(real.peer.slots)] == datagrams


@pytest.mark.parametrize(("sealer", "opener"), [(by_system, by_fallback), (by_fallback, by_system)])
def test_one_opens_what_the_other_seals(monkeypatch, sealer, opener, features):
    def cipher(name, key, seals, *rest):
        return (sealer if seals else opener)(name, key, seals, *rest)

    monkeypatch.setattr(session, "Cipher", cipher)
    tunnel, datagrams = connected(), [random.Random(size).randbytes(size) for size in SIZES]
    tunnel.start_receiver(Choices(), features=features)
    tunnel.start_sender(Settings(), features=features)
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
    monkeypatch.setattr(session, "Cipher", lambda *_: Cipher("", None, False, fallback, InvalidTag))
    with pytest.raises(error):
        RealResponder().handshake()


def test_a_key_of_another_size_is_refused():
    with pytest.raises(ValueError, match="32 bytes"):
        Cipher(AES.name, bytes(16), True, never, InvalidTag)
