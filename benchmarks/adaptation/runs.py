"""What is measured. Each function here is one job for a worker process."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.adaptation import rivals
from benchmarks.adaptation.rivals import SIZE, SPACING, Best, Losses
from benchmarks.adaptation.video import Recording
from fectunnel.channels import Channel, LossModel, Trace, parse_loss, read_trace
from fectunnel.channels.periodic import LOST
from fectunnel.lab.trials import Link, Outcome, Traffic, Trial, looped, mixed, parse_traffic
from fectunnel.protocol.settings import Settings

DEADLINE = 0.105
ROUND_TRIP = 0.12
SEED = 1
STEADY = f"steady:rate={1 / SPACING:g}pps,size={SIZE}"

# The most loss that may be left at an overhead of 35%, with at most 20% repair bytes
WIFI_GOALS = {"wifi-10": 0.0006, "wifi-30": 0.0013, "wifi-50": 0.0059, "wifi-70": 0.0155}
WIFI_OVERHEAD = 0.35
AMPLE_OVERHEAD = 1.0
WORST_SECONDS = 600
# Seconds for the best fixed code to leave 100 losses or more. Independent loss of 5% would need
# about 3,000, and 1% far more.
STEADY_CHANNELS = {
    "iid:1%": 60,
    "iid:5%": 300,
    "iid:10%": 180,
    "ge:alpha=0.01,beta=0.6,eps=0.01": 400,
    "ge:alpha=0.005,beta=0.25,eps=0.005": 120,
    "ge:alpha=0.02,beta=0.4,eps=0.03": 100,
    "fritchman:alpha=0.005,beta=0.6,eps=0.005,m=3": 120,
}
STEADY_OVERHEAD = 0.5
CLEAN_TRAFFIC = (STEADY, "voice", "video:rate=2Mbit", "game")
CLEAN_SECONDS = 60
BUDGET_LINKS = ("iid:5%", "ge:alpha=0.02,beta=0.3,eps=0.01,tick=10ms")
BUDGET_OVERHEADS = (0.2, 0.5)
VIDEO_SECONDS = 40
LIGHT_SECONDS = 180
RECORDED_SECONDS = 10


class Contest(NamedTuple):
    name: str
    ours: Outcome
    fixed: Best | None
    block: Best | None
    window: Best | None


class Settled(NamedTuple):
    outcome: Outcome
    repair_share: float  # in the second half


def on_trace(
    path: Path, overhead: float, only_worst: bool, scale: float, with_baselines: bool
) -> Contest:
    steps = read_trace(path).steps
    length = min(len(steps), WORST_SECONDS / SPACING) if only_worst else len(steps)
    length = max(round(length * min(scale, 1)), 1)
    start = _lossiest(steps, length) if only_worst else 0
    model = Trace(str(path), steps[start : start + length], tick=SPACING)
    ours, losses = _steady_stream(model, overhead, (length - 0.5) * SPACING)
    is_whole = length == len(steps)
    name = path.stem if is_whole else f"{path.stem}, {'lossiest' if only_worst else 'first'} part"
    return Contest(name, ours, None, *_baselines(ours, losses, with_baselines))


def _lossiest(steps: bytes, length: int) -> int:
    lost_before = np.cumsum(np.frombuffer(b"0" + steps, np.uint8) == ord(LOST))
    return int(np.argmax(lost_before[length:] - lost_before[:-length]))


def on_channel(spec: str, by_clock: bool, seconds: float, with_baselines: bool) -> Contest:
    model = parse_loss(f"{spec},tick={SPACING}s" if by_clock else spec)
    ours, losses = _steady_stream(model, STEADY_OVERHEAD, seconds)
    fixed = losses.best(rivals.streaming_codes(STEADY_OVERHEAD))
    return Contest(f"`{model}`", ours, fixed, *_baselines(ours, losses, with_baselines))


def on_clean_link(profile: str, seconds: float) -> Settled:
    link = Link(parse_loss("none"), ROUND_TRIP)
    trial = Trial(Settings(DEADLINE), link, parse_traffic(profile), seconds, SEED)
    meter = trial.meter
    trial.play_until(seconds / 2)
    repair, application = meter.repair_bytes, meter.application_bytes
    outcome = trial.finish()
    share = (meter.repair_bytes - repair) / max(meter.application_bytes - application, 1)
    return Settled(outcome, share)


def within_budget(
    sources: list[str | Recording], loss: str, overhead: float, seconds: float
) -> Outcome:
    settings, link = Settings(DEADLINE, overhead=overhead), Link(parse_loss(loss), ROUND_TRIP)
    return Trial(settings, link, mixed(list(map(_traffic, sources))), seconds, SEED).finish()


def _traffic(source: str | Recording) -> Traffic:
    return parse_traffic(source) if isinstance(source, str) else looped(*source)


def _steady_stream(model: LossModel, overhead: float, seconds: float) -> tuple[Outcome, Losses]:
    losses = Losses(by_clock=model.tick is not None)
    settings, link = Settings(DEADLINE, overhead=overhead), Link(model, ROUND_TRIP)
    watch = None if losses.by_clock else losses.note
    ours = Trial(settings, link, parse_traffic(STEADY), seconds, SEED, watch).finish()
    if losses.by_clock:  # the seed alone decides these, however many slots shared a tick
        channel = Channel(model, SEED)
        for tick in range(ours.datagrams):
            losses.note(channel.drops(tick * SPACING))
    return ours, losses


def _baselines(ours: Outcome, losses: Losses, wanted: bool) -> tuple[Best | None, Best | None]:
    if not wanted:
        return None, None
    repairs = rivals.repairs_per_source(ours.wire_share)
    return losses.best(rivals.block_codes(repairs)), losses.best(rivals.window_codes(repairs))
