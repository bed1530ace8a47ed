"""Both daemons in one process, with a numbered stream sent through them and timed."""

import asyncio
import secrets
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from fectunnel.codes.parameters import Code
from fectunnel.config.model import Config
from fectunnel.daemons.receiver import Receiver
from fectunnel.daemons.sender import Sender
from fectunnel.net.addresses import HostPort
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.handshake.keys import KEY_SIZE
from fectunnel.protocol.settings import Settings

RATE = 300
SIZE = 600
LINK = "ge:alpha=0.007,beta=0.3,eps=0.002"
SETTINGS = Settings(deadline=0.1, code=Code(24, 12, 3))

_SEED = 1
_ANY_PORT = "127.0.0.1:0"
_IP_OVERHEAD = 28


@dataclass(frozen=True)
class Result:
    datagrams: int
    missing: int
    repaired: int
    packets_sent: int
    packets_dropped: int
    bytes_added: float
    median_delay: float
    longest_delay: float

    @property
    def link_loss(self) -> float:
        return self.packets_dropped / self.packets_sent

    @property
    def loss_left(self) -> float:
        return self.missing / self.datagrams


async def run(progress: Callable[[float, str], None], seconds: float = 10.0) -> Result:
    sent_at: dict[bytes, float] = {}
    delays: list[float] = []

    def on_arrival(batch: Received, now: float) -> None:
        arrived = [datagram for _, datagrams in batch for datagram in datagrams]
        delays.extend(now - sent_at.pop(datagram) for datagram in arrived)

    readers = Readers()
    target = UdpSocket.listen(HostPort.parse(_ANY_PORT), Counter())
    readers.add(target, on_arrival)
    sender, receiver = await _start_tunnel(HostPort(*target.local_address))
    source = UdpSocket.connect(sender.listening_on[0], Counter())
    count, started = round(seconds * RATE), monotonic()
    for number in range(count):
        await asyncio.sleep(max(started + number / RATE - monotonic(), 0))
        datagram = secrets.token_bytes(SIZE)
        sent_at[datagram] = monotonic()
        source.send([datagram])
        dropped, repaired = sender.stats.drops["injected"], receiver.stats.repaired
        progress(number / count, f"{dropped} dropped, {repaired} repaired")
    await sender.stop()
    await receiver.stop()
    readers.finish(target)
    readers.close()
    target.close()
    source.close()

    wire = sender.stats.sent.by_kind().values()
    packets = sum(kind.packets for kind in wire)
    wire_bytes = sum(kind.size for kind in wire) + packets * _IP_OVERHEAD
    return Result(
        datagrams=count,
        missing=len(sent_at),
        repaired=receiver.stats.repaired,
        packets_sent=packets,
        packets_dropped=sender.stats.drops["injected"],
        bytes_added=wire_bytes / (count * (SIZE + _IP_OVERHEAD)) - 1,
        median_delay=statistics.median(delays),
        longest_delay=max(delays),
    )


async def _start_tunnel(target: HostPort) -> tuple[Sender, Receiver]:
    key = secrets.token_bytes(KEY_SIZE)
    receiver = Receiver(Config.model_validate({"listen": _ANY_PORT, "to": target}), key)
    await receiver.start()
    settings = {
        "code": SETTINGS.code,
        "deadline": f"{SETTINGS.deadline}s",
        "loss": LINK,
        "seed": _SEED,
    }
    config = Config.model_validate({"listen": _ANY_PORT, "to": receiver.listening_on, **settings})
    sender = Sender(config, key)
    await sender.start()
    return sender, receiver
