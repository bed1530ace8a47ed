"""A plan as text or JSON."""

from typing import Any

from fectunnel import limits
from fectunnel.lab.planning.search import Advice, Plan, overhead_for
from fectunnel.lab.planning.trials import Outcome
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration, format_share

_SEND = "fectunnel send --listen 127.0.0.1:5000 --to HOST:7000 --key-file key"


def as_dict(plan: Plan) -> dict[str, Any]:
    advice = plan.advice
    return {
        "loss": str(plan.work.model),
        "deadline_seconds": plan.work.deadline,
        "rate": plan.work.rate,
        "size": plan.work.size,
        "target_loss": plan.target,
        "rows": [_setting(row) for row in plan.rows],
        "advice": advice
        and {
            "deadline_seconds": advice.deadline,
            "confirmed": None if plan.target is None else advice.outcome.interval[1] <= plan.target,
            "command": _command(plan, advice, is_fixed=False),
            "fixed_command": _command(plan, advice, is_fixed=True),
            **_setting(advice.outcome),
        },
    }


def as_text(plan: Plan) -> str:
    work = plan.work
    title = (
        f"{work.size}-byte datagrams at {work.rate:g}pps, "
        f"deadline {format_duration(work.deadline)}, on {work.model}"
    )
    table = [f"{'bytes added':>11}  {'--overhead':>10}  {'--code':<11} loss left (95% interval)"]
    table += [
        f"{row.added:>11.0%}  {overhead_for(row):>10.0%}  {row.code or '-'!s:<11} {_loss(row)}"
        for row in plan.rows
    ]
    parts = [title, "\n".join(table), _verdict(plan)]
    if plan.advice:
        parts.append(_offer(plan, plan.advice))
    return "\n\n".join(filter(None, parts))


def _verdict(plan: Plan) -> str:
    if plan.target is None:
        return ""
    target, advice = format_share(plan.target), plan.advice
    none = (
        f"No setting with an overhead of up to {limits.MAX_OVERHEAD:.0%} leaves {target} "
        f"within {format_duration(plan.work.deadline)}"
    )
    if advice is None:
        return f"{none}, and no deadline up to {format_duration(limits.MAX_DEADLINE)} would do."
    setting = f"--code {advice.outcome.code}" if advice.outcome.code else "--overhead 0%"
    if advice.deadline == plan.work.deadline:
        text = f"The cheapest setting found that leaves at most {target} is {setting}."
    else:
        text = f"{none}. A deadline of {format_duration(advice.deadline)} would do, with {setting}."
    if advice.outcome.interval[1] > plan.target:
        text += "\nThat is not confirmed: the interval reaches above the target."
    return text


def _offer(plan: Plan, advice: Advice) -> str:
    outcome, adaptive = advice.outcome, _command(plan, advice, is_fixed=False)
    if outcome.code is None:
        return f"Without repair:\n  {adaptive}"
    return (
        "To let the tunnel follow the link within that budget (it may spend less and leave more):\n"
        f"  {adaptive}\n"
        f"To fix the code, which adds {outcome.added:.0%} and leaves {_loss(outcome)}:\n"
        f"  {_command(plan, advice, is_fixed=True)}"
    )


def _command(plan: Plan, advice: Advice, is_fixed: bool) -> str:
    code, mtu = advice.outcome.code, plan.work.mtu
    words = [_SEND, "--deadline", format_duration(advice.deadline)]
    words += [
        f"--code {code}" if is_fixed and code else f"--overhead {overhead_for(advice.outcome):.0%}"
    ]
    words += [f"--mtu {mtu}"] if mtu != Settings().mtu else []
    return " ".join(words)


def _loss(outcome: Outcome) -> str:
    low, high = (format_share(float(f"{bound:.2g}")) for bound in outcome.interval)
    if not outcome.lost:
        return f"under {high}"
    return f"{format_share(float(f'{outcome.loss:.2g}'))} ({low} to {high})"


def _setting(outcome: Outcome) -> dict[str, Any]:
    code = str(outcome.code) if outcome.code else None
    return {
        "code": code,
        "overhead": overhead_for(outcome),
        "bytes_added": outcome.added,
        "repair_bytes": outcome.repair,
        "datagrams": outcome.datagrams,
        "lost": outcome.lost,
        "loss_left": outcome.loss,
        "interval": list(outcome.interval),
    }
