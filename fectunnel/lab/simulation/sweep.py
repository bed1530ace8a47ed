"""Several codes over a range of links, and the results as a table, CSV and JSON."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fectunnel.channels import LossModel, parse_loss
from fectunnel.codes.baselines import AnyCode, RepairCode, parse_code
from fectunnel.codes.matrices import DAEMONS_FIELD, tunnel_code
from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.limits import check_order
from fectunnel.lab.simulation.simulator import Result, Simulator
from fectunnel.lab.tables import aligned


@dataclass(frozen=True)
class Link:
    """`value` is that of the swept parameter, as the user wrote it."""

    model: LossModel
    parameter: str = ""
    value: str = ""


@dataclass(frozen=True)
class Point:
    name: str
    simulator: Simulator
    link: Link
    result: Result

    def as_dict(self) -> dict[str, object]:
        return {
            "code": self.name,
            "code_rate": float(self.simulator.code.rate),
            "deadline_slots": self.simulator.deadline,
            "loss": str(self.link.model),
            **({self.link.parameter: self.link.value} if self.link.parameter else {}),
            "slots": self.result.slots,
            "lost": self.result.lost,
            "unrepaired": self.result.unrepaired,
            "raw_loss": self.result.raw_loss,
            "residual_loss": self.result.residual_loss,
            "residual_low": self.result.interval[0],
            "residual_high": self.result.interval[1],
        }


def swept_links(spec: str, sweep: str | None) -> list[Link]:
    """The spec once for each value in "name=a,b,...". The one value of iid is called p."""
    if sweep is None:
        return [Link(parse_loss(spec))]
    name, _, listed = (part.strip() for part in sweep.partition("="))
    values = [value.strip() for value in listed.split(",")]
    if not name or not all(values):
        raise ValueError(f"cannot read the sweep {sweep!r}: write it like eps=0.001,0.005,0.02")
    return [Link(parse_loss(_with_value(spec, name, value)), name, value) for value in values]


def _with_value(spec: str, name: str, value: str) -> str:
    kind, listed = re.findall(r"([^:,]*)[:,]?(.*)", spec.strip(), re.DOTALL)[0]
    parts = [part for part in listed.split(",") if part.strip()]
    if kind.lower() == "iid" and name != "tick":
        if name != "p":
            raise ValueError(f"iid has no parameter {name!r}: sweep p, like p=1%,2%,5%")
        return f"iid:{','.join([value, *(part for part in parts if '=' in part)])}"
    kept = (part for part in parts if part.partition("=")[0].strip().lower() != name.lower())
    return f"{kind}:{','.join([*kept, f'{name}={value}'])}"


def named_simulators(
    names: Sequence[str], deadline: int | None, field: int, seed: int
) -> dict[str, Simulator]:
    """All share one deadline: by default the longest span of the streaming codes, else of any."""
    check_order(field)
    codes: dict[str, AnyCode] = {}
    for name in names:
        code = parse_code(name)
        served = isinstance(code, Code) and field == DAEMONS_FIELD
        used = tunnel_code(str(code)) if served else code
        codes["".join(name.lower().split()) if ":" in name and used == code else str(used)] = used
    if deadline is None:
        streaming = [code for code in codes.values() if not isinstance(code, RepairCode)]
        deadline = max(code.span for code in streaming or codes.values())
    return {name: _simulator(code, deadline, field, seed) for name, code in codes.items()}


def _simulator(code: AnyCode, deadline: int, field: int, seed: int) -> Simulator:
    if field == DAEMONS_FIELD or not isinstance(code, Code):
        return Simulator(code, deadline)
    # galois takes seconds to load.
    from fectunnel.codes.theory.construct import search_matrix
    from fectunnel.codes.theory.fields import finite_field

    return Simulator(code, deadline, search_matrix(code, finite_field(field), seed))


def run_sweep(
    simulators: dict[str, Simulator],
    links: Sequence[Link],
    slots: int,
    seed: int,
    rate: float | None,
    progress: Callable[[float, str], None],
) -> list[Point]:
    """Every code meets the same sequence of losses."""
    points: list[Point] = []

    def report(note: str, done: float) -> None:
        progress((len(points) + done) / (len(links) * len(simulators)), note)

    for link in links:
        for name, simulator in simulators.items():
            note = f"{name} on {link.model}"
            result = simulator.run(link.model, slots, seed, rate, partial(report, note))
            points.append(Point(name, simulator, link, result))
    return points


def as_csv(points: Sequence[Point]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(points[0].as_dict()), lineterminator="\n")
    writer.writeheader()
    writer.writerows(point.as_dict() for point in points)
    return text.getvalue()


def as_table(points: Sequence[Point]) -> str:
    heading = ["code", "rate", "loss before", "loss after", "95% interval", "slots unrepaired"]
    rows = [[points[0].link.parameter, *heading]]
    for point in points:
        result = point.result
        rows.append(
            [
                point.link.value,
                point.name,
                f"{float(point.simulator.code.rate):.3f}",
                f"{result.raw_loss:.2e}",
                f"{result.residual_loss:.2e}",
                "{:.2e} to {:.2e}".format(*result.interval),
                f"{result.unrepaired:,} of {result.lost:,}",
            ]
        )
    return aligned(rows)
