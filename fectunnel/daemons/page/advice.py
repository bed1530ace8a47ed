"""Says how the tunnel is repairing and what would help, from what was lately measured."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fectunnel.daemons.page.measures import Recent
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.policy.policy import PRICE
from fectunnel.units import format_duration, format_share

_SPENT = 0.8  # of the budget: repair is bought in steps, so the last of it often stays unused
_OFTEN = 0.1  # of the slots

_WAYS = {"copies": "retransmission", "window": "window repair", "code": "a streaming code"}
_DROP = " Its queue outlasts the deadline: --late drop would keep it short."
_ADVICE = {
    "no_peer": "There is no connection: check the address, the key and the log.",
    "silent": "The far end has stopped answering on every path.",
    "idle": "Connected, and waiting for datagrams.",
    "clean": "The link is clean, so there is nothing to repair.",
    "repaired": f"Under {format_share(PRICE)} is left, so nothing needs changing.",
    "old_peer": "The far end is release 0.1.0, which knows only streaming codes: upgrade it.",
    "link_full": "The link is congested, and repair cannot mend that: send less, or add a path.",
    "outages": "Most of what is left is in outages longer than the deadline: add a path.",
    "fixed_code": "The link loses more than code {code} repairs: leave out --code.",
    "budget": "The budget of {overhead} is spent: give --overhead more than that.",
    "resend_off": "There is time for retransmission, but it is off: leave out --resend.",
    "round_trip": "A round trip of {round_trip} leaves too little time to retransmit within "
    "{deadline}: raise --deadline.",
    "heavy_loss": "Some repair does not get through in time: raise --deadline, or add a path.",
    "ask_far_end": "The far end chooses that repair, so its status page tells what would help.",
}


class Advice(NamedTuple):
    kind: str
    text: str


def advise(connections: Sequence[Connection], recent: Recent, now: float) -> Advice:
    """With several peers, the figures are of them all, and the settings those of a usual one."""
    working = [c for c in connections if any(p.is_working(now) for p in c.paths.values())]
    counts = recent.counts
    if not (working and (counts["slots"] or counts["in"])):
        kind = "idle" if working else "silent" if connections else "no_peer"
        return Advice(kind, _ADVICE[kind])
    method = Counter(each.protection.method for each in working).most_common(1)[0][0]
    connection = next(each for each in working if each.protection.method == method)
    if _tells_of_outgoing(connection, recent):
        ways = " and ".join(_WAYS[way] for way in method.split("+") if way in _WAYS)
        opening = f"Repairing by {ways}" if ways else "Sending no repair just now"
        direction, kind = "out", _judge_outgoing(connection, recent)
    else:
        opening, direction, kind = "Coming in", "in", _judge_incoming(connection, recent)
    settings = connection.settings if direction == "out" else connection.peer.settings
    text = _ADVICE[kind].format(
        code=settings.code,
        overhead=_roughly(connection.overhead),
        deadline=format_duration(settings.deadline),
        round_trip=format_duration(round(connection.path.model.round_trip, 3)),
    )
    if direction == "out" and _should_drop(connection, recent):
        text += _DROP
    before, after = recent.share(direction, "loss_before"), recent.share(direction, "loss_after")
    figures = f"{_roughly(before or 0)} lost on the link"
    figures += "" if after is None else f", {_roughly(after)} after repair"
    return Advice(kind, text if kind == "clean" else f"{opening}: {figures}. {text}")


def _tells_of_outgoing(connection: Connection, recent: Recent) -> bool:
    """The direction that loses more, or else the one that has any trouble, or else the busier."""
    counts = recent.counts
    if not counts["slots"]:
        return False
    is_troubled = bool(counts["lost"]) or _judge_outgoing(connection, recent) == "link_full"
    incoming = counts["given_up_in"], bool(counts["missed_in"]), counts["in"]
    return (counts["given_up"], is_troubled, counts["out"]) >= incoming


def _should_drop(connection: Connection, recent: Recent) -> bool:
    is_queued = recent.counts["slots_queued_late"] > _OFTEN * recent.counts["slots"]
    return is_queued and connection.settings.late == "deliver"


def _roughly(share: float) -> str:
    return format_share(float(f"{share:.2g}"))


def _judge_outgoing(connection: Connection, recent: Recent) -> str:
    counts, settings = recent.counts, connection.settings
    left = recent.share("out", "loss_after")
    is_hurt = left is None or left >= PRICE
    if (
        _should_drop(connection, recent)
        or 2 * counts["slots_while_full"] > counts["slots"]
        or (is_hurt and 2 * counts["lost_while_full"] > counts["lost"])
    ):
        return "link_full"
    if left is None or not connection.features:
        return "old_peer"
    if not is_hurt:
        return "repaired" if counts["lost"] else "clean"
    if 2 * counts["lost_in_outages"] / counts["slots"] > left:
        return "outages"
    if settings.code:
        return "fixed_code"
    if (recent.share("out", "bytes_added") or 0) >= _SPENT * connection.overhead:
        return "budget"
    if not _has_time_to_resend(connection, settings.deadline):
        return "round_trip"
    return "heavy_loss" if settings.resends else "resend_off"


def _judge_incoming(connection: Connection, recent: Recent) -> str:
    """Only the sender knows how long a gap lasted, and what it had left to spend."""
    if not connection.features:
        return "old_peer"
    if (recent.share("in", "loss_after") or 0) < PRICE:
        return "repaired" if recent.counts["missed_in"] else "clean"
    return "ask_far_end"


def _has_time_to_resend(connection: Connection, deadline: float) -> bool:
    """Twice, since a first copy may meet the outage that took its datagram."""
    return 2 * connection.path.model.round_trip < deadline
