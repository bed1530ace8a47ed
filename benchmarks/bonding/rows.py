"""The links that are bonded, and the stream that each set of them is given."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks.live.rows import LINKS
from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from fectunnel.channels.policer import Policer


class Row(NamedTuple):
    stream: str  # traffic, as `simulate` takes it
    links: tuple[Link | str, ...]  # a text names a recording of the league

    def made(self, traces: Path | None, seed: int) -> list[Link]:
        return [
            LINKS[link][0](traces, seed) if isinstance(link, str) else link for link in self.links
        ]


def _link(megabits: float, ms: float, queue: float = 0.1, loss: str = "none") -> Link:
    model = parse_loss(loss)
    return Link(model, ms / 1e3, model, capacity=megabits * 1e6, queue_time=queue)


def _video(megabits: float) -> str:
    return f"video:rate={megabits}Mbit,fps=30"


def _steady(megabits: float) -> str:
    return f"steady:rate={megabits * 1e6 / 8 / 1316:.0f}pps,size=1316"


_SLIGHT = "iid:0.1%"
_EQUAL = (_link(6, 40, loss=_SLIGHT),) * 2
_OUTAGES = parse_loss("ge:alpha=0.004,beta=0.07,eps=0,tick=10ms")  # 140 ms in every 2.6 s
_POLICED = Link(round_trip=0.015, policer=Policer(3e6, 30_000)), _link(5, 50, 0.3)
_ETHERNET = _link(20, 20, loss="iid:0.5%")
_LTE = "verizon-lte-up", "nyc-timessquare"

LEAGUE = {
    "equal": Row(_video(6), _EQUAL),
    "unequal": Row(_video(6), (_link(8, 40, loss=_SLIGHT), _link(5, 70, loss=_SLIGHT))),
    "nearly-dead": Row(_video(6), (_ETHERNET, _link(0.1, 60, 3, _SLIGHT))),
    "outages": Row(
        _video(3), (replace(_link(8, 40), outages=_OUTAGES), _link(5, 70, 0.1, _SLIGHT))
    ),
    "policed": Row(_video(4), _POLICED),
    "lte": Row(_video(4), _LTE),
    "overload": Row(_video(14), _EQUAL),
}
ROWS = LEAGUE | {
    **{
        f"queues-{ms}": Row(_steady(10), (_link(8, 40, ms / 1e3), _link(5, 70, ms / 1e3)))
        for ms in (30, 100, 600)
    },
    "idle-pair": Row(_steady(10), (_link(6, 40),) * 2),
    "steady-overload": Row(_steady(14), (_link(6, 40),) * 2),
    "throttled": Row(_video(6), (_link(0.128, 20, 3), _link(20, 30))),
    "policed-4": Row(_steady(4), _POLICED),
    "policed-6": Row(_steady(6), _POLICED),
    "three": Row(_steady(2.5), tuple(_link(1, ms, 0.5) for ms in (50, 60, 70))),
    "shallow": Row(_steady(3), (_link(2, 40, 0.02),) * 2),
    "lte-2": Row(_video(2), _LTE),
}
