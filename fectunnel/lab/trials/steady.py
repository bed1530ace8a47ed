"""Evenly spaced datagrams of one size on a whole link, for `plan`."""

from dataclasses import dataclass, replace
from itertools import count
from math import ceil

from fectunnel.channels import LossModel, Trace
from fectunnel.channels.link import Link
from fectunnel.channels.periodic import ARRIVED, LOST
from fectunnel.channels.way import NO_LOSS
from fectunnel.lab.trials.ledger import TOLERANCE
from fectunnel.lab.trials.links import VirtualLink, misses
from fectunnel.lab.trials.traffic import Traffic
from fectunnel.lab.trials.trial import Outcome, Trial
from fectunnel.protocol.settings import Settings

MAX_RECORDED = 400_000  # datagrams, which take a few seconds
_MAX_TRIED_TIME = 3600.0
_MAX_TRIED_BYTES = 100e6


@dataclass(frozen=True)
class _Missed(Trace):
    def __str__(self) -> str:
        return self.path


def as_loss(link: Link, rate: float, size: int, deadline: float) -> LossModel:
    """The link's loss model if that is all it does, or else what the bare traffic misses on it."""
    is_narrow = link.capacity or link.policer
    if not (is_narrow or link.delays or link.jitter or link.reorder or link.start):
        if link.outages is None:
            return link.loss
        if link.loss == NO_LOSS:
            return link.outages
    bare = VirtualLink(replace(link, clean_for=0.0), seed=0, now=0.0).bare
    allowed_delay = link.forward.least_delay + deadline + TOLERANCE
    steps = bytearray()
    for number in range(_datagrams(link, rate, MAX_RECORDED)):
        now = number / rate
        steps += LOST if misses(bare, size, now, now + allowed_delay) else ARRIVED
    return _Missed(str(link), bytes(steps), tick=1 / rate)


def try_settings(settings: Settings, link: Link, rate: float, size: int, most: int) -> Outcome:
    traffic = Traffic(
        f"steady:rate={rate:g}pps,size={size}", lambda _: ((each / rate, size) for each in count())
    )
    most = ceil(min(most, _MAX_TRIED_TIME * rate, _MAX_TRIED_BYTES / max(size, 1)))
    link = replace(link, clean_for=min(link.clean_for, most / rate))
    return Trial(settings, link, traffic, _datagrams(link, rate, most) / rate).finish()


def _datagrams(link: Link, rate: float, most: int) -> int:
    """A recording is played only once."""
    return min(ceil(link.length * rate), most) if link.length else most
