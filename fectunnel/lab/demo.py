"""Three tunnels side by side in one process, each with its daemons and an emulated link."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from fectunnel.channels.timeline import Timeline
from fectunnel.codes.parameters import Code
from fectunnel.config.model import Config
from fectunnel.daemons.receiver import Receiver
from fectunnel.daemons.sender import Sender
from fectunnel.lab.emulator.relay import Emulator, Setup
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.net.addresses import HostPort
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.handshake.keys import KEY_SIZE
from fectunnel.protocol.settings import Settings

RATE = 300
SIZE = 600

_SEED = 2
_ANY_PORT = "127.0.0.1:0"
_CONNECTING_TIME = 0.6  # with the link still clean
_LONGEST_WAIT = 10.0  # to connect, on a busy machine


class Scene(NamedTuple):
    name: str
    story: str
    link: Link
    code: Code | None = None  # None leaves every setting at its default


SCENES = (
    Scene(
        "near",
        "40 ms round trip, outages of both ways at once; the defaults",
        Link(round_trip=0.04, outages=parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms")),
    ),
    Scene(
        "far",
        "160 ms round trip, too long to resend, 5% lost each way; the defaults",
        Link(parse_loss("iid:5%"), 0.16, parse_loss("iid:5%")),
    ),
    Scene(
        "bursts",
        "160 ms round trip, 12 packets lost in a row or 3 apart; --code 24,12,3",
        Link(parse_loss("worst:W=100,B=12,N=3,shape=mixed"), 0.16),
        Code(24, 12, 3),
    ),
)


@dataclass(frozen=True)
class Result:
    scene: Scene
    datagrams: int
    missing: int
    link_loss: float  # of the packets on the way out
    bytes_added: float  # in both directions
    longest_delay: float  # beyond the link's own
    method: str  # the way of repair that was most in use

    @property
    def loss_left(self) -> float:
        return self.missing / self.datagrams


async def run(progress: Callable[[float], None], seconds: float = 9.0) -> list[Result]:
    async with AsyncExitStack() as cleanup:
        tunnels = [_Tunnel(scene) for scene in SCENES]
        for tunnel in tunnels:
            await tunnel.start(cleanup)
        await _connected(tunnels)
        count, started = round(seconds * RATE), monotonic()
        for number in range(count):
            await asyncio.sleep(max(started + number / RATE - monotonic(), 0))
            for tunnel in tunnels:
                tunnel.send()
            progress(number / count)
        await asyncio.sleep(Settings().deadline + max(scene.link.round_trip for scene in SCENES))
    return [tunnel.result() for tunnel in tunnels]


class _Tunnel:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._sent_at: dict[bytes, float] = {}
        self._longest_delay = 0.0
        self._methods: Counter[str] = Counter()

    async def start(self, cleanup: AsyncExitStack) -> None:
        readers, key, link = Readers(), secrets.token_bytes(KEY_SIZE), self._scene.link
        cleanup.callback(readers.close)
        target = UdpSocket.listen(HostPort.parse(_ANY_PORT), Counter())
        readers.add(target, self._on_arrival)
        cleanup.callback(target.close)
        cleanup.callback(readers.finish, target)

        receiver = Receiver(_config(HostPort(*target.local_address)), key)
        await receiver.start()
        cleanup.push_async_callback(receiver.stop)

        far_end = receiver.listening_on
        timeline = Timeline(link.outages, clean_for=_CONNECTING_TIME, seed=_SEED)
        ways = link.forward, link.reverse
        setup = Setup(HostPort.parse(_ANY_PORT), far_end, *ways, _SEED, timeline=timeline)
        self._emulator = Emulator(setup, far_end)
        cleanup.callback(self._emulator.close)

        self.sender = Sender(_config(self._emulator.listening_on, self._scene.code), key)
        await self.sender.start()
        cleanup.push_async_callback(self.sender.stop)
        self._source = UdpSocket.connect(self.sender.listening_on[0], Counter())
        cleanup.callback(self._source.close)

    def send(self) -> None:
        datagram = secrets.token_bytes(SIZE)
        self._sent_at[datagram] = monotonic()
        self._source.send([datagram])
        methods = [each.protection.method for each in self.sender.connections()]
        self._methods[methods[0] if methods else "none"] += 1

    def result(self) -> Result:
        datagrams = self._methods.total()
        out, back = (link.counts for link in self._emulator.links.values())
        on_link = sum(way.taken_bytes + way.taken * IP_OVERHEAD for way in (out, back))
        return Result(
            self._scene,
            datagrams,
            missing=len(self._sent_at),
            link_loss=(out.drops["loss"] + out.drops["outage"]) / out.taken,
            bytes_added=on_link / (datagrams * (SIZE + IP_OVERHEAD)) - 1,
            longest_delay=self._longest_delay - self._scene.link.forward.delay,
            method=self._methods.most_common(1)[0][0],
        )

    def _on_arrival(self, batch: Received, now: float) -> None:
        for _, datagrams in batch:
            for datagram in datagrams:
                self._longest_delay = max(self._longest_delay, now - self._sent_at.pop(datagram))


def _config(to: HostPort, code: Code | None = None) -> Config:
    return Config.model_validate({"listen": _ANY_PORT, "to": to} | ({"code": code} if code else {}))


async def _connected(tunnels: list[_Tunnel]) -> None:
    await asyncio.sleep(_CONNECTING_TIME)
    give_up_at = monotonic() + _LONGEST_WAIT
    while not all(tunnel.sender.is_ready for tunnel in tunnels):
        if monotonic() > give_up_at:
            raise ValueError("the daemons could not connect: is UDP on loopback blocked?")
        await asyncio.sleep(_CONNECTING_TIME / 10)
