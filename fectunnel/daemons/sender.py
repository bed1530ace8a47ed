"""`fectunnel send`: connects. Its routes have clients here, and its reverse routes targets."""

import asyncio
import logging
from collections.abc import Mapping
from time import monotonic

from fectunnel import limits
from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.daemons.entrances import Send
from fectunnel.net.addresses import HostPort
from fectunnel.net.client_link import ClientLink
from fectunnel.net.path_specs import PathSpec
from fectunnel.protocol.handshake.hello import reverse_number
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import FLOW_ID_BITS, Run
from fectunnel.units import format_duration

log = logging.getLogger(__name__)


class Sender(Daemon):
    role = "send"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        settings = config.choices.over(Settings())
        self._client = ClientLink(
            key,
            settings,
            tuple(self.routes),
            config.far_end(),
            self.stats,
            self._readers,
            self._deliver_both_ways if config.reverse_routes else self._entrances.deliver,
            config.paths,
            config.link_options,
            tuple(config.reverse_routes),
            self._entrances.entries,
        )
        self._send = self._client.initiator.send
        self._reverse_names = {reverse_number(at): name for at, name in enumerate(self._targets)}
        self._timeout_reported: float | None = None

    @property
    def is_ready(self) -> bool:
        return self._client.is_up and super().is_ready

    @property
    def listening_on(self) -> list[HostPort]:
        return [entrance.address for entrance in self._entrances.all]

    @property
    def path_labels(self) -> list[str]:
        return [path.label for path in self.config.paths or [PathSpec()]]

    async def start(self) -> None:
        await self._exits.open(self._targets, self.config)
        self._run_with(self._client)
        self._client.start()
        # Side by side, so that a route whose address is not there yet holds up no other.
        places = enumerate(self._listening.values())
        await asyncio.gather(*(self._open_entrance(*place, self._send) for place in places))
        for name, target in self._targets.items():
            log.info("reverse route %s: delivering to %s", name, target)
        entrances = ", ".join(map(str, self.listening_on))
        log.info(
            "ready: %s %s; %s",
            f"sending datagrams from {entrances} to" if entrances else "asking for datagrams from",
            self.config.describe_far_end(),
            self._client.initiator.settings,
        )

    def configure(self, config: Config) -> None:
        config.far_end()
        super().configure(config)
        self._client.set_paths(config.paths)
        self._client.initiator.configure(config.choices.over(Settings()), monotonic())

    def _route_of(self, peer: object, number: int) -> tuple[str, Send]:
        return self._reverse_names[number], self._send

    def _flow_timeouts(self) -> Mapping[object, float | None]:
        if (connection := self._client.initiator.connection) is None:
            return {}
        ours, theirs = connection.settings.flow_timeout, connection.peer.settings.flow_timeout
        # Release 0.1.0 neither takes ours nor tells its own, which is likely to be the default.
        is_shorter_there = ours and round(theirs or limits.FLOW_TIMEOUT, 3) < round(ours, 3)
        if is_shorter_there and ours != self._timeout_reported:
            self._timeout_reported = ours
            log.warning(
                "the far end %s, so it may end quiet flows sooner: give it the same --flow-timeout",
                f"has its own flow timeout of {format_duration(theirs)}"
                if theirs
                else "is too old to take the flow timeout from here",
            )
        return dict.fromkeys((None, self._client), ours or theirs)

    def _deliver_both_ways(self, runs: list[Run], now: float) -> None:
        for run in runs:
            if run[0] >> FLOW_ID_BITS in self._reverse_names:
                # With an owner, the far end's flows cannot crowd out all of our own clients'.
                self._exits.deliver(self._client, [run], now)
            else:
                self._entrances.deliver([run], now)
