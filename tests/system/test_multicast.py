"""Multicast groups and broadcast on the application side, on interfaces that no route points to."""

import socket
import struct
from contextlib import ExitStack

import pytest

from tests.support.waiting import PATIENCE, wait_for

PORT = 5004


def add_lan(namespace, name="lan", number=0):
    namespace.ip(
        f"link add {name} type veth peer name {name}-unused",
        f"link set {name}-unused up",
        f"link set {name} up",
        *(f"address add 10.0.{number}.{host}/24 brd + dev {name}" for host in (1, 2)),
        *(f"address add fd00:{number}::{host}/64 dev {name} nodad" for host in (1, 2)),
    )


def udp_for(host):
    return socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)


def film(frame, group, interface="lan", source=None):
    index = socket.if_nametoindex(interface)
    with udp_for(group) as camera:
        camera.bind((source or ("fd00::1" if ":" in group else "10.0.0.1"), 0))
        if ":" in group:
            camera.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        else:
            camera.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", index))
        camera.sendto(frame, (group, PORT))


@pytest.fixture
def player_of(namespace):
    def join(group, interface="lan"):
        player, index = players.enter_context(udp_for(group)), socket.if_nametoindex(interface)
        player.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        packed = socket.inet_pton(player.family, group)
        if ":" in group:
            request = packed + struct.pack("I", index)
            player.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        else:
            request = packed + struct.pack("4xi", index)
            player.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        player.bind((group, PORT, 0, index) if ":" in group else (group, PORT))
        player.settimeout(PATIENCE)
        return player

    add_lan(namespace)
    with ExitStack() as players:
        yield join


def routes(*addresses):
    return {"FECTUNNEL_ROUTES": ",".join(f"r{n}={each}" for n, each in enumerate(addresses))}


def address(host):
    return f"[{host}]:{PORT}" if ":" in host else f"{host}:{PORT}"


def test_groups_are_joined_and_sent_to_also_after_their_interface_is_made_again(
    namespace, bench, player_of
):
    groups = {"239.1.1.1": "239.2.2.2", "ff15::1": "ff15::2", "ff02::1234": "ff02::4321"}
    flags = {"multicast_interface": "lan"}
    recv = bench.recv(None, env=routes(*map(address, groups.values())), **flags)
    send = bench.send(recv.address, listen=None, env=routes(*map(address, groups)), **flags)
    for group_in, group_out in groups.items():
        player = player_of(group_out)
        film(b"before", group_in)
        assert player.recv(100) == b"before"
        player.close()

    namespace.ip("link delete lan")
    add_lan(namespace)
    wait_for(lambda: send.log.count(" again") == len(groups), "every group to be joined again")
    wait_for(lambda: recv.metric("flows") == 0, "the flows to the old interface to end")
    for group_in, group_out in groups.items():
        player = player_of(group_out)
        film(b"after", group_in)
        assert player.recv(100) == b"after"
    assert recv.metric("datagrams_delivered_total") == 2 * len(groups)


def test_only_the_named_source_and_interface_are_carried(namespace, bench, player_of):
    add_lan(namespace, "other", 1)
    # What to listen on, the group, and the interface and source of what is not wanted.
    cases = [
        ("10.0.0.1@232.1.2.3:5004", "232.1.2.3", "lan", "10.0.0.2"),
        ("[fd00::1]@[ff35::8000:1]:5004", "ff35::8000:1", "lan", "fd00::2"),
        ("239.1.1.1:5004", "239.1.1.1", "other", "10.0.1.1"),
        ("[ff15::1]:5004", "ff15::1", "other", "fd00:1::1"),
        ("[ff02::1234]:5004", "ff02::1234", "other", "fd00:1::1"),
    ]
    target = bench.application()
    recv = bench.recv(None, env=routes(*[f"127.0.0.1:{target.address[1]}"] * len(cases)))
    listening = routes(*(case[0] for case in cases))
    send = bench.send(recv.address, listen=None, env=listening, multicast_interface="lan")
    for count, (_, group, interface, source) in enumerate(cases, 1):
        neighbour = player_of(group, interface)
        film(b"unwanted", group, interface, source)
        assert neighbour.recv(100) == b"unwanted"
        film(b"wanted", group)
        assert target.wait_for(count) == [b"wanted"] * count
    assert "again" not in send.log


def test_a_zone_alone_chooses_the_interface(bench, player_of):
    recv = bench.recv("[ff15::2%lan]:5004")
    bench.send(recv.address, listen="[ff02::1234%lan]:5004")
    player = player_of("ff15::2")
    film(b"frame", "ff02::1234")
    assert player.recv(100) == b"frame"


def test_a_missing_interface_is_named(namespace, bench):
    recv = bench.recv("239.2.2.2:5004", multicast_interface="lna")
    recv.wait_for_log("cannot deliver to 239.2.2.2:5004: there is no interface 'lna'")
    send = bench.start("send", listen="[ff02::1]:5004", to=recv.address, insecure=True)
    send.wait_for_log("a link-local group needs --multicast-interface")


def test_a_broadcast_is_delivered_and_can_be_answered(namespace, bench):
    add_lan(namespace)
    device, client = bench.application(bytes.upper, "0.0.0.0", PORT), bench.application()
    strict = bench.recv(("10.0.0.255", PORT))
    client.send(b"anyone?", bench.send(strict.address).address)
    assert device.wait_for(1) == [b"anyone?"]
    open_minded = bench.recv(("10.0.0.255", PORT), replies="any")
    client.send(b"anyone else?", bench.send(open_minded.address).address)
    assert client.wait_for(1) == [b"ANYONE ELSE?"]
