"""Groups whose interface is made again, or whose route moves."""

import signal
import socket
import struct
from functools import partial

import pytest

from tests.support.endpoints import Stream
from tests.support.waiting import PATIENCE, wait_for
from tests.system.test_multicast import PORT, address, film, routes, udp_for

GROUPS = ("239.1.1.1", "ff05::1234", "232.1.2.3", "ff35::8000:1")
LISTENING = (
    *map(address, GROUPS[:2]),
    f"10.0.0.1@{address(GROUPS[2])}",
    f"[fd00::1]@{address(GROUPS[3])}",
)


def add_routed_lan(namespace, name, index, host=1, metric=100):
    namespace.ip(
        f"link add {name} index {index} type veth peer name {name}-unused index {index + 100}",
        f"link set {name}-unused addrgenmode none up",
        f"link set {name} up",
        f"address add 10.0.0.{host}/24 dev {name}",
        f"address add fd00::{host}/64 dev {name} nodad",
        f"route add 224.0.0.0/4 dev {name} metric {metric}",
        f"route add multicast ff00::/8 dev {name} table local metric {metric}",
    )


def is_heard(target, group, interface, text):
    """It sends again at each call, since a daemon takes a moment to notice a change."""
    frame = f"{text} {group}".encode()
    film(frame, group, interface)
    return frame in target.received


@pytest.mark.parametrize("named", [None, "lan"])
def test_groups_are_heard_after_their_interface_is_made_again(namespace, bench, named):
    add_routed_lan(namespace, "lan", 10)
    target = bench.application()
    recv = bench.recv(None, env=routes(*["{}:{}".format(*target.address)] * len(GROUPS)))
    send = bench.send(recv.address, listen=None, env=routes(*LISTENING), multicast_interface=named)

    def wait_for_all(interface, text):
        for group in GROUPS:
            wait_for(partial(is_heard, target, group, interface, text), f"{group} {text}")

    wait_for_all("lan", "at first")
    assert " again" not in send.log
    for text in ("with a new index", "with the same index"):
        # The daemon is stopped, so that it never sees the interface missing.
        send.process.send_signal(signal.SIGSTOP)
        namespace.ip("link delete lan")
        add_routed_lan(namespace, "lan", 11)
        send.process.send_signal(signal.SIGCONT)
        wait_for_all("lan", text)
    if not named:
        add_routed_lan(namespace, "better", 12, metric=50)
        wait_for_all("better", "by another route")


@pytest.mark.parametrize("group", GROUPS[:2])
def test_a_group_is_sent_to_after_its_interface_is_made_again_with_another_address(
    namespace, bench, group
):
    client = bench.application()
    add_routed_lan(namespace, "lan", 10)
    entrance = bench.send(bench.recv(address(group)).address).address
    for index, host in (11, 2), (12, 3):
        namespace.ip("link delete lan")
        add_routed_lan(namespace, "lan", index, host)
        with member_of(group, index) as player, Stream(client, entrance):
            expected = f"fd00::{host}" if ":" in group else f"10.0.0.{host}"
            wait_for(lambda: player.recvfrom(100)[1][0] == expected, expected)  # noqa: B023


def member_of(group, index):
    player = udp_for(group)
    packed = socket.inet_pton(player.family, group)
    if ":" in group:
        option = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", packed, index)
    else:
        option = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", packed, index)
    player.setsockopt(*option)
    player.bind((group, PORT))
    player.settimeout(PATIENCE)
    return player
