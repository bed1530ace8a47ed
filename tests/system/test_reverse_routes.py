"""`recv` listens, and every `send` that names the route delivers."""

import pytest

from fectunnel.net.addresses import HostPort
from tests.support.endpoints import LOOPBACK, Stream, echo, numbers
from tests.support.processes import CODE
from tests.support.relay import bursts, drop_numbered
from tests.support.waiting import wait_for


def listening(*names):
    return ",".join(f"{name}={LOOPBACK}:0" for name in names)


def delivering(**targets):
    return ",".join(f"{name}={HostPort(*target.address)}" for name, target in targets.items())


def entrance(recv, name):
    return tuple(HostPort.parse(recv.wait_for_log(rf"reverse route {name}: .*? (\S+:\d+)")[1]))


@pytest.fixture
def start_recv(bench, tmp_path):
    def start(*names, to=None, **flags):
        file = tmp_path / "recv.toml"
        file.write_text(f'reverse_routes = "{listening(*names)}"')
        return bench.recv(to, config=file, **flags)

    return start


@pytest.fixture
def start_send(bench, tmp_path):
    def start(recv, targets, way=None, **flags):
        peers = recv.metric("peers")
        file = tmp_path / f"send-{len(bench.daemons)}.toml"
        file.write_text(f'reverse_routes = "{delivering(**targets)}"')
        send = bench.send((way or recv).address, config=file, **{"listen": None} | flags)
        recv.wait_for_metric("peers", peers + 1)
        return send

    return start


def test_a_stream_and_its_replies_are_repaired(bench, start_recv, start_send):
    source, player = bench.application(), bench.application(echo)
    recv = start_recv("tv")
    start_send(
        recv,
        {"tv": player},
        bench.relay(recv.address, drop_numbered(bursts(CODE)), drop_numbered(bursts(CODE))),
    )
    with Stream(source, entrance(recv, "tv"), interval=0.002, size=300) as stream:
        recv.wait_for_metric("datagrams_repaired_total", 5)
    sent = list(range(len(stream.sent_at)))
    assert numbers(source.wait_for(len(sent))) == numbers(player.received) == sent
    assert set(source.sources) == {entrance(recv, "tv")}


def test_each_sender_gets_the_routes_that_it_names_and_replies_find_their_source(
    bench, start_recv, start_send
):
    recv = start_recv("tv", "radio")
    tv1, tv2, radio = (bench.application(tag.__add__) for tag in (b"1:", b"2:", b"r:"))
    start_send(recv, {"tv": tv1})
    start_send(recv, {"radio": radio, "tv": tv2})  # so `tv` has another number here
    news, sport = bench.application(), bench.application()
    news.send(b"news", entrance(recv, "tv"))
    sport.send(b"sport", entrance(recv, "tv"))
    sport.send(b"talk", entrance(recv, "radio"))

    assert sorted(news.wait_for(2)) == [b"1:news", b"2:news"]
    assert sorted(sport.wait_for(3)) == [b"1:sport", b"2:sport", b"r:talk"]
    assert radio.received == [b"talk"]
    assert len(set(tv1.sources)) == len(set(tv2.sources)) == 2


def test_a_route_and_a_reverse_route_of_one_name_stay_apart(bench, start_recv, start_send):
    far, near, client, source = (bench.application(reply) for reply in (echo, echo, None, None))
    recv = start_recv("default", to=far.address)
    send = start_send(recv, {"default": near}, listen=(LOOPBACK, 0))
    client.send(b"there", send.address)
    source.send(b"back", entrance(recv, "default"))
    assert client.wait_for(1) == far.received == [b"there"]
    assert source.wait_for(1) == near.received == [b"back"]


def test_what_nobody_wants_is_counted_and_not_kept_for_later(bench, start_recv, start_send):
    source, player = bench.application(), bench.application()
    recv = start_recv("tv")
    mistyped = start_send(recv, {"tb": player})
    mistyped.wait_for_log("the far end has no reverse route 'tb'")
    source.send(b"too early", entrance(recv, "tv"))
    recv.wait_for_metric("drops_total", reason="no_subscriber")

    send = start_send(recv, {"tv": player})
    source.send(b"in time", entrance(recv, "tv"))
    player.wait_for(1)
    assert send.stop() == 0
    source.send(b"too late", entrance(recv, "tv"))
    recv.wait_for_metric("drops_total", 2, reason="no_subscriber")
    assert player.received == [b"in time"]


@pytest.mark.parametrize("limited", ["send", "recv"])
def test_the_flows_of_reverse_routes_are_bounded(bench, start_recv, start_send, limited):
    player, limit = bench.application(), {limited: 2}
    recv = start_recv("tv", max_flows=limit.get("recv"))
    send = start_send(recv, {"tv": player}, max_flows=limit.get("send"))
    for _ in range(5):
        bench.application().send(b"hello", entrance(recv, "tv"))
    end = send if limited == "send" else recv
    wait_for(
        lambda: len(player.received) + end.metric("drops_total", reason="flow_limit") == 5,
        "each to be delivered or counted",
    )
    assert end.metric("flows") == 2


def test_a_viewer_that_sends_nothing_finds_a_crashed_recv_again(bench, start_recv, start_send):
    source, player = bench.application(), bench.application()
    recv = start_recv("tv")
    relay = bench.relay(recv.address)
    start_send(recv, {"tv": player}, relay)
    recv.kill()
    recv = start_recv("tv", listen=recv.address)
    with Stream(source, entrance(recv, "tv")) as stream:
        stream.wait_at(player)
    assert recv.metric("handshakes_total") >= 1
