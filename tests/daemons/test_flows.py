"""Short flows, quiet flows, and targets that answer from elsewhere."""

import socket
import time

import pytest

from fectunnel import limits
from fectunnel.protocol import settings
from tests.support.endpoints import echo
from tests.support.waiting import PATIENCE, wait_for

FEW_FILES = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (64, 256))"


def test_queries_from_new_ports_are_all_answered_with_few_files(bench):
    target, quiet = bench.application(echo), bench.application()
    recv = bench.recv(target.address, prelude=FEW_FILES)
    recv.wait_for_log("the limit on open files allows 128 flows")
    entrance = bench.send(recv.address).address
    for count in (1, 2):
        quiet.send(b"still here", entrance)
        quiet.wait_for(count)
        time.sleep(1.1 * (count == 1))  # longer than one exchange
    for number in range(400):
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(PATIENCE)
            client.sendto(b"%d" % number, entrance)
            assert client.recv(100) == b"%d" % number
        time.sleep(0.002)
    target.send(b"news", target.sources[0])
    assert quiet.wait_for(3)[-1] == b"news"
    assert recv.metric("drops_total", reason="flow_limit") == 0


@pytest.mark.parametrize("given_to", ["send", "recv"])
def test_a_flow_timeout_given_to_one_end_holds_at_both(in_process, bench, monkeypatch, given_to):
    monkeypatch.setattr(limits, "FLOW_TIMEOUT", 0.01)
    target, client = bench.application(), bench.application()
    given = {"send": {}, "recv": {}, given_to: {"flow_timeout": 3600}}
    recv = in_process.recv(target.address, **given["recv"])
    send = in_process.send(recv.listening_on, **given["send"])
    wait_for(lambda: in_process.metric(recv, "peers"), "a connection")
    client.send(b"call me", send.listening_on[0])
    target.wait_for(1)
    time.sleep(1.2)  # both ends have looked for idle flows
    target.send(b"late", target.sources[0])
    assert client.wait_for(1) == [b"late"]


def test_the_receivers_own_flow_timeout_wins_and_the_sender_says_so(in_process, bench, caplog):
    target = bench.application()
    recv = in_process.recv(target.address, flow_timeout=0.05)
    send = in_process.send(recv.listening_on, flow_timeout=3600)
    bench.application().send(b"hello", send.listening_on[0])
    target.wait_for(1)
    wait_for(lambda: not in_process.metric(recv, "flows"), "the flow to end")
    wait_for(lambda: "has its own flow timeout of 50ms" in caplog.text, "a warning")


def test_a_far_end_that_ignores_the_flow_timeout_is_reported_once(
    in_process, bench, caplog, monkeypatch
):
    monkeypatch.setattr(settings, "_read_flow_timeout", lambda tail: None)  # as release 0.1.0
    recv = in_process.recv(bench.application().address)
    in_process.send(recv.listening_on, flow_timeout=3600)
    wait_for(lambda: "too old to take the flow timeout" in caplog.text, "a warning")
    time.sleep(1.1)
    assert caplog.text.count("too old") == 1


def ask(in_process, bench, **flags):
    target, client = bench.application(), bench.application()
    recv = in_process.recv(target.address, **flags)
    entrance = in_process.send(recv.listening_on).listening_on[0]
    client.send(b"request", entrance)
    target.wait_for(1)
    return recv, target, client, entrance


def test_by_default_only_the_target_may_answer(in_process, bench):
    _, target, client, _ = ask(in_process, bench)
    bench.application().send(b"from another port", target.sources[0])
    target.send(b"from the target", target.sources[0])
    assert client.wait_for(1) == [b"from the target"]


def test_with_any_others_may_answer_and_the_target_stays(in_process, bench):
    _, target, client, entrance = ask(in_process, bench, replies="any")
    for count in (1, 2):
        bench.application().send(b"answer", target.sources[0])
        client.wait_for(count)
    client.send(b"more", entrance)
    assert target.wait_for(2) == [b"request", b"more"]


def test_with_follow_a_transfer_goes_on_with_whoever_answered_first(in_process, bench):
    recv, target, client, entrance = ask(in_process, bench, replies="follow")
    transfer = bench.application(lambda ack: b"block 2")
    transfer.send(b"block 1", target.sources[0])
    client.wait_for(1)
    bench.application().send(b"a second transfer", target.sources[0])
    client.send(b"ack 1", entrance)
    assert client.wait_for(2) == [b"block 1", b"block 2"]
    assert (target.received, transfer.received) == ([b"request"], [b"ack 1"])
    assert in_process.metric(recv, "drops_total", reason="other_source") == 1
