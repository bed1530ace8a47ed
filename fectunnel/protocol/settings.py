"""How one end protects what it sends and releases what it receives."""

from dataclasses import dataclass, replace
from struct import Struct
from typing import Literal

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.protocol import wire
from fectunnel.units import format_duration, format_share

ReleaseMode = Literal["ordered", "immediate", "paced"]
LateMode = Literal["deliver", "drop"]

USUAL_OVERHEAD = 0.5
# Half of a call's bytes buys too little, and so many bytes a second are cheap.
THIN_REPAIR_RATE = 12_500

_LAYOUT = Struct(">IIIHB")  # deadline in µs, code, overhead in millionths, MTU, flags
_FLOW_TIMEOUT = Struct(">I")  # in ms; it follows only if a user gave one
_RELEASE: dict[ReleaseMode, int] = {"ordered": 0, "immediate": 1, "paced": 8}
_RESEND = {None: 0, True: 2, False: 4}
_BY_FLOW, _USUAL_OVERHEAD, _DROPS_LATE = 16, 32, 64


@dataclass(frozen=True, slots=True)
class Settings:
    deadline: float = 0.1
    code: Code | None = None  # None lets the tunnel choose
    overhead: float | None = None  # None is the usual one, or more for a thin stream
    mtu: int = 1500
    release: ReleaseMode = "ordered"
    resend: bool | None = None  # None is on, unless the code is fixed
    flow_timeout: float | None = None  # None leaves it to the peer, or else to the default
    is_release_by_flow: bool = True  # no user chose it, so it gives way to what a flow needs
    late: LateMode = "deliver"

    @property
    def resends(self) -> bool:
        return self.code is None if self.resend is None else self.resend

    @property
    def least_overhead(self) -> float:
        return USUAL_OVERHEAD if self.overhead is None else self.overhead

    def overhead_at(self, byte_rate: float) -> float:
        """Return the share that repair may add to so many of the application's bytes a second."""
        if self.overhead is not None:
            return self.overhead
        return min(max(THIN_REPAIR_RATE / max(byte_rate, 1), USUAL_OVERHEAD), limits.MAX_OVERHEAD)

    def describe_budget(self) -> str:
        thin = f" or {THIN_REPAIR_RATE * 8e-3:g} kbit/s" if self.overhead is None else ""
        return format_share(self.least_overhead) + thin

    def __str__(self) -> str:
        dropping = "; drop what would be late" if self.late == "drop" else ""
        return self._describe_repair() + dropping

    def _describe_repair(self) -> str:
        deadline = f"repair within {format_duration(self.deadline)}"
        if (code := self.code) is None:
            budget = self.describe_budget()
            means = "retransmission or FEC" if self.resends else "FEC"
            return f"{deadline}, by {means} chosen for the link, adding up to {budget}"
        return (
            f"{deadline}, by code {code}: in any {code.span + 1} packets, a burst of "
            f"{code.B * code.lanes} or any {code.N}, adding about {format_share(code.B / code.k)}"
        ) + ("; and by retransmission" if self.resends else "")

    def encode(self) -> bytes:
        flags = _RELEASE[self.release] | _RESEND[self.resend] | _BY_FLOW * self.is_release_by_flow
        flags |= _USUAL_OVERHEAD * (self.overhead is None) | _DROPS_LATE * (self.late == "drop")
        fields = _LAYOUT.pack(
            round(self.deadline * 1e6),
            wire.code_word(self.code),
            round(self.least_overhead * 1e6),
            self.mtu,
            flags,
        )
        if self.flow_timeout is None:
            return fields
        return fields + _FLOW_TIMEOUT.pack(round(self.flow_timeout * 1e3))

    @classmethod
    def decode(cls, body: bytes) -> "Settings":
        deadline, word, overhead, mtu, flags = wire.unpack(_LAYOUT, body)
        settings = cls(
            deadline / 1e6,
            wire.read_code(word),
            None if flags & _USUAL_OVERHEAD else overhead / 1e6,
            mtu,
            next((mode for mode, flag in _RELEASE.items() if flags & flag), "ordered"),
            next((resend for resend, flag in _RESEND.items() if flags & flag), None),
            _read_flow_timeout(body[_LAYOUT.size :]),
            bool(flags & _BY_FLOW),
            "drop" if flags & _DROPS_LATE else "deliver",
        )
        if not (
            limits.MIN_DEADLINE <= settings.deadline <= limits.MAX_DEADLINE
            and overhead / 1e6 <= limits.MAX_OVERHEAD
            and limits.MIN_MTU <= mtu <= limits.MAX_MTU
        ):
            raise wire.ProtocolError("a setting is out of range")
        return settings


def _read_flow_timeout(tail: bytes) -> float | None:
    if len(tail) < _FLOW_TIMEOUT.size:
        return None
    return min(wire.unpack(_FLOW_TIMEOUT, tail)[0] / 1e3, limits.MAX_FLOW_TIMEOUT) or None


@dataclass(frozen=True, slots=True)
class Choices:
    """The settings that a user gave. The rest come from the defaults, or from the peer."""

    deadline: float | None = None
    code: Code | None = None
    overhead: float | None = None
    mtu: int | None = None
    release: ReleaseMode | None = None
    resend: bool | None = None
    flow_timeout: float | None = None
    late: LateMode | None = None

    def over(self, base: Settings) -> Settings:
        if self.overhead is not None:
            base = replace(base, code=None, overhead=self.overhead)
        return Settings(
            self.deadline or base.deadline,
            self.code or base.code,
            base.overhead,
            self.mtu or base.mtu,
            self.release or base.release,
            base.resend if self.resend is None else self.resend,
            self.flow_timeout or base.flow_timeout,
            base.is_release_by_flow and self.release is None,
            self.late or base.late,
        )
