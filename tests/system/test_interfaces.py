"""Real daemons on several interfaces that come and go. They need root, for network namespaces."""

import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.cables import OUTAGES, Cables
from tests.support.endpoints import Stream, echo, numbers
from tests.support.waiting import wait_for

RECIPES = (Path(__file__).parents[2] / "docs/recipes.md").read_text()
WIFI_AND_PHONE = ["interface=wifi", "interface=phone,backup"]


@pytest.fixture
def cables(namespace):
    with closing(Cables(namespace, "wifi", "phone")) as cables:
        yield cables


def wait_for_reply_paths(cables, recv, count):
    with cables.far.entered():
        recv.wait_for_log("connected")
        recv.wait_for_metric("path_up", count)


def wait_for_traffic_on(cables, name):
    """Probes are small, so this much both ways can only be datagrams and replies."""
    sent, received = (count + 100_000 for count in cables.bytes_on(name))
    wait_for(
        lambda: cables.bytes_on(name)[0] > sent and cables.bytes_on(name)[1] > received,
        f"traffic on {name}",
    )


@pytest.mark.parametrize("outage", OUTAGES)
def test_the_path_in_use_dies_and_returns_and_nothing_is_lost(bench, cables, outage):
    if outage == "silent drop" and not shutil.which("nft"):
        pytest.skip("nftables is not installed")
    kill, revive = OUTAGES[outage]
    recv, target = cables.recv(bench, echo)
    send, client = bench.send(recv.address, code=None, path=WIFI_AND_PHONE), bench.application()
    wait_for_reply_paths(cables, recv, 2)
    with Stream(client, send.address, interval=0.005, size=1200) as stream:
        wait_for_traffic_on(cables, "wifi")
        kill(cables, "wifi")
        send.wait_for_log("path wifi has failed; still working: phone")
        recv.wait_for_log("path wifi has failed; still working: phone")
        wait_for_traffic_on(cables, "phone")
        assert [send.metric("path_up", path=name) for name in ("wifi", "phone")] == [0, 1]
        revive(cables, "wifi")
        send.wait_for_log("path wifi is working")
        recv.wait_for_log("path wifi is working")
        wait_for_traffic_on(cables, "wifi")
    sent = list(range(len(stream.sent_at)))
    assert numbers(client.wait_for(len(sent))) == numbers(target.received) == sent
    assert len(set(target.sources)) == send.metric("handshakes_total") == 1


def test_an_interface_that_is_missing_at_start_joins_when_it_comes(bench, cables):
    recv, _ = cables.recv(bench, echo)
    send = bench.send(recv.address, code=None, path=["interface=usb0", "interface=phone,backup"])
    send.wait_for_log("by path usb0: there is no interface 'usb0'; still trying")
    with Stream(bench.application(), send.address, interval=0.005, size=1200):
        wait_for_traffic_on(cables, "phone")
        assert send.metric("path_up", path="usb0") == 0
        cables.plug("usb0")
        send.wait_for_log("by path usb0 answers")
        wait_for_traffic_on(cables, "usb0")


def test_each_path_has_its_own_mtu(bench, cables):
    for end in (cables.near, cables.far):
        end.ip("link set phone mtu 1300")
    recv, target = cables.recv(bench)
    send = bench.send(recv.address, code=None, path=WIFI_AND_PHONE)
    send.wait_for_log("path MTU")
    limits = [send.metric("path_packet_limit_bytes", path=name) for name in ("wifi", "phone")]
    assert limits == [1500, pytest.approx(1296, abs=4)]
    client = bench.application()
    with Stream(client, send.address, interval=0.005, size=1400) as stream:
        stream.wait_at(target, 10)
        cables.set_down("wifi")
        stream.wait_at(target, 10)
    sent = list(range(len(stream.sent_at)))
    assert numbers(target.wait_for(len(sent))) == sent


@pytest.mark.parametrize("way", ["interface=usb0", "source="])
def test_the_recipe_has_the_routing_that_a_phone_needs(namespace, bench, way):
    (block,) = (each for each in re.findall(r"(?s)```sh\n(.*?)```", RECIPES) if way in each)
    block = block.replace("192.168.42.129", "10.0.2.1").replace("192.168.42.10", "10.0.2.2")
    routing, command = block.split("fectunnel send")
    with closing(Cables(namespace, "wlan0", "usb0")) as cables:
        namespace.ip("route delete default dev usb0")
        Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("1")
        recv, _ = cables.recv(bench, echo)
        send = bench.send(recv.address, code=None, path=re.findall(r"--path (\S+)", command))
        send.wait_for_log("path usb0 does not answer")
        subprocess.run(["sh", "-ec", routing], check=True)
        send.wait_for_log("path usb0 is working")
        with Stream(bench.application(), send.address, interval=0.005, size=1200):
            cables.set_down("wlan0")
            wait_for_traffic_on(cables, "usb0")
