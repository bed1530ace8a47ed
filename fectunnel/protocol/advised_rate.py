"""One advised rate for an end, however many peers it has."""

from collections.abc import Iterable

from fectunnel.protocol.connection import Connection
from fectunnel.protocol.encoder_rate import STARTING_RATE
from fectunnel.protocol.least_delay import STEADY_SECONDS


def advised_rate(connections: Iterable[Connection], now: float) -> int:
    """Return the bits a second that the application can send to each, and still be in time."""
    peers = [each for each in connections if not each.closed]
    rates = (each.encoder_rate.take(now) for each in peers_in_use(peers, now) or peers)
    return round(8 * min(rates, default=STARTING_RATE))


def peers_in_use(connections: Iterable[Connection], now: float) -> list[Connection]:
    """A peer that is sent nothing, or has vanished, must not hold back the others."""
    return [each for each in connections if not each.closed and _is_in_use(each, now)]


def _is_in_use(connection: Connection, now: float) -> bool:
    sent_at, longest = connection.sent_at, connection.settings.deadline + STEADY_SECONDS
    is_sent_to = sent_at is not None and now - sent_at < longest
    return is_sent_to and not connection.has_failed(now)
