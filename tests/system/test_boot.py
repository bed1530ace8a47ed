"""Daemons that start before the network does, or without root."""

import os
import time

import pytest

from tests.support.endpoints import LOOPBACK, Stream, echo
from tests.support.processes import CODE

LATE = "10.0.0.1"
NOBODY = 65534

# The interpreter may be where only root can read it, so everything is imported first.
WITHOUT_ROOT = f"""
import encodings.ascii, encodings.idna, encodings.utf_8_sig, os
import fectunnel.cli.recv, fectunnel.cli.send
import fectunnel.daemons.metrics, fectunnel.daemons.metrics_server
fectunnel.cli.build_parser(["send", "recv"])
os.setgroups([])
os.setgid({NOBODY})
os.setuid({NOBODY})
"""


def test_both_ends_wait_for_their_network_and_say_why_once(namespace, bench):
    target = bench.application(echo)
    recv = bench.start("recv", listen=(LATE, 7000), to=target.address, key_file=bench.key_file)
    send = bench.send((LATE, 7000))
    recv.wait_for_log("cannot listen on")
    send.wait_for_log("cannot reach")
    time.sleep(0.8)  # several attempts
    namespace.ip(f"address add {LATE}/32 dev lo")
    client = bench.application()
    with Stream(client, send.address) as stream:
        stream.wait_at(client)
    assert recv.log.count("cannot listen on") == send.log.count("cannot reach") == 1


def test_a_route_that_waits_for_its_address_holds_up_no_other(namespace, bench):
    early, late = bench.application(), bench.application()
    recv = bench.recv(late.address, route="early={}:{}".format(*early.address))
    send = bench.start(
        "send",
        listen=(LATE, 5000),
        route=f"early={LOOPBACK}:5001",
        to=recv.address,
        code=CODE,
        key_file=bench.key_file,
        metrics=(LOOPBACK, 0),
    )
    with Stream(bench.application(), (LOOPBACK, 5001)) as stream:
        stream.wait_at(early)
    assert send.get("/readyz")[0] == 503
    namespace.ip(f"address add {LATE}/32 dev lo")
    bench.application().send(b"late", send.address)
    assert late.wait_for(1) == [b"late"]


def test_sigterm_ends_the_wait_for_an_address(namespace, bench):
    recv = bench.start("recv", listen=(LATE, 7000), to=(LOOPBACK, 5000), key_file=bench.key_file)
    recv.wait_for_log("cannot listen on")
    assert recv.stop() == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="every other test already runs without root")
def test_both_daemons_run_without_root(bench):
    key = {"FECTUNNEL_KEY": bench.key_file.read_text()}
    flags = {"prelude": WITHOUT_ROOT, "key_file": None, "env": key}
    tunnel = bench.tunnel(send=flags, recv=flags, reply=echo)
    tunnel.put(bytes(5000))
    assert tunnel.client.wait_for(1) == [bytes(5000)]
    for daemon in (tunnel.send, tunnel.recv):
        assert daemon.metric("datagrams_delivered_total") == 1
        assert daemon.stop() == 0
