import errno
import random
import select
import socket
import subprocess
import sys
import time
from collections import Counter

import pytest

from fectunnel.net.addresses import HostPort, pack_address, unpack_address
from fectunnel.net.sockets import DROP_REASONS, UdpSocket
from tests.support.waiting import PATIENCE, unstalled

NOW = 1.0  # while the time stands still, no backlog lasts long enough to be shed
IPV6_MTU = 24
SO_NO_CHECK = 11


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="needs IPv6 on loopback")
LOOPBACK_6 = pytest.param("::1", marks=needs_ipv6)


class Sockets:
    """Makes sockets that share one drop counter."""

    def __init__(self):
        self.counted = Counter()
        self.made = []

    @property
    def drops(self):
        for made in self.made:
            made.count_drops()
        return self.counted

    def listen(self, host="127.0.0.1", port=0):
        self.made.append(UdpSocket.listen(HostPort(host, port), self.counted))
        return self.made[-1]

    def connect(self, sockaddr, **options):
        self.made.append(UdpSocket.connect(sockaddr, self.counted, **options))
        return self.made[-1]

    def pair(self, host="127.0.0.1", **options):
        server = self.listen(host)
        return self.connect(server.local_address, **options), server


@pytest.fixture(params=["offload", "batch", "plain"])
def mode(request, monkeypatch):
    monkeypatch.setenv("FECTUNNEL_SOCKETS", request.param)
    return request.param


@pytest.fixture
def net(mode):
    sockets = Sockets()
    yield sockets
    for made in sockets.made:
        made.close()
    assert set(sockets.drops) <= set(DROP_REASONS)


def wait_for(sock):
    poller = select.poll()
    poller.register(sock, select.POLLIN)
    assert poller.poll(PATIENCE * 1000)


def receive(sock, max_age=0.0, now=NOW):
    return [(source, list(datagrams)) for source, datagrams in sock.receive(max_age, now)]


def read_runs(sock, count):
    runs = []
    while sum(len(datagrams) for _, datagrams in runs) < count:
        wait_for(sock)
        runs += receive(sock)
    return runs


def read(sock, count):
    return [datagram for _, datagrams in read_runs(sock, count) for datagram in datagrams]


def payloads(sizes):
    rng = random.Random(1)
    return [rng.randbytes(size) for size in sizes]


@pytest.mark.parametrize("host", ["127.0.0.1", LOOPBACK_6])
@pytest.mark.parametrize(
    "sizes",
    [
        [0],
        [0, 0, 5, 5, 0, 5, 0],
        [9, 9, 4, 4, 9, 10, 1],
        [20] * 150,
        [1400] * 50,
        [65507, 1, 40000, 40000],
    ],
)
def test_datagrams_keep_their_bytes_boundaries_and_order(net, host, sizes):
    client, server = net.pair(host)
    client.send(payloads(sizes))
    assert read(server, len(sizes)) == payloads(sizes)
    assert server.receive() == []
    assert not net.drops


def test_a_long_list_arrives_in_bounded_batches(net):
    client, server = net.pair()
    if server.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < 2 << 20:
        pytest.skip("the system limits socket buffers")
    sent = payloads(random.Random(2).choices([0, 7, 7, 7, 30], k=1300))
    client.send(sent)
    runs = read_runs(server, len(sent))
    assert len(runs) > 1
    assert [datagram for _, datagrams in runs for datagram in datagrams] == sent


@linux_only
def test_only_offload_joins_datagrams_in_the_kernel(net, mode):
    client, server = net.pair()
    client.send([b"abc", b"def", b"g"])
    wait_for(server)
    assert server.socket.recv(100) == (b"abcdefg" if mode == "offload" else b"abc")


@linux_only
def test_the_link_joins_datagrams_only_at_a_high_rate(net, mode):
    client, server = net.pair(is_link=True)
    client.send([b"abc", b"def", b"g"])
    wait_for(server)
    assert server.socket.recv(100) == b"abc"
    assert read(server, 2) == [b"def", b"g"]
    client.send([b"a"] * 1_000)
    wait_for(server)
    assert server.socket.recv(100) == (b"a" * 64 if mode == "offload" else b"a")


def test_consecutive_datagrams_of_a_source_form_a_run(net):
    first, server = net.pair()
    second = net.connect(server.local_address)
    for client, datagram in [(first, b"a"), (first, b"bb"), (second, b"c"), (first, b"d")]:
        client.send([datagram])
    time.sleep(0.05)
    one, two = pack_address(first.local_address), pack_address(second.local_address)
    assert receive(server) == [(one, [b"a", b"bb"]), (two, [b"c"]), (one, [b"d"])]


@linux_only
@pytest.mark.parametrize(
    ("bound", "reached"),
    [("0.0.0.0", "127.0.0.2"), ("", "127.0.0.2"), pytest.param("", "::1", marks=needs_ipv6)],
)
def test_a_wildcard_socket_answers_from_the_address_reached(net, bound, reached):
    server = net.listen(bound)
    client = net.connect((reached, server.local_address[1]))
    client.send([b"ping"])
    [(source, _)] = read_runs(server, 1)
    assert unpack_address(source) == client.local_address
    server.send([b"one", b"two", b"three"], source)
    assert read(client, 3) == [b"one", b"two", b"three"]


def test_a_dual_stack_socket_sends_to_a_packed_ipv4_address(net):
    server = net.listen()
    net.listen("").send([b"hello"], pack_address(server.local_address))
    assert read(server, 1) == [b"hello"]


def test_listening_falls_back_to_ipv4(net, monkeypatch):
    class Ipv4Only(socket.socket):
        def __init__(self, family, kind):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "no IPv6")
            super().__init__(family, kind)

    monkeypatch.setattr(socket, "socket", Ipv4Only)
    assert net.listen("").local_address[0] == "0.0.0.0"


def test_a_taken_port_is_an_error(net):
    with pytest.raises(OSError, match="in use"):
        net.listen("", net.listen("").local_address[1])


def test_an_oversize_datagram_costs_only_itself(net):
    client, server = net.pair()
    client.send([b"a", bytes(65508), bytes(70000), b"b", b"c"])
    assert read(server, 3) == [b"a", b"b", b"c"]
    assert net.drops == {"too_big": 2}


@linux_only
@needs_ipv6
def test_the_largest_ipv6_datagram_arrives(net):
    client, server = net.pair("::1")
    client.send(payloads([65527]))
    assert read(server, 1) == payloads([65527])


@linux_only
@needs_ipv6
@pytest.mark.parametrize("is_link", [False, True])
def test_a_run_above_the_mtu_does_not_turn_gso_off(net, mode, is_link):
    client, server = net.pair("::1", is_link=is_link)
    client.socket.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU, 1280)
    sent = payloads([10, 3000, 3000, 3000, 100, 100])
    expected = [datagram for datagram in sent if len(datagram) < 1280 or not is_link]
    client.send(sent)
    assert read(server, len(expected)) == expected
    assert net.drops == Counter(too_big=len(sent) - len(expected))
    client.send(sent + [b"busy"] * 1_000)  # enough for the link to use GSO too
    assert read(server, len(expected))[: len(expected)] == expected
    assert net.drops["too_big"] == 2 * (len(sent) - len(expected))
    assert client.uses_gso == (mode == "offload")


@linux_only
def test_gso_is_given_up_where_the_kernel_refuses_it(net):
    client, server = net.pair()
    client.socket.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # GSO needs checksums.
    client.send(payloads([100] * 5))
    assert read(server, 5) == payloads([100] * 5)
    assert not client.uses_gso
    assert not net.drops


def refuse(server):
    """Make the kernel answer with ICMP errors, while no one else can take the port."""
    server.socket.connect(server.local_address)


@linux_only
@pytest.mark.parametrize("surfaces_on", ["send", "receive"])
def test_a_pending_icmp_error_is_counted_and_costs_no_datagram(net, surfaces_on):
    client, server = net.pair()
    refuse(server)
    client.send([b"refused"])
    wait_for(client)
    server.socket.connect(client.local_address)
    sender, receiver = (client, server) if surfaces_on == "send" else (server, client)
    sender.send([b"a", b"b"])
    assert read(receiver, 2) == [b"a", b"b"]
    assert net.drops == {"unreachable": 1}


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_what_a_queueing_discipline_drops_is_counted(namespace, net, host):
    shaping = "tc qdisc add dev lo root tbf rate 10mbit burst 5000 limit 20000"
    if subprocess.run(shaping.split(), check=False).returncode:
        pytest.skip("this kernel has no tbf")
    client, server = net.pair(host, is_link=True)
    for _ in range(25):
        client.send([bytes(1000)] * 20)
    dropped = net.drops["send_buffer_full"]
    assert dropped > 0
    assert len(read(server, 500 - dropped)) == 500 - dropped
    assert net.drops == {"send_buffer_full": dropped}


@linux_only
def test_after_errors_a_socket_stops_polling_as_ready(net):
    client, server = net.pair()
    refuse(server)
    for datagram in (b"refused", bytes(65_508)):
        client.send([datagram])
        assert client.receive() == client.receive() == []
        assert not select.select([client], [], [], 0)[0]
    assert net.drops == {"unreachable": 1, "too_big": 1}


@linux_only
def test_icmp_errors_inside_a_batch_are_counted(net):
    client, server = net.pair()
    refuse(server)
    client.send(payloads([1, 2, 3, 4, 5]))
    assert client.receive() == []
    assert net.drops == {"unreachable": 5}


def test_without_a_backlog_stale_datagrams_are_dropped_only_on_request(net):
    client, server = net.pair()
    time.sleep(0.1)  # Linux starts stamping arrivals a moment after it is first asked to.
    client.send([b"kept"])
    time.sleep(0.05)
    assert receive(server)[0][1] == [b"kept"]

    def old_and_new():
        net.drops.clear()
        client.send([b"old"] * 10 + [b""] * 70)
        time.sleep(0.3)
        client.send([b"new"])
        return [datagrams for _, datagrams in receive(server, 0.25)]

    assert unstalled(old_and_new, 0.3 + 0.25) == [[b"new"]]
    assert net.drops == {"stale": 80}


def test_a_lasting_backlog_is_shed_until_the_socket_is_drained(net):
    client, server = net.pair()
    time.sleep(0.1)  # Linux starts stamping arrivals a moment after it is first asked to.
    for _ in range(100):
        client.send([b"backlog"])
    [(_, first_batch)] = server.receive()
    time.sleep(0.3)
    assert server.receive() == []
    assert net.drops["stale"] == 100 - len(first_batch) > 0

    client.send([b"late, but alone"])
    time.sleep(0.3)
    assert list(server.receive()[0][1]) == [b"late, but alone"]


def test_how_long_a_backlog_has_lasted_is_judged_by_the_callers_clock(net):
    client, server = net.pair()
    time.sleep(0.1)  # Linux starts stamping arrivals a moment after it is first asked to.
    for _ in range(100):
        client.send([b"backlog"])
    assert receive(server)
    time.sleep(0.3)
    assert receive(server, now=NOW + 0.2)
    assert not net.drops
    assert not receive(server, now=NOW + 0.3)


@linux_only
def test_queue_overflows_are_counted_once(net):
    client, server = net.pair()
    server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)

    def overflow():
        for _ in range(50):
            client.send([bytes(1000)])
        return 50 - sum(len(datagrams) for _, datagrams in receive(server))

    lost = overflow()
    assert not net.counted
    server.count_drops()
    server.count_drops()
    assert net.counted["kernel"] == lost > 0
    lost += overflow()
    server.close()
    assert net.counted == {"kernel": lost}


def test_a_closed_socket_leaves_its_reused_descriptor_alone(net):
    closed, server = net.pair()
    closed.close()
    successor = net.connect(server.local_address)
    server.send([b"for the successor"], pack_address(successor.local_address))
    wait_for(successor)
    closed.send([b"a", b"b"])
    assert closed.receive() == []
    assert server.receive() == []
    assert net.drops == {"send_error": 2}


def test_misuse_raises(net):
    client, _ = net.pair()
    with pytest.raises(TypeError, match="list of bytes"):
        client.send(b"bare")
    with pytest.raises(TypeError, match="bytes"):
        client.send(["text"])
    with pytest.raises(TypeError, match="keyword"):
        client.send([], to=None)
    with pytest.raises(ValueError, match="pack_address"):
        client.send([b""], b"short")


def test_an_unknown_mode_is_explained(monkeypatch):
    monkeypatch.setenv("FECTUNNEL_SOCKETS", "fast")
    with pytest.raises(ValueError, match="offload, batch, plain"):
        UdpSocket.listen(HostPort("127.0.0.1", 0), Counter())
