"""Paths from flags, files, variables, SIGHUP and the library, through relays on loopback."""

import asyncio
import json
import signal

import pytest

import fectunnel
from fectunnel import limits
from fectunnel.net.addresses import HostPort
from tests.support.endpoints import Stream, echo, numbers
from tests.support.protocols import Recorder
from tests.support.relay import drop_numbered
from tests.support.waiting import wait_for


def by(relay, name):
    return f"to={HostPort(*relay.address)},name={name}"


def paths_up(daemon):
    samples = daemon.scrape().samples
    return {each.labels["path"]: each.value for each in samples if each.name == "fectunnel_path_up"}


def wait_for_paths(send, recv, names):
    wait_for(lambda: paths_up(send) == dict.fromkeys(names, 1), f"paths {names}", poll=0.05)
    wait_for(lambda: sum(paths_up(recv).values()) == len(names), "recv to follow", poll=0.05)


@pytest.fixture
def far_end(bench):
    target = bench.application(echo)
    return bench.recv(target.address), target


@pytest.mark.parametrize("resend", ["on", "off"])
def test_sighup_adds_removes_and_replaces_paths_and_nothing_is_lost(
    bench, far_end, tmp_path, resend
):
    (recv, target), file = far_end, tmp_path / "send.toml"
    relays = {name: bench.relay(recv.address) for name in "abcd"}
    file.write_text(f'paths = ["{by(relays["a"], "a")}"]')
    send = bench.send(None, config=file, code=None, resend=resend)
    client = bench.application()
    with Stream(client, send.address, interval=0.005) as stream:
        for names in ("ab", "b", "c", "ad"):
            stream.wait_at(client, 10)
            file.write_text(f"paths = {json.dumps([by(relays[name], name) for name in names])}")
            send.process.send_signal(signal.SIGHUP)
            wait_for_paths(send, recv, names)
        carried = {name: len(relay.forward.slots) for name, relay in relays.items()}
        stream.wait_at(client, 20)
    assert [len(relays[name].forward.slots) for name in "bc"] == [carried["b"], carried["c"]]
    sent = list(range(len(stream.sent_at)))
    assert numbers(client.wait_for(len(sent))) == numbers(target.received) == sent
    assert send.metric("handshakes_total") == 1
    assert "failed" not in send.log + recv.log


def test_all_sixteen_paths_can_be_replaced_and_the_last_alone_carries_on(bench, far_end, tmp_path):
    (recv, _), file = far_end, tmp_path / "send.toml"
    relays = [bench.relay(recv.address) for _ in range(limits.MAX_PATHS)]

    def write(prefix):
        names = [f"{prefix}{number}" for number in range(len(relays))]
        file.write_text(f"paths = {json.dumps(list(map(by, relays, names)))}")
        return names

    names = write("old")
    send, client = bench.send(None, config=file, code=None), bench.application()
    wait_for_paths(send, recv, names)
    with Stream(client, send.address, interval=0.005) as stream:
        names = write("new")
        send.process.send_signal(signal.SIGHUP)
        wait_for_paths(send, recv, names)
        for relay in relays[:-1]:
            relay.close()
        wait_for(lambda: sum(paths_up(send).values()) == 1, "the others to fail", poll=0.05)
        stream.wait_at(client, 10)
    assert send.metric("handshakes_total") == 1


def test_a_variable_holds_several_paths_and_each_is_counted(bench, far_end):
    recv, _ = far_end
    lossy = bench.relay(recv.address, forward=drop_numbered(lambda number: number % 4 == 3))
    paths = f"{by(lossy, 'main')}; {by(bench.relay(recv.address), 'spare')},backup"
    send = bench.send(None, code=None, env={"FECTUNNEL_PATHS": paths})
    wait_for_paths(send, recv, ["main", "spare"])
    with Stream(bench.application(), send.address, interval=0.005, size=1000):
        send.wait_for_metric("path_reported_packets_total", 100, path="main")
    metrics = send.scrape()
    reported = metrics.value("path_reported_packets_total", path="main")
    assert metrics.value("path_lost_packets_total", path="main") == pytest.approx(
        reported / 4, rel=0.2
    )
    assert metrics.value("path_sent_bytes_total", path="main") > 1000 * reported
    assert metrics.value("path_lost_packets_total", path="spare") == 0
    assert 0 <= metrics.value("path_round_trip_seconds", path="spare") < 1
    assert paths_up(recv) == {"0": 1, "1": 1}


def test_paths_that_reach_two_replicas_are_used_one_at_a_time(bench):
    target, client = bench.application(echo), bench.application()
    replicas = {name: bench.recv(target.address) for name in "ab"}
    send = bench.send(None, path=[by(recv, name) for name, recv in replicas.items()])
    unused = send.wait_for_log(r"path (.) does not answer")[1]
    with Stream(client, send.address) as stream:
        stream.wait_at(client)
        replicas[unused].wait_for_metric("drops_total", reason="unknown_session")
        replicas["b" if unused == "a" else "a"].kill()
        replicas[unused].wait_for_log("connected")
        stream.wait_at(client)


def test_the_library_goes_round_a_dead_path(bench, far_end):
    recv, _ = far_end
    dead, live = bench.application(), bench.relay(recv.address)

    async def main():
        transport, protocol = await fectunnel.create_datagram_endpoint(
            Recorder,
            remote_addr=dead.address,
            key=bench.key_file.read_text(),
            paths=["name=dead", by(live, "live") + ",backup"],
        )
        transport.sendto(b"hello")
        received = await protocol.wait_for(1)
        transport.abort()
        return received

    assert asyncio.run(main()) == [b"hello"]
    assert dead.received
