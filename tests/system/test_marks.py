"""--dscp and --mark, as the network sees them."""

import os
import socket
import sys
from contextlib import closing

import pytest

from tests.support.endpoints import echo
from tests.support.namespaces import Namespace
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

EF, AF41 = 46, 34


class Inspector:
    """A socket that notes the DSCP of all that it receives."""

    def __init__(self, host):
        if ":" in host:
            self.socket = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        else:
            self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        self.socket.bind((host, 0))
        self.socket.settimeout(PATIENCE)
        self.address = self.socket.getsockname()[:2]
        self.close = self.socket.close

    def take(self):
        data, [(_, _, field)], _, source = self.socket.recvmsg(2000, 100)
        return data, source[:2], int.from_bytes(field, sys.byteorder) >> 2


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_dscp_is_on_all_that_each_daemon_sends(namespace, bench, host):
    with closing(Inspector(host)) as target, closing(Inspector(host)) as other:
        recv = bench.recv(target.address, listen=":7000", dscp="af41")
        bench.send((host, 7000), listen=":5000", dscp="EF")
        other.socket.sendto(b"voice", (host, 5000))
        _, flow, dscp = target.take()
        assert dscp == AF41
        target.socket.sendto(b"reply", flow)
        assert other.take()[::2] == (b"reply", EF)

        bench.send(other.address, dscp=EF)
        initiation, _, dscp = other.take()
        assert dscp == EF
        target.socket.sendto(initiation, (host, 7000))
        assert target.take()[1:] == ((host, 7000), AF41), recv.log


def test_only_the_link_has_the_mark_and_so_a_route_of_its_own(namespace, bench):
    with closing(Namespace()) as far:
        namespace.join(far, "wan")
        for end, here, there in ((namespace, 1, 2), (far, 2, 1)):
            end.ip(
                f"address add 10.0.0.{here}/32 dev wan",
                f"route add 10.0.0.{there} dev wan table 7",
                "rule add fwmark 0xfeedca6c table 7 priority 2",
            )
            with end.entered(), open("/proc/sys/net/ipv4/conf/wan/rp_filter", "w") as setting:
                setting.write("0")
        with far.entered():
            far.ip(
                "rule add fwmark 0xfeedca6c to 127.0.0.1 prohibit priority 0",
                "rule delete priority 0 table local",
                "rule add table local priority 1",
            )
            recv = bench.recv(bench.application(echo).address, listen=":7000", mark=0xFEEDCA6C)
        bench.send(("10.0.0.2", 7000)).wait_for_log("cannot reach 10.0.0.2:7000")
        client = bench.application()
        client.send(b"marked", bench.send(("10.0.0.2", 7000), mark="0xfeedca6c").address)
        assert client.wait_for(1) == [b"marked"], recv.log


def test_a_missing_capability_is_named(bench):
    # All is loaded first, since the other user may not be able to read this checkout.
    as_nobody = "import os, fectunnel.cli.send, encodings.idna; os.setuid(65534)"
    prelude = as_nobody if os.geteuid() == 0 else None
    flags = {"listen": "127.0.0.1:0", "to": "127.0.0.1:9", "insecure": True, "mark": 1}
    send = bench.start("send", prelude=prelude, **flags)
    assert send.process.wait(PATIENCE) == 2
    assert "--mark needs the capability CAP_NET_ADMIN" in send.log
