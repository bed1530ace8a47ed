"""Daemons and targets that stop, die and come back."""

import time
from pathlib import Path

import pytest

from tests.support.endpoints import Stream, echo, numbers
from tests.support.relay import drop_first
from tests.support.waiting import wait_for

RESUMES_WITHIN = 1.0


def time_kept_waiting(*daemons):
    """The seconds for which they were ready to run, but a busy machine ran something else."""
    files = [Path(f"/proc/{daemon.process.pid}/schedstat") for daemon in daemons]
    return sum(int(file.read_text().split()[1]) for file in files if file.exists()) / 1e9


# `send` has yet to notice the shorter absence of `recv`, and is retrying during the longer.
@pytest.mark.parametrize(("role", "seconds"), [("send", 0.5), ("recv", 0.1), ("recv", 1.2)])
def test_traffic_resumes_with_nothing_stale_after_a_daemon_is_killed(bench, role, seconds):
    target, client = bench.application(echo), bench.application()
    recv = bench.recv(target.address)
    send = bench.send(recv.address)
    victim, survivor = (send, recv) if role == "send" else (recv, send)
    to = recv.address if role == "send" else target.address
    with Stream(client, send.address) as stream:
        stream.wait_at(client, 5)
        victim.kill()
        first_unsent = len(stream.sent_at)
        time.sleep(seconds)
        downtime = range(first_unsent, len(stream.sent_at))
        replies = len(client.received)
        restarted = getattr(bench, role)(to, listen=victim.address)
        ready_at, waited_before = time.monotonic(), time_kept_waiting(restarted, survivor)
        client.wait_for(replies + 1)
        waited = time_kept_waiting(restarted, survivor) - waited_before
        assert time.monotonic() - ready_at - waited < RESUMES_WITHIN
        stream.wait_at(client, 10)
    for application in (target, client):
        arrived = numbers(application.received)
        assert arrived == sorted(set(arrived))
        assert not set(arrived) & set(downtime)


def test_a_closed_target_is_counted_and_disturbs_no_other_flow(bench):
    flaky, steady = bench.application(echo), bench.application(echo)
    recv = bench.recv(flaky.address, route="steady={}:{}".format(*steady.address))
    send = bench.send(recv.address, route="steady=127.0.0.1:0")
    steady_port = int(send.wait_for_log(r"from \S+, \S+:(\d+) to")[1])
    client, bystander = bench.application(), bench.application()
    with (
        Stream(client, send.address) as stream,
        Stream(bystander, ("127.0.0.1", steady_port)) as other,
    ):
        stream.wait_at(client)
        flaky.close()
        recv.wait_for_metric("drops_total", 25, reason="unreachable")
        reopened = bench.application(echo, port=flaky.address[1])
        stream.wait_at(client, 5)
    assert set(reopened.sources) == set(flaky.sources)
    assert numbers(bystander.wait_for(len(other.sent_at))) == list(range(len(other.sent_at)))
    recv.wait_for_log(r"\(unreachable\): the port")
    assert recv.log.count("(unreachable)") == 1


def test_send_started_before_recv_says_so_once_and_keeps_trying(bench):
    target, placeholder = bench.application(), bench.application()
    placeholder.close()
    send = bench.send(placeholder.address)
    send.wait_for_log("no answer from")
    assert send.get("/readyz")[0] == 503
    bench.recv(target.address, listen=placeholder.address)
    with Stream(bench.application(), send.address) as stream:
        stream.wait_at(target)
    send.wait_for_log(" answers")
    assert send.log.count("no answer from") == 1
    assert send.get("/readyz")[0] == 200


def test_sigterm_sends_the_parity_that_is_owed(bench):
    # This code repairs only with its last slot, which would leave near the deadline.
    tunnel = bench.tunnel(send={"code": "4,4,1", "deadline": "5s"}, forward=drop_first())
    tunnel.put(b"lost")
    wait_for(lambda: tunnel.relay.forward.dropped, "the loss")
    assert tunnel.send.stop() == 0
    assert tunnel.target.wait_for(1) == [b"lost"]
    assert tunnel.recv.metric("datagrams_repaired_total") == 1


def test_sigterm_sends_the_parity_that_replies_are_owed(bench):
    flags = {"code": "4,4,1", "deadline": "5s"}
    tunnel = bench.tunnel(send=flags, backward=drop_first(), reply=echo)
    tunnel.put(b"lost")
    wait_for(lambda: tunnel.relay.backward.dropped, "the loss")
    assert tunnel.recv.stop() == 0
    assert tunnel.client.wait_for(1) == [b"lost"]
    tunnel.send.wait_for_log("the far end has stopped")


@pytest.mark.parametrize("role", ["send", "recv"])
def test_sigterm_releases_what_is_held(bench, role):
    tunnel = bench.tunnel(send={"code": "4,4,1", "deadline": "5s"}, reply=echo)
    daemon, link, application = {
        "recv": (tunnel.recv, tunnel.relay.forward, tunnel.target),
        "send": (tunnel.send, tunnel.relay.backward, tunnel.client),
    }[role]
    held = bytes(300)
    # Only the slot with the second datagram passes, so nothing can repair the first.
    link.rule = lambda packet: [packet] if len(held) < len(packet) < len(held) + 50 else []
    tunnel.put(b"lost")
    wait_for(lambda: link.slots, "the loss")
    tunnel.put(held)
    daemon.wait_for_metric("wire_packets_total", direction="received", kind="data")
    assert application.received == []
    assert daemon.stop() == 0
    assert application.wait_for(1) == [held]
