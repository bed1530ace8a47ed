"""Each release's daemons against ours, both ways round, on a link that loses packets both ways."""

import random
import signal
from functools import partial

import pytest

from tests.compat.understanding import assert_understood
from tests.compat.versions import only
from tests.support.ciphers import AES, CHACHA, WITHOUT_AES
from tests.support.endpoints import Stream, echo, numbers
from tests.support.processes import CODE, Tunnel
from tests.support.relay import bursts, drop_numbered
from tests.support.waiting import wait_for

REPAIRS = 10


def one_in_ten(number):
    return number % 10 == 9


@pytest.fixture
def connect(bench, mixed, tmp_path):
    def connect(code, is_lost):
        files = {role: tmp_path / f"{role}.toml" for role in ("send", "recv")}
        for file in files.values():
            file.write_text(f'code = "{code}"\ndeadline = "1s"\noverhead = "200%"')
        target = bench.application(echo)
        recv = mixed[1].start(bench, "recv", target.address, config=files["recv"])
        relay = bench.relay(recv.address, drop_numbered(is_lost), drop_numbered(is_lost))
        flags = {"config": files["send"], "code": None, "deadline": None}
        send = mixed[0].start(bench, "send", relay.address, **flags)
        return Tunnel(bench.application(), send, relay, recv, target)

    return connect


def wait_for_more(tunnel, metric, more, after=lambda: None):
    goals = {end: end.metric(metric) + more for end in (tunnel.send, tunnel.recv)}
    after()
    for end, goal in goals.items():
        end.wait_for_metric(metric, goal)


def stream_through_new_keys(tunnel, tmp_path, old, new):
    """Return how many were sent. Each end in turn reloads a setting, which takes a handshake."""

    def reload(daemon):
        file = tmp_path / f"{daemon.role}.toml"
        file.write_text(file.read_text().replace(old, new))
        daemon.process.send_signal(signal.SIGHUP)

    with Stream(tunnel.client, tunnel.send.address, interval=0.005, size=300) as stream:
        wait_for_more(tunnel, "datagrams_repaired_total", REPAIRS)
        for end in (tunnel.send, tunnel.recv):
            wait_for_more(tunnel, "handshakes_total", 1, after=partial(reload, end))
            wait_for_more(tunnel, "datagrams_repaired_total", REPAIRS)
    return len(stream.sent_at)


def test_a_fixed_code_repairs_every_loss_through_new_keys_and_codes(connect, tmp_path):
    tunnel = connect(CODE, lambda number: number % 16 >= 14)
    sent = list(range(stream_through_new_keys(tunnel, tmp_path, str(CODE), "8,4,2")))
    assert numbers(tunnel.client.wait_for(len(sent))) == numbers(tunnel.target.received) == sent
    assert [end.metric("code_peers", code="8,4,2") for end in (tunnel.send, tunnel.recv)] == [1, 1]
    assert_understood(tunnel)


def test_a_fixed_code_repairs_datagrams_of_every_size(connect):
    tunnel = connect(CODE, bursts(CODE))
    rng = random.Random(1)
    datagrams = [rng.randbytes(size) for size in (0, 1, 1316, 1472, 5000, 65_507, 172) * 2]
    tunnel.put(*datagrams)
    assert tunnel.client.wait_for(len(datagrams)) == tunnel.target.received == datagrams
    assert min(end.metric("datagrams_repaired_total") for end in (tunnel.send, tunnel.recv)) > 0
    assert_understood(tunnel)


def test_each_end_learns_of_loss_from_the_other_and_repairs_it(connect, tmp_path):
    tunnel = connect("auto", one_in_ten)
    stream_through_new_keys(tunnel, tmp_path, "200%", "300%")
    arrived = numbers(tunnel.client.received)
    assert arrived == sorted(set(arrived))
    large = random.Random(1).randbytes(20_000)  # its pieces cannot all miss the losses
    wait_for(lambda: tunnel.put(large) or large in tunnel.client.received, "a large one")
    assert_understood(tunnel)


@pytest.mark.parametrize("role", ["send", "recv"])
def test_each_end_hears_the_other_stop(connect, role):
    tunnel = connect(CODE, one_in_ten)
    tunnel.put(b"hello")
    tunnel.client.wait_for(1)
    stopped, other = (tunnel.send, tunnel.recv) if role == "send" else (tunnel.recv, tunnel.send)
    assert stopped.stop() == 0
    wait_for(lambda: other.metric("peers") == 0, "the connection to end")


def test_recv_takes_its_settings_and_the_routes_from_send(bench, mixed):
    target, client = bench.application(echo), bench.application()
    recv = mixed[1].start(bench, "recv", None, route="voice={}:{}".format(*target.address))
    flags = {"listen": None, "route": "voice=127.0.0.1:0", "code": "8,4,2x2", "mtu": 1280}
    send = mixed[0].start(bench, "send", recv.address, **flags)
    client.send(b"hello", send.address)
    assert client.wait_for(1) == [b"hello"]
    assert recv.metric("code_peers", code="8,4,2x2") == 1
    assert recv.metric("path_mtu_bytes") == 1280


@pytest.mark.parametrize("role", ["send", "recv"])
def test_without_aes_instructions_we_still_speak_aes_to_a_release(bench, both, role):
    release, ours = both
    starts = dict.fromkeys(("send", "recv"), release.start)
    starts[role] = partial(ours.start, env=WITHOUT_AES)
    target, client = bench.application(echo), bench.application()
    recv = starts["recv"](bench, "recv", target.address)
    send = starts["send"](bench, "send", recv.address)
    client.send(b"hello", send.address)
    assert client.wait_for(1) == [b"hello"]
    masked = send if role == "send" else recv
    assert masked.wait_for_log(f"cipher: ({AES}|{CHACHA})")[1] == AES
    assert_understood(Tunnel(client, send, None, recv, target))


@only("0.1.0")
def test_a_flow_timeout_that_the_release_cannot_take_is_reported(bench, release):
    target, client = bench.application(echo), bench.application()
    recv = release.start(bench, "recv", target.address)
    send = bench.send(recv.address, flow_timeout="1h", dscp="EF")
    send.wait_for_log("too old to take the flow timeout")
    client.send(b"hello", send.address)
    assert client.wait_for(1) == [b"hello"]
    assert send.log.count("too old") == 1


@only("0.1.0")
def test_a_reverse_route_is_reported_once_to_be_too_new_and_the_rest_works(bench, release):
    target, client, player = bench.application(echo), bench.application(), bench.application()
    recv = release.start(bench, "recv", target.address)
    send = bench.send(recv.address, reverse_route="tv={}:{}".format(*player.address))
    client.send(b"hello", send.address)
    assert client.wait_for(1) == [b"hello"]
    assert send.log.count("too old for reverse routes") == 1
    assert_understood(Tunnel(client, send, None, recv, target))


def test_a_released_send_gets_nothing_of_a_reverse_route(bench, release):
    target, client = bench.application(echo), bench.application()
    recv = bench.recv(target.address, reverse_route="tv=127.0.0.1:0")
    send = release.start(bench, "send", recv.address)
    client.send(b"hello", send.address)
    assert client.wait_for(1) == [b"hello"]
    port = recv.wait_for_log(r"reverse route tv: .*:(\d+)")[1]
    client.send(b"for viewers", ("127.0.0.1", int(port)))
    recv.wait_for_metric("drops_total", reason="no_subscriber")
    assert send.metric("datagrams_delivered_total") == 1
