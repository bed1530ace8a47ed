"""Runs a daemon as a process: signals, metrics and status lines."""

import asyncio
import contextlib
import gc
import logging
import signal
from collections.abc import Callable

from fectunnel.config.model import RELOADABLE
from fectunnel.config.sources import Loaded
from fectunnel.daemons.daemon import Daemon
from fectunnel.daemons.status import Status

log = logging.getLogger(__name__)


async def serve(daemon: Daemon, load: Callable[[], Loaded]) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP takes the settings from `load` again."""
    stopping = stop_signal()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, daemon, load)
    async with contextlib.AsyncExitStack() as cleanup:
        if daemon.config.metrics is not None:
            # Imported here, so that daemons without metrics start sooner.
            from fectunnel.daemons.metrics import DaemonCollector
            from fectunnel.daemons.metrics_server import MetricsServer
            from fectunnel.daemons.page.site import Site

            site = cleanup.enter_context(contextlib.closing(Site(daemon)))
            server = MetricsServer(DaemonCollector(daemon), lambda: daemon.is_ready, site.pages)
            where = await server.start(daemon.config.metrics)
            log.info("metrics on http://%s/metrics and a status page on http://%s/", where, where)
            cleanup.callback(server.close)
        cleanup.callback(Status(daemon).close)
        cleanup.push_async_callback(daemon.stop)
        starting = asyncio.create_task(daemon.start())
        cleanup.callback(starting.cancel)
        await asyncio.wait([starting, stopping], return_when=asyncio.FIRST_COMPLETED)
        if starting.done():
            starting.result()
        gc.freeze()  # what start-up made lives for ever: keep it out of every later collection
        await stopping
    log.info("stopped")


def _reload(daemon: Daemon, load: Callable[[], Loaded]) -> None:
    try:
        config, key = load()
    except ValueError as error:
        log.error("not reloaded, so nothing changes: %s", error)
        return
    changed = [name for name, value in config if value != getattr(daemon.config, name)]
    applied = [name for name in changed if name in RELOADABLE]
    fixed = [name for name in changed if name not in RELOADABLE]
    if key != daemon.key:
        fixed.append("key")
    if fixed:
        log.warning("a new %s needs a restart", " or ".join(fixed))
    try:
        daemon.configure(daemon.config.model_copy(update={n: getattr(config, n) for n in applied}))
    except ValueError as error:
        log.error("not reloaded, so nothing changes: %s", error)
        return
    log.info("reloaded: %s changed", ", ".join(applied) or "nothing")


def stop_signal() -> asyncio.Future[None]:
    """Return a future that SIGTERM or SIGINT completes."""
    loop = asyncio.get_running_loop()
    stopping: asyncio.Future[None] = loop.create_future()

    def stop() -> None:
        if not stopping.done():
            stopping.set_result(None)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    return stopping
