"""Senders that move, mappings that go dark, and listeners with many addresses."""

import socket

import pytest

from tests.support.endpoints import Stream, echo


def can_bind(host):
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, 0))
    except OSError:
        return False
    return True


needs_second_address = pytest.mark.skipif(not can_bind("127.0.0.2"), reason="no 127.0.0.2 here")
needs_ipv6 = pytest.mark.skipif(not can_bind("::1"), reason="no IPv6 here")


@pytest.fixture
def tunnel(in_process, bench):
    """Return a client, where it sends to, the relay on the link, and the target."""
    target = bench.application(echo)
    relay = bench.relay(in_process.recv(target.address).listening_on)
    return bench.application(), in_process.send(relay.address).listening_on[0], relay, target


@needs_second_address
def test_replies_follow_a_sender_that_moves_and_the_target_sees_no_change(tunnel):
    client, entrance, relay, target = tunnel
    with Stream(client, entrance) as stream:
        for host in ("127.0.0.1", "127.0.0.2"):
            stream.wait_at(client, 5)
            relay.move(host)
        stream.wait_at(client, 5)
    assert len(set(target.sources)) == 1


def test_the_sender_leaves_a_port_that_has_become_a_black_hole(tunnel):
    client, entrance, relay, target = tunnel
    with Stream(client, entrance) as stream:
        stream.wait_at(client)
        relay.black_holes.add(relay.client)
        stream.wait_at(client, 5)
    assert relay.client not in relay.black_holes
    assert len(set(target.sources)) == 1


@pytest.mark.parametrize(
    ("wildcard", "hosts"),
    [("0.0.0.0", ["127.0.0.2"]), pytest.param("", ["127.0.0.2", "::1"], marks=needs_ipv6)],
)
def test_wildcards_answer_from_the_address_reached(namespace, in_process, bench, wildcard, hosts):
    target = bench.application(echo, hosts[-1])
    recv = in_process.recv(target.address, listen=(wildcard, 0))
    for far_end in hosts:
        # Its socket is connected, so it would not hear an answer from another address.
        send = in_process.send((far_end, recv.listening_on.port), listen=(wildcard, 0))
        for host in hosts:
            entrance = host, send.listening_on[0].port
            client = bench.application(host="::1" if ":" in host else "127.0.0.1")
            client.send(bytes(3000), entrance)
            assert client.wait_for(1) == [bytes(3000)]
            assert client.sources == [entrance]
