"""A plan and the verdict on it, as text or JSON."""

from typing import Any

from fectunnel import limits
from fectunnel.lab import trials
from fectunnel.lab.planning.advice import Verdict, is_worse_than_bare
from fectunnel.lab.planning.search import Plan, overhead_for
from fectunnel.lab.planning.trials import Outcome
from fectunnel.lab.tables import aligned
from fectunnel.lab.trials import report
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration, format_share

_SEND = "fectunnel send --listen 127.0.0.1:5000 --to HOST:7000 --key-file key"


def as_dict(plan: Plan, verdict: Verdict) -> dict[str, Any]:
    advised, link = verdict.advised, verdict.tried[0].link
    return {
        "loss": str(link.loss),
        "link": str(link),
        "deadline_seconds": plan.work.deadline,
        "rate": plan.work.rate,
        "size": plan.work.size,
        "target_loss": plan.target,
        "rows": [_setting(row, overhead_for(row)) for row in plan.rows],
        "trials": [report.as_dict(each) for each in verdict.tried],
        "advice": advised and _advice(advised, verdict.fixed or advised, plan.target),
    }


def as_text(plan: Plan, verdict: Verdict) -> str:
    work, first = plan.work, verdict.tried[0]
    title = (
        f"{work.size}-byte datagrams at {work.rate:g}pps, "
        f"deadline {format_duration(work.deadline)}, on {first.link}"
    )
    tunnels = [["flags", "bytes added", "loss left (95% interval)", "repair by"]]
    tunnels += [
        [
            " ".join(_flags(each.settings)) or "(the defaults)",
            f"{each.added_share:.0%}",
            _loss(_as_row(each)),
            "worse than no tunnel" if is_worse_than_bare(each) else report.methods_used(each),
        ]
        for each in verdict.tried
    ]
    codes = [["--code", "bytes added", "loss left (95% interval)", "repair bytes"]]
    codes += [
        [str(row.code or "-"), f"{row.added:.0%}", _loss(row), f"{row.repair:.0%}"]
        for row in plan.rows
    ]
    parts = (
        title,
        f"The whole tunnel, tried for {_length(first)}:\n{aligned(tunnels)}\n"
        + report.baseline(first).capitalize(),
        f"Fixed codes, on the link's loss alone:\n{aligned(codes)}",
        _conclusion(plan, verdict) + _offer(verdict),
    )
    return "\n\n".join(parts)


def _length(outcome: trials.Outcome) -> str:
    length, whole = format_duration(outcome.duration), outcome.link.length
    is_part = whole > outcome.duration * 1.01
    return f"{length} of the recording's {format_duration(whole)}" if is_part else length


def _conclusion(plan: Plan, verdict: Verdict) -> str:
    advised, first, target = verdict.advised, verdict.tried[0], plan.target
    if advised is None and (target is None or first.bare_loss <= target):
        return "Use no tunnel: the link does better without one."
    if target is None:
        is_first = advised is first
        return "Use the defaults." if is_first else "The defaults are worse than no tunnel here."
    none = (
        f"No setting tried leaves {format_share(target)} "
        f"within {format_duration(plan.work.deadline)}"
    )
    if advised is None:
        return f"{none}, and no deadline up to {format_duration(limits.MAX_DEADLINE)} was found to."
    if advised is first:
        text = f"The defaults leave at most {format_share(target)}."
    elif advised.settings.deadline == plan.work.deadline:
        flags = " ".join(_flags(advised.settings))
        text = f"The defaults will not do, but {flags} leaves at most {format_share(target)}."
    else:
        text = f"{none}. A deadline of {format_duration(advised.settings.deadline)} would do."
    if advised.interval[1] > target:
        text += " That is not confirmed: the interval reaches above the target."
    return text


def _offer(verdict: Verdict) -> str:
    advised, fixed = verdict.advised, verdict.fixed
    text = f"\n  {_command(advised.settings)}" if advised else ""
    if fixed and fixed is not advised:
        text += f"\nOr, to fix the code:\n  {_command(fixed.settings)}"
    return text


def _flags(settings: Settings) -> list[str]:
    """Those that differ from the defaults."""
    usual = Settings()
    flags = (
        settings.deadline != usual.deadline and f"--deadline {format_duration(settings.deadline)}",
        settings.overhead != usual.overhead and f"--overhead {settings.overhead:.0%}",
        settings.code and f"--code {settings.code}",
        settings.mtu != usual.mtu and f"--mtu {settings.mtu}",
    )
    return [flag for flag in flags if flag]


def _command(settings: Settings) -> str:
    return " ".join([_SEND, *_flags(settings)])


def _loss(outcome: Outcome) -> str:
    low, high = (format_share(float(f"{bound:.2g}")) for bound in outcome.interval)
    if not outcome.lost:
        return f"under {high}"
    return f"{format_share(float(f'{outcome.loss:.2g}'))} ({low} to {high})"


def _as_row(trial: trials.Outcome) -> Outcome:
    shares = trial.added_share, trial.repair_share
    return Outcome(trial.settings.code, *shares, trial.datagrams, trial.missing, trial.interval)


def _advice(advised: trials.Outcome, fixed: trials.Outcome, target: float | None) -> dict[str, Any]:
    settings, row = advised.settings, _as_row(advised)
    return {
        "deadline_seconds": settings.deadline,
        "confirmed": None if target is None else advised.interval[1] <= target,
        "command": _command(settings),
        "fixed_command": _command(fixed.settings),
        **_setting(row, overhead_for(row) if settings.code else advised.overhead),
    }


def _setting(outcome: Outcome, overhead: float) -> dict[str, Any]:
    return {
        "code": str(outcome.code) if outcome.code else None,
        "overhead": overhead,
        "bytes_added": outcome.added,
        "repair_bytes": outcome.repair,
        "datagrams": outcome.datagrams,
        "lost": outcome.lost,
        "loss_left": outcome.loss,
        "interval": list(outcome.interval),
    }
