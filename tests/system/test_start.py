"""Starting the daemons as a user does: keys, order, mistakes, and the demo."""

import asyncio
import re
import sys

import pytest

from fectunnel.cli import main
from fectunnel.lab import demo
from tests.support.endpoints import LOOPBACK, echo
from tests.support.processes import ANY_PORT, command_line, run
from tests.support.relay import drop_first
from tests.support.waiting import wait_for


def test_the_three_lines_of_the_readme_make_a_tunnel(bench, tmp_path):
    key = tmp_path / "key"
    key.write_text(run("keygen").stdout)
    client, target = bench.application(), bench.application()
    recv = bench.start("recv", listen=":0", to=target.address, key_file=key, env={})
    far_end = ("localhost", recv.address[1])
    send = bench.start("send", listen=ANY_PORT, to=far_end, key_file=key, env={})

    client.send(b"hello", send.address)

    assert target.wait_for(1) == [b"hello"]
    assert (send.stop(), recv.stop()) == (0, 0)


@pytest.mark.parametrize("role", ["send", "recv"])
def test_a_key_is_required(bench, role):
    result = run(role, listen=ANY_PORT, to=bench.application().address)
    assert result.returncode == 2
    for advice in ("a key is required", "keygen", "--key-file", "FECTUNNEL_KEY", "--insecure"):
        assert advice in result.stderr


def test_the_key_can_come_from_the_environment_and_is_never_logged(bench):
    key = bench.key_file.read_text()
    tunnel = bench.tunnel(send={"key_file": None, "env": {"FECTUNNEL_KEY": key}})
    tunnel.put(b"a private matter")
    assert tunnel.target.wait_for(1) == [b"a private matter"]
    assert not any(b"private" in packet for packet in tunnel.relay.forward.packets)
    assert key not in tunnel.send.log + tunnel.recv.log


def test_insecure_needs_no_key_and_warns(bench):
    insecure = {"key_file": None, "insecure": True}
    tunnel = bench.tunnel(send=insecure, recv=insecure)
    tunnel.put(b"hello")
    assert tunnel.target.wait_for(1) == [b"hello"]
    assert "published key" in tunnel.send.log
    assert "published key" in tunnel.recv.log


def test_datagrams_sent_the_moment_that_send_is_ready_arrive(bench):
    client, target = bench.application(), bench.application()
    entrance = bench.send(bench.recv(target.address).address).address
    datagrams = [b"%d" % number for number in range(50)]
    for datagram in datagrams:
        client.send(datagram, entrance)
    assert target.wait_for(len(datagrams)) == datagrams


def test_datagrams_sent_before_recv_is_there_arrive(bench):
    client, target, relay = bench.application(), bench.application(), bench.relay()
    send = bench.send(relay.address)
    recv = bench.recv(target.address)  # out of reach, so that a slow start cannot age the datagrams
    datagrams = [b"%d" % number for number in range(50)]
    for datagram in datagrams:
        client.send(datagram, send.address)
    send.wait_for_metric("flows")
    assert send.get("/readyz")[0] == 503
    wait_for(lambda: relay.forward.dropped, "a handshake to go unanswered")

    relay.target = recv.address

    assert target.wait_for(len(datagrams)) == datagrams


@pytest.mark.parametrize(
    ("role", "flags", "message"),
    [
        ("send", {"to": None}, "--to is missing"),
        ("recv", {"listen": None}, "--listen is missing"),
        ("send", {"listen": "5000"}, "--listen: '5000' is not HOST:PORT"),
        ("recv", {"to": f"{LOOPBACK}:70000"}, "--to: .*port must be a number"),
        ("send", {"deadline": "soon"}, "--deadline: .*soon"),
        ("send", {"deadline": "60s"}, "--deadline: .*is not between"),
        ("send", {"code": "3,5,2"}, "--code: .*T"),
        ("send", {"code": "40,30,20"}, r"--code: .*not supported.*try \d+,\d+,\d+"),
        ("recv", {"mtu": "100"}, "--mtu: 100 is not between 576"),
        ("recv", {"release": "sorted"}, "--release: .*ordered.*immediate"),
        ("send", {"loss": "lots"}, "--loss: .*iid"),
        ("send", {"seed": "x"}, "--seed: .*integer"),
        ("send", {"dedline": "1s"}, "unknown arguments: --dedline"),
        ("recv", {"key_file": "no-such-key"}, "cannot use key file no-such-key"),
        ("recv", {"insecure": True}, "only one of --key-file and --insecure"),
    ],
)
def test_a_mistake_is_named(bench, capsys, role, flags, message):
    usual = {"listen": ANY_PORT, "to": bench.application().address, "key_file": bench.key_file}
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main([role, *command_line(usual | flags)]))
    assert re.search(message, capsys.readouterr().err.splitlines()[-1])


@pytest.mark.parametrize("role", ["send", "recv"])
def test_a_port_in_use_is_named(bench, role):
    taken = bench.application().address
    result = run(role, listen=taken, to=bench.application().address, key_file=bench.key_file)
    assert result.returncode == 2
    assert f"cannot listen on {LOOPBACK}:{taken[1]}: Address already in use" in result.stderr
    assert "Traceback" not in result.stderr


def test_daemons_never_import_numpy_or_galois(bench):
    flags = {"env": {"PYTHONPROFILEIMPORTTIME": "1"}, "loss": "iid:1e-9", "code": "12,6,4"}
    tunnel = bench.tunnel(
        send=flags, recv=flags, forward=drop_first(), backward=drop_first(), reply=echo
    )
    tunnel.put(b"hello")
    for daemon in (tunnel.recv, tunnel.send):
        daemon.wait_for_metric("datagrams_repaired_total")
    for daemon in (tunnel.recv, tunnel.send):
        daemon.stop()
        packages = set(re.findall(r"^import time:.*\| +(\w+)", daemon.log, re.MULTILINE))
        assert "uvloop" in packages
        assert not packages & {"numpy", "galois"}


def test_the_demo_repairs_what_its_links_lose():
    progress = []
    # The sleeps of uvloop would not follow the tests' clock.
    near, far, bursts = asyncio.run(demo.run(progress.append, seconds=3))
    for result in (near, far, bursts):
        assert result.datagrams == 3 * demo.RATE
        assert result.longest_delay > 0
    # Together, as one stall of a busy machine can cover the few outages of one link.
    assert sum(result.link_loss - 2 * result.loss_left for result in (near, far, bursts)) > 0
    assert "copies" in near.method
    assert bursts.method == "code"
    assert bursts.bytes_added > bursts.scene.code.B / bursts.scene.code.k
    assert progress == sorted(progress)
    assert progress[-1] > 0.99
