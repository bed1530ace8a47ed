"""A sender's and a receiver's network namespace, joined by several cables."""

import subprocess
from pathlib import Path

from tests.support.endpoints import LOOPBACK
from tests.support.namespaces import Namespace

FAR_HOST = "10.9.0.1"


class Cables:
    """As on a laptop with two uplinks, each cable has a default route, and the first is best."""

    def __init__(self, near, *names):
        self.near, self.far = near, Namespace()
        self.far.ip(f"address add {FAR_HOST}/32 dev lo")
        with near.entered():
            Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("2")
        self._subnets = {}
        for name in names:
            self.plug(name)

    def plug(self, name):
        subnet = self._subnets.setdefault(name, len(self._subnets) + 1)
        self.near.join(self.far, name)
        self.far.ip(f"address add 10.0.{subnet}.1/24 dev {name}")
        self.lease(name)

    def unplug(self, name):
        self.near.ip(f"link delete {name}")

    def lease(self, name, host=2):
        self.near.ip(f"address add 10.0.{self._subnets[name]}.{host}/24 dev {name}")
        self._route(name)

    def end_lease(self, name):
        self.near.ip(f"address flush dev {name}")

    def set_down(self, name):
        self.near.ip(f"link set {name} down")

    def set_up(self, name):
        self.near.ip(f"link set {name} up")
        self._route(name)

    def silence(self, name):
        """Each end drops what arrives, so neither kernel tells a sender anything."""
        chain = f'chain c {{ type filter hook input priority 0; iifname "{name}" drop; }}'
        self._nft(f"table inet {name} {{ {chain}; }}")

    def end_silence(self, name):
        self._nft(f"delete table inet {name}")

    def bytes_on(self, name):
        """Return the bytes sent by `near` and those received, as its kernel counts them."""
        with self.near.entered():
            rows = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
        counts = next(row.split()[1:] for row in rows if row.split()[0] == f"{name}:")
        return int(counts[8]), int(counts[0])

    def recv(self, bench, reply=None, **flags):
        """Return `recv` and its target."""
        with self.far.entered():
            target = bench.application(reply, LOOPBACK)
            return bench.recv(target.address, listen=(FAR_HOST, 0), **flags), target

    def close(self):
        self.far.close()

    def _route(self, name):
        subnet = self._subnets[name]
        self.near.ip(f"route add default via 10.0.{subnet}.1 dev {name} metric {subnet}")

    def _nft(self, rules):
        for end in (self.near, self.far):
            with end.entered():
                subprocess.run(["nft", rules], check=True)


# How a path dies, and how it returns
OUTAGES = {
    "link down": (Cables.set_down, Cables.set_up),
    "silent drop": (Cables.silence, Cables.end_silence),
    "new address": (Cables.end_lease, lambda cables, name: cables.lease(name, host=3)),
    "made again": (Cables.unplug, Cables.plug),
}
