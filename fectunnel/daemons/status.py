"""Turns a daemon's counters into log lines: a periodic summary, and hints about drops."""

import logging
from collections import Counter
from math import inf
from time import monotonic

from fectunnel.daemons.daemon import Daemon
from fectunnel.net.timers import Timer
from fectunnel.units import format_share

log = logging.getLogger(__name__)

_CHECK_INTERVAL = 0.5
_HINT_INTERVAL = 60.0

_HINTS = {
    "malformed": "they are not fectunnel packets: a stranger's traffic on this port?",
    "unknown_session": "they belong to no connection: a stranger, or a peer from before a restart?",
    "bad_handshake": "handshakes fail authentication: is the other end using the wrong key?",
    "bad_authentication": "they fail authentication: forged, or damaged on the way",
    "other_version": "the other end speaks another protocol version: upgrade the older end",
    "protocol_violation": "a peer has the key but breaks the protocol",
    "handshake_rate": "handshakes come faster than they are answered",
    "peer_limit": "there are too many senders: raise --max-peers",
    "flow_limit": "there are too many flows: raise --max-flows or the limit on open files",
    "unknown_route": "a sender uses a route that is not configured here",
    "no_target": "the target cannot be reached, for the cause logged before",
    "no_peer": "there is no connection to the far end",
    "kernel": "the kernel's receive buffer overflowed: too much load, or raise net.core.rmem_max",
    "stale": "they waited too long: this process was paused, or has more load than it can carry",
    "overload": "this process has more load than it can carry, so the heaviest senders lose some",
    "unreachable": "the port that they go to is closed, or there is no route",
    "too_big": "they are larger than the way out allows",
    "send_error": "the system refuses to send them: a firewall rule?",
    "send_buffer_full": "the local network interface cannot keep up",
}


class Status:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._hinted_drops: Counter[str] = Counter()
        self._hinted_at: dict[str, float] = {}
        self._summed_up: Counter[str] = Counter()
        self._summed_up_at = monotonic()
        self._timer = Timer(self._check)
        self._check(self._summed_up_at)

    def close(self) -> None:
        self._timer.cancel()
        self._sum_up()

    def _check(self, now: float) -> None:
        self._timer.wake_by(now + _CHECK_INTERVAL, now)
        self._daemon.count_drops()
        for reason, count in (self._daemon.stats.drops - self._hinted_drops).items():
            if reason in _HINTS and now - self._hinted_at.get(reason, -inf) > _HINT_INTERVAL:
                self._hinted_at[reason] = now
                self._hinted_drops[reason] += count
                extra = _with_fields(reason=reason, count=count)
                log.warning("dropped %d (%s): %s", count, reason, _HINTS[reason], extra=extra)
        if now - self._summed_up_at >= self._daemon.config.status_interval:
            self._summed_up_at = now
            self._sum_up()

    def _sum_up(self) -> None:
        stats = self._daemon.stats
        totals = Counter(
            slots_lost=stats.slots_lost,
            slots_received=stats.received.data.packets + stats.received.parity.packets,
            delivered=stats.delivered,
            repaired=stats.repaired,
            lost=stats.lost,
            sent=stats.taken,
            application_bytes=stats.application_bytes,
            repair_bytes=stats.repair_bytes,
            copies_sent=stats.copies,
            copies_received=stats.copies_received,
            copies_needless=stats.needless_copies,
        )
        new, self._summed_up = totals - self._summed_up, totals
        parts = []
        if expected := new["delivered"] + new["lost"]:
            before, after = (new["repaired"] + new["lost"]) / expected, new["lost"] / expected
            parts.append(
                f"in: loss {format_share(before)} before repair, {format_share(after)} after "
                f"({new['delivered']} delivered, {new['repaired']} repaired, {new['lost']} lost)"
            )
        elif new["slots_lost"]:  # they are counted only once reordering cannot explain them
            parts.append(f"in: {new['slots_lost']} packets lost on the link")
        if parts and (copies := new["copies_received"]):
            parts[-1] += f", {copies} retransmissions ({new['copies_needless']} needless)"
        methods = Counter(each.protection.method for each in self._daemon.connections())
        if new["application_bytes"]:
            added = format_share(new["repair_bytes"] / new["application_bytes"])
            parts.append(f"out: {new['sent']} datagrams, {added} repair bytes")
            parts[-1] += f" ({new['copies_sent']} retransmissions)"
            if methods:  # there is no connection left at exit
                parts[-1] += f", now repairing by {methods.most_common(1)[0][0]}"
        if parts:
            log.info("; ".join(parts), extra=_with_fields(**{name: new[name] for name in totals}))


def _with_fields(**fields: object) -> dict[str, object]:
    return {"fields": fields, "paced": True}
