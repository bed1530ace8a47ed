"""A far end whose name has several addresses. No name server is asked."""

import socket
from functools import partial

import pytest

from fectunnel.net import resolver
from fectunnel.net.path_specs import parse_paths
from tests.support.endpoints import LOOPBACK, Stream, echo
from tests.support.relay import is_slot
from tests.support.waiting import wait_for

NAME = ("far.invalid", 7000)
PATHS = {
    "one path": [],
    "a fixed port": [f"source={LOOPBACK}:7001"],
}


@pytest.fixture
def addresses(monkeypatch):
    """What NAME stands for. The ports differ, so that one host can play several."""
    known, resolve = [], resolver.resolve
    monkeypatch.setattr(resolver, "resolve", lambda name: known if name == NAME else resolve(name))
    return known


def peers_of(send):
    return [each.socket.getpeername() for each in send._client.sockets()]


@pytest.mark.parametrize("paths", PATHS)
def test_the_address_that_last_worked_hears_all_that_another_is_asked(
    namespace, addresses, in_process, bench, paths
):
    far_end = in_process.recv(bench.application(echo).address).listening_on
    dead, good, client = bench.relay(), bench.relay(far_end), bench.application()
    addresses += [dead.address, good.address]
    send = in_process.send(NAME, paths=parse_paths(PATHS[paths]))

    def have_settled():
        return peers_of(send) == [good.address]

    with Stream(client, send.listening_on[0]) as stream:
        stream.wait_at(client)
        wait_for(lambda: in_process.call(have_settled), "the other address to be left alone")
        good.target = None
        bench.application().send(b"marker", dead.address)
        wait_for(lambda: b"marker" in dead.forward.packets, "the earlier packets to be read")

        def asked_of_the_dead():
            packets = dead.forward.packets
            return packets[packets.index(b"marker") + 1 :]

        wait_for(lambda: len(asked_of_the_dead()) >= 2, "the other address to be tried")
        asked = asked_of_the_dead()
        wait_for(lambda: set(asked) <= set(good.forward.packets), "the same at the old address")
        assert not any(map(is_slot, asked))
        good.target = far_end
        stream.wait_at(client)
        wait_for(lambda: in_process.call(have_settled), "the other address to be left alone")


def test_every_path_finds_the_address_that_works(addresses, in_process, bench):
    target = bench.application()
    addresses += [bench.application().address, tuple(in_process.recv(target.address).listening_on)]
    send = in_process.send(NAME, paths=parse_paths(["name=a", "name=b"]))

    with Stream(bench.application(), send.listening_on[0]) as stream:
        stream.wait_at(target)
        wait_for(
            lambda: in_process.call(partial(peers_of, send)) == addresses[1:] * 2,
            "both paths to settle",
        )


def test_an_address_with_no_route_and_one_that_talks_nonsense_are_passed_over(
    namespace, addresses, in_process, bench
):
    target, nonsense = bench.application(), bench.application(lambda _: bytes(100))
    far_end = in_process.recv(target.address, listen=("::1", 0)).listening_on
    addresses += [("10.0.0.1", 7000), nonsense.address, (*far_end, 0, 0)]
    send = in_process.send(NAME)
    with Stream(bench.application(), send.listening_on[0]) as stream:
        stream.wait_at(target)
    assert nonsense.received


def test_a_fixed_port_is_shared_with_the_scout_alone(namespace, addresses, in_process, bench):
    first, second = bench.application(), bench.application()
    addresses += [first.address, second.address]
    in_process.send(NAME, paths=parse_paths(PATHS["a fixed port"]))
    second.wait_for(1)
    assert {*first.sources, *second.sources} == {(LOOPBACK, 7001)}
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        with pytest.raises(OSError, match="in use"):
            in_process.call(lambda: stranger.bind((LOOPBACK, 7001)))
