"""The WireGuard recipe as the default route, with wg-quick's own rules."""

import os
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.support.endpoints import echo
from tests.support.namespaces import Namespace
from tests.support.waiting import PATIENCE

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
CLIENT = re.search(r"```ini\n(\[Interface\]\nPrivateKey.*?)```", PAGE, re.DOTALL)[1]
SERVER = """[Interface]
PrivateKey = ...
Address = 10.9.0.1/24
ListenPort = 51820
[Peer]
PublicKey = ...
AllowedIPs = 10.9.0.2/32
"""
ELSEWHERE = "203.0.113.1"  # stands for any address

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("wg-quick", "wireguard-go", "nft", "sysctl"))),
    reason="needs wireguard-tools, wireguard-go, nftables and procps",
)


def output(*command, stdin=None):
    return subprocess.check_output(command, input=stdin, text=True, timeout=PATIENCE).strip()


def wg_quick(cleanup, namespace, path, settings, own_key, peer_key):
    def run(action):
        with namespace.entered():
            subprocess.run(["wg-quick", action, path], check=True, timeout=PATIENCE)

    public = output("wg", "pubkey", stdin=peer_key)
    path.touch(0o600)
    path.write_text(settings.replace("...", own_key, 1).replace("...", public))
    run("up")
    cleanup.callback(run, "down")


def test_all_traffic_goes_through_wireguard_and_the_tunnel_around_it(namespace, bench, tmp_path):
    mark = re.search(r"^FwMark = (\d+)$", PAGE, re.MULTILINE)[1]
    assert f"--key-file key --mark {mark} --late drop\n" in PAGE
    everything = CLIENT.replace("AllowedIPs = 10.9.0.0/24", "AllowedIPs = 0.0.0.0/0")
    everything = everything.replace("[Peer]", f"FwMark = {mark}\n[Peer]")
    keys = output("wg", "genkey"), output("wg", "genkey")
    with ExitStack() as cleanup:
        server = cleanup.enter_context(closing(Namespace()))
        namespace.join(server, "wan")
        server.ip(
            "address add 192.0.2.2/24 dev wan",
            *(f"address add {address} dev lo" for address in ("198.51.100.1", ELSEWHERE)),
        )
        namespace.ip("address add 192.0.2.1/24 dev wan", "route add default via 192.0.2.2")
        # wireguard-go's control sockets are in one folder for all namespaces.
        wg_quick(cleanup, server, tmp_path / f"wgs{os.getpid()}.conf", SERVER, *keys)
        with server.entered():
            bench.recv(("127.0.0.1", 51820), listen=":7000")
            site = bench.application(echo, ELSEWHERE)
        bench.send(("198.51.100.1", 7000), listen="127.0.0.1:51821", mark=mark, code=None)
        wg_quick(cleanup, namespace, tmp_path / f"wgc{os.getpid()}.conf", everything, *keys[::-1])

        # Without the mark, a tunnel's packets go into WireGuard too.
        assert "dev wgc" in output("ip", "route", "get", "198.51.100.1")
        with socket.socket(type=socket.SOCK_DGRAM) as browser:
            browser.settimeout(PATIENCE)
            browser.sendto(b"hello", site.address)
            assert browser.recv(100) == b"hello"
        assert site.sources[0][0] == "10.9.0.2"
