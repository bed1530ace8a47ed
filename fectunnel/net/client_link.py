"""The connecting end of the link: an initiator on one or more paths."""

from collections.abc import Callable, Sequence
from time import monotonic

from fectunnel import limits
from fectunnel._native import FlowEntry
from fectunnel.net.addresses import HostPort
from fectunnel.net.client_path import FIRST_PATIENCE, ClientPath
from fectunnel.net.link import Link
from fectunnel.net.path_specs import PathSpec
from fectunnel.net.socket_options import SocketOptions
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Timer
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.host import Host, Outlet
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import KIND_MASK, SLOT, WORD, Datagrams, Run

_WATCH_INTERVAL = 0.25
_GRACE = 1.0  # seconds for which a removed path keeps its socket, while another takes over


class ClientLink(Link):
    def __init__(
        self,
        key: bytes,
        settings: Settings,
        routes: tuple[str, ...],
        far_end: HostPort | None,
        stats: Stats,
        readers: Readers,
        deliver: Callable[[list[Run], float], None],
        paths: Sequence[PathSpec] = (),
        options: SocketOptions | None = None,
        reverse_routes: tuple[str, ...] = (),
        flows: dict[int, FlowEntry] | None = None,
    ) -> None:
        """`far_end` is for the paths that have none of their own. No paths means one plain one."""
        super().__init__(stats, readers)
        self.paths: dict[int, ClientPath] = {}
        self._options = options or SocketOptions()
        self._far_end = far_end
        self._last_number = -1
        self._removed_at: dict[int, float] = {}  # oldest first
        self._timer = Timer(self._on_timer)
        self.flows = {} if flows is None else flows
        host = Host(self._transmit, deliver, self._timer.wake_by, self.flows, self._socket_for)
        self.initiator = Initiator(
            key, settings, host, stats, monotonic(), routes, reverse_routes=reverse_routes
        )
        self._watch_timer = Timer(self._watch)
        self.set_paths(paths)

    def start(self) -> None:
        self._watch(monotonic())

    @property
    def is_up(self) -> bool:
        silent_for = monotonic() - self.initiator.silent_since
        return self.initiator.connection is not None and silent_for < FIRST_PATIENCE

    def sockets(self) -> list[UdpSocket]:
        return [each for path in self.paths.values() for each in (path.socket, path.scout) if each]

    def connections(self) -> list[Connection]:
        return [self.initiator.connection] if self.initiator.connection else []

    def set_paths(self, specs: Sequence[PathSpec]) -> None:
        """Paths that have not changed go on undisturbed."""
        specs, now = specs or [PathSpec()], monotonic()
        for number, path in list(self.paths.items()):
            if path.spec not in specs and number not in self._removed_at:
                self._removed_at[number] = now
                path.retire(now)
        for label in self.stats.paths.keys() - {spec.label for spec in specs}:
            del self.stats.paths[label]
        kept = [path.spec for number, path in self.paths.items() if number not in self._removed_at]
        for spec in (spec for spec in specs if spec not in kept):
            if (far_end := spec.to or self._far_end) is None:
                raise ValueError(f"path {spec.name} has no address to go to")
            number = self._free_number()
            self.paths[number] = ClientPath(
                number,
                spec,
                far_end,
                self.initiator,
                self.stats.drops,
                self._readers,
                self._options,
            )

    def close(self) -> None:
        self.initiator.close(monotonic())
        self._timer.cancel()
        self._watch_timer.cancel()
        for path in self.paths.values():
            path.close()

    def _free_number(self) -> int:
        """Numbers go round, so that the far end does not take a new path for an old one."""
        if len(self.paths) == limits.MAX_PATHS:
            self._close_removed(next(iter(self._removed_at)))
        while True:
            self._last_number = (self._last_number + 1) % limits.MAX_PATHS
            if self._last_number not in self.paths:
                return self._last_number

    def _close_removed(self, number: int) -> None:
        del self._removed_at[number]
        self.paths.pop(number).close()

    def _transmit(self, packets: Datagrams, token: bytes, now: float) -> None:
        if self._channel is not None:
            packets = self._survivors(self._channel, packets, now)
        if (path := self.paths.get(token[0])) and path.socket:
            path.socket.send(packets)
            if path.scout:
                path.scout.send(_without_data(packets))
        else:
            self.stats.drops["unreachable"] += len(packets)

    def _socket_for(self, token: bytes) -> Outlet | None:
        path = self.paths.get(token[0])
        if self._channel is None and path and (socket := path.only_socket):
            return socket.endpoint, None
        return None

    def _on_timer(self, now: float) -> None:
        if self.initiator.connection:
            now = self._caught_up(self.initiator.connection, now)
        self.initiator.handle_timer(now)

    def _watch(self, now: float) -> None:
        self._watch_timer.wake_by(now + _WATCH_INTERVAL, now)
        for number, path in list(self.paths.items()):
            if number not in self._removed_at:
                path.watch(now)
            elif now - self._removed_at[number] > _GRACE:
                self._close_removed(number)


def _without_data(packets: Datagrams) -> list[bytes]:
    """Handshakes and probes find out whether an address works. Data would double the load."""
    return [each for each in packets if WORD.unpack_from(each)[0] & KIND_MASK != SLOT]
