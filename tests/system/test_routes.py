"""Several named routes through one pair of daemons, set up by config files."""

import socket
import sys
from contextlib import closing

import pytest

from fectunnel.net.addresses import HostPort
from fectunnel.net.multicast import Multicast
from tests.support.endpoints import LOOPBACK
from tests.support.waiting import PATIENCE


def entrances(send):
    listed = send.wait_for_log(r"sending datagrams from (.*?) to ")[1]
    return [tuple(HostPort.parse(each)) for each in listed.split(", ")]


def test_routes_are_matched_by_name(bench, tmp_path):
    rtp, rtcp = bench.application(lambda _: b"from rtp"), bench.application(lambda _: b"from rtcp")
    far, near = tmp_path / "recv.toml", tmp_path / "send.toml"
    far.write_text(
        f'[routes]\nrtcp = "{HostPort(*rtcp.address)}"\nrtp = "{HostPort(*rtp.address)}"'
    )
    near.write_text(
        "[routes]\n" + "".join(f'{name} = "{LOOPBACK}:0"\n' for name in ("rtp", "stray", "rtcp"))
    )
    recv = bench.recv(None, config=far)
    send = bench.send(recv.address, listen=None, config=near)
    client = bench.application()
    to_rtp, to_nowhere, to_rtcp = entrances(send)

    for datagram, entrance in ((b"stray", to_nowhere), (b"rtp", to_rtp), (b"rtcp", to_rtcp)):
        client.send(datagram, entrance)

    replies = client.wait_for(2)
    assert set(zip(replies, client.sources, strict=True)) == {
        (b"from rtp", to_rtp),
        (b"from rtcp", to_rtcp),
    }
    assert (rtp.received, rtcp.received) == ([b"rtp"], [b"rtcp"])
    recv.wait_for_metric("drops_total", reason="unknown_route")


@pytest.mark.skipif(sys.platform != "linux", reason="needs multicast on the interface lo")
def test_a_group_is_carried_to_another_group(bench):
    near_group, far_group, on_loopback = "239.255.70.1", "239.255.70.2", Multicast("lo", ttl=0)
    with (
        closing(socket.socket(type=socket.SOCK_DGRAM)) as source,
        closing(socket.socket(type=socket.SOCK_DGRAM)) as player,
    ):
        on_loopback.aim(source)
        request = socket.inet_aton(far_group) + socket.inet_aton("127.0.0.1")
        player.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        player.bind((far_group, 0))
        player.settimeout(PATIENCE)
        recv = bench.recv(player.getsockname(), multicast_interface="lo", multicast_ttl=0)
        send = bench.send(recv.address, listen=(near_group, 0), multicast_interface="lo")

        source.sendto(b"to everyone", send.address)

        assert player.recv(100) == b"to everyone"
