"""Warns of what the connecting end wants, and the far end cannot do."""

import logging

from fectunnel.protocol.handshake.hello import Hello
from fectunnel.protocol.wire import Feature

log = logging.getLogger(__name__)


def check_routes(routes: tuple[str, ...], reverse_routes: tuple[str, ...], theirs: Hello) -> None:
    for name in routes:
        if name not in theirs.routes:
            log.warning("the far end has no route %r and will drop its datagrams", name)
    if reverse_routes and not theirs.reverse_routes:
        log.warning("the far end is too old for reverse routes, so nothing will come by them")
        return
    for name in reverse_routes:
        if name not in theirs.reverse_routes:
            log.warning("the far end has no reverse route %r, so nothing will come by it", name)


def check_paths(count: int, features: Feature) -> None:
    if count > 1 and Feature.PATHS not in features:
        log.warning("the far end is too old for several paths, so they are used one at a time")


def check_standby(features: Feature) -> None:
    if Feature.PATHS in features and Feature.STANDBY not in features:
        log.warning("the far end is too old for standby, so its replies take that as a backup")
