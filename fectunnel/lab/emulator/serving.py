"""Runs the emulator as a process: start-up, metrics and stopping."""

import contextlib
import gc
import logging

from fectunnel.daemons import service
from fectunnel.lab.emulator.relay import Emulator, Setup
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.resolver import Resolver

log = logging.getLogger(__name__)

_LOOK_UP_TIMEOUT = 10.0


async def serve(setup: Setup) -> None:
    """Run until SIGTERM or SIGINT."""
    stopping = service.stop_signal()
    emulator = Emulator(setup, await _look_up(setup.to))
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(emulator.close)
        if setup.metrics is not None:
            # Imported here, so that a relay without metrics starts sooner.
            from fectunnel.daemons.metrics_server import MetricsServer
            from fectunnel.lab.emulator.metrics import EmulatorCollector

            server = MetricsServer(EmulatorCollector(emulator), lambda: True)
            log.info("metrics on http://%s/metrics", await server.start(setup.metrics))
            cleanup.callback(server.close)
        gc.freeze()  # what start-up made lives for ever: keep it out of every later collection
        log.info(
            "ready: relaying datagrams from %s to %s; forward: %s; reverse: %s; %sseed %d",
            emulator.listening_on,
            setup.to,
            setup.forward,
            setup.reverse,
            f"both ways: {both_ways}; " if (both_ways := str(setup.timeline)) else "",
            setup.seed,
        )
        await stopping
    log.info("stopped; %s", emulator.summary())


async def _look_up(name: HostPort) -> SocketAddress:
    with contextlib.closing(Resolver(name, lambda: None)) as resolver:
        await resolver.wait(_LOOK_UP_TIMEOUT)
        if not resolver.addresses:
            raise ValueError(f"cannot find the address of {name.host}")
        return resolver.addresses[0]
