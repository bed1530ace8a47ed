"""Paths that lose one way or carry only small packets."""

from contextlib import closing
from pathlib import Path

import pytest

from fectunnel.codes.parameters import Code
from tests.support.endpoints import Stream, echo, numbers
from tests.support.namespaces import Namespace
from tests.support.relay import bursts, drop_numbered

IP_AND_UDP_HEADERS = 28
FOUND_MTU = r"path MTU: using packets of up to (\d+) bytes"


def assert_mtu_is_found(mtu, send, recv, client):
    for daemon in (send, recv):
        assert mtu - 8 <= int(daemon.wait_for_log(FOUND_MTU)[1]) <= mtu
    datagrams = [bytes([size % 256]) * size for size in (1316, 1452, 9000)]
    for datagram in datagrams:
        client.send(datagram, send.address)
    assert client.wait_for(len(datagrams)) == datagrams


def test_a_path_that_silently_drops_large_packets(bench):
    def small_only(packet):
        return [packet] if len(packet) + IP_AND_UDP_HEADERS <= 1100 else []

    tunnel = bench.tunnel(forward=small_only, backward=small_only, reply=echo)
    assert_mtu_is_found(1100, tunnel.send, tunnel.recv, tunnel.client)


def test_a_router_that_refuses_large_packets(namespace, bench):
    """`send` hears of the narrow cable by ICMP, and `recv`, which is on it, by EMSGSIZE."""
    with closing(Namespace()) as router, closing(Namespace()) as far:
        namespace.join(router, "wide")
        router.join(far, "narrow", mtu=1100)
        router.ip("address add 10.0.1.1/24 dev wide", "address add 10.0.2.1/24 dev narrow")
        namespace.ip("address add 10.0.1.2/24 dev wide", "route add default via 10.0.1.1")
        far.ip("address add 10.0.2.2/24 dev narrow", "route add default via 10.0.2.1")
        with router.entered():
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        with far.entered():
            recv = bench.recv(bench.application(echo).address, listen=("10.0.2.2", 0))
        send = bench.send(recv.address)
        assert_mtu_is_found(1100, send, recv, bench.application())
        assert send.metric("drops_total", reason="too_big") > 0
        with far.entered():
            assert recv.metric("drops_total", reason="too_big") > 0
        assert "no answer" not in send.log


@pytest.mark.parametrize("lossy", ["forward", "backward"])
def test_each_direction_has_its_own_code_and_its_own_loss(bench, lossy):
    codes = {"forward": Code(8, 4, 1), "backward": Code(6, 2, 2)}
    tunnel = bench.tunnel(
        send={"code": codes["forward"]},
        recv={"code": codes["backward"]},
        reply=echo,
        **{lossy: drop_numbered(bursts(codes[lossy]))},
    )
    with Stream(tunnel.client, tunnel.send.address, interval=0.005, size=600, count=60):
        assert numbers(tunnel.client.wait_for(60)) == list(range(60))
    assert (tunnel.recv.metric("datagrams_repaired_total") > 0) == (lossy == "forward")
    assert (tunnel.send.metric("datagrams_repaired_total") > 0) == (lossy == "backward")
    assert tunnel.send.metric("code_peers", code=str(codes["forward"])) == 1
    assert tunnel.recv.metric("code_peers", code=str(codes["backward"])) == 1
