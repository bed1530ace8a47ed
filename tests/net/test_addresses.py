import socket

import pytest

from fectunnel.net.addresses import HostPort, describe, ip_overhead, pack_address, unpack_address


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        (":7000", "", 7000),
        ("far.example:1", "far.example", 1),
        ("127.0.0.1:0", "127.0.0.1", 0),
        ("[::1]:65535", "::1", 65535),
        ("[fe80::1%eth0]:5", "fe80::1%eth0", 5),
    ],
)
def test_host_and_port_parse_and_print_back(text, host, port):
    assert HostPort.parse(text) == (host, port)
    assert str(HostPort(host, port)) == text


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "not HOST:PORT"),
        ("7000", "not HOST:PORT"),
        ("[::1]", "not HOST:PORT"),
        ("name:", "port must be"),
        ("name:rtp", "port must be"),
        ("name:-1", "port must be"),
        ("name:65536", "port must be"),
        ("::1:7000", "in brackets"),
        ("[name]:1", "not an IPv6 address"),
        ("udp://name:1", "leave out udp://"),
        ("a..b:1", "not a host name"),
        ("a b:1", "not a host name"),
        ("a\0b:1", "not a host name"),
    ],
)
def test_bad_addresses_are_explained(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        HostPort.parse(text)


@pytest.mark.parametrize(
    ("sockaddr", "text", "overhead"),
    [
        (("1.2.3.4", 5), "1.2.3.4:5", 28),
        (("::1", 5, 0, 0), "[::1]:5", 48),
        (("fe80::1", 65535, 0, 3), "[fe80::1%3]:65535", 48),
    ],
)
def test_packed_addresses(sockaddr, text, overhead):
    address = pack_address(sockaddr)
    assert unpack_address(address) == sockaddr
    assert describe(address) == text
    assert ip_overhead(address) == overhead


def test_a_peer_has_one_spelling():
    index, name = socket.if_nameindex()[0]
    assert pack_address(("::ffff:1.2.3.4", 5, 0, 0)) == pack_address(("1.2.3.4", 5))
    assert pack_address(("0::0:1", 5, 99, 0)) == pack_address(("::1", 5))
    assert pack_address((f"fe80::1%{name}", 5)) == pack_address(("fe80::1", 5, 0, index))
