"""Multicast groups on the application side, on an interface that no route points to."""

import socket
import struct

import pytest

from tests.support.waiting import PATIENCE


@pytest.mark.parametrize(
    ("family", "group_in", "group_out"),
    [(socket.AF_INET, "239.1.1.1", "239.2.2.2"), (socket.AF_INET6, "ff15::1", "ff15::2")],
    ids=["ipv4", "ipv6"],
)
def test_one_group_is_joined_and_another_is_sent_to(namespace, bench, family, group_in, group_out):
    namespace.ip(
        "link add lan type veth peer name unused",
        "link set unused up",
        "link set lan up",
        "address add 10.0.0.1/24 dev lan",
        "address add fd00::1/64 dev lan nodad",
    )
    recv = bench.recv((group_out, 5004), multicast_interface="lan")
    bench.send(recv.address, listen=(group_in, 5004), multicast_interface="lan")
    group = socket.inet_pton(family, group_out)
    with (
        socket.socket(family, socket.SOCK_DGRAM) as camera,
        socket.socket(family, socket.SOCK_DGRAM) as player,
    ):
        if family == socket.AF_INET:
            lan = socket.inet_aton("10.0.0.1")
            camera.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, lan)
            player.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + lan)
        else:
            lan = struct.pack("=I", socket.if_nametoindex("lan"))
            camera.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, lan)
            player.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + lan)
        player.bind((group_out, 5004))
        player.settimeout(PATIENCE)
        for frame in (b"first", b"second", b"third"):
            camera.sendto(frame, (group_in, 5004))
            assert player.recv(100) == frame
    assert recv.metric("datagrams_delivered_total") == 3
