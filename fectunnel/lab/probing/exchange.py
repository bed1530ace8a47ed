"""The probe's own packets in an established session, and what the answers to them show."""

from fectunnel.channels.periodic import ARRIVED, LOST
from fectunnel.codes.stream import CODED_HEADER_SIZE
from fectunnel.lab.probing.findings import Direction
from fectunnel.lab.probing.pings import Pings
from fectunnel.protocol import wire
from fectunnel.protocol.path.reports import Report
from fectunnel.protocol.session import Session
from fectunnel.protocol.wire import FRAME, HEADER, STAMP, U16, WORD, Frame, ProtocolError

SMALLEST_SLOT = wire.SEAL_SIZE + WORD.size + STAMP.size + U16.size + FRAME.size + CODED_HEADER_SIZE

_UNKNOWN = b"?"
_MAX_UNASKED = 1 << 16  # control packets from the peer beyond one for each packet sent to it


class Exchange:
    """Slots have no source, so the peer reports them but has nothing to deliver.

    The peer numbers its control packets, so a gap among them is a loss on the way back, whatever
    became of the pings.
    """

    def __init__(self, session: Session, controls_sent: int) -> None:
        self.slots_reported = 0
        self.round_trips: list[float] = []  # at most one for each ping
        self.pings = Pings()
        self._session = session
        self._controls_sent = controls_sent
        self._slots = bytearray()
        self._answers = bytearray()
        self._first_pong: int | None = None

    def slot(self, size: int, now: float) -> bytes:
        padding = wire.frame(Frame.PADDING, bytes(size - SMALLEST_SLOT))
        head = WORD.pack(wire.HAS_STAMP | wire.HAS_FRAMES) + STAMP.pack(wire.clock(now), 0)
        slot = head + U16.pack(len(padding)) + padding + bytes(CODED_HEADER_SIZE)
        self._slots += _UNKNOWN
        return self._session.seal(wire.SLOT, len(self._slots) - 1, slot)

    def ping(self, now: float) -> bytes:
        if self._first_pong is None:
            self._first_pong = len(self._answers)
        self.pings.sent(wire.clock(now))
        return self._control(wire.frame(Frame.PING, U16.pack(wire.clock(now))))

    def close(self) -> bytes:
        return self._control(wire.frame(Frame.CLOSE))

    def handle_packet(self, packet: bytes, now: float) -> bool:
        """Return whether it is a new and authentic answer."""
        if len(packet) < wire.SEAL_SIZE:
            return False
        head, number = HEADER.unpack_from(packet)
        if (
            head != wire.CONTROL | self._session.id
            or self._answers[number : number + 1] == ARRIVED
            or (frames := self._session.open(packet, number)) is None
        ):
            return False
        try:
            if number > self._controls_sent + len(self._slots) + _MAX_UNASKED:
                raise ProtocolError("its packet numbers have jumped")
            self._answers += LOST * (number + 1 - len(self._answers))
            self._answers[number] = ARRIVED[0]
            for kind, body in wire.read_frames(frames):
                self._handle_frame(kind, body, now)
        except ProtocolError as error:
            raise ValueError(f"the far end broke the protocol: {error}") from None
        return True

    def forward(self, count: int) -> Direction:
        """The fate of the first `count` slots."""
        fates = bytes(self._slots[:count])
        return Direction(fates.replace(_UNKNOWN, b""), fates.count(_UNKNOWN))

    def reverse(self, count: int) -> Direction:
        """The fate of the first `count` answers since the pings began."""
        return Direction(bytes(self._answers[self._first_pong :][:count]))

    def _control(self, frames: bytes) -> bytes:
        self._controls_sent += 1
        return self._session.seal(wire.CONTROL, self._controls_sent - 1, frames)

    def _handle_frame(self, kind: int, body: bytes, now: float) -> None:
        if kind == Frame.REPORT:
            self._note_report(Report.decode(body).expanded(len(self._slots)))
        elif kind == Frame.PONG and len(self.round_trips) < self._controls_sent:
            (asked,) = wire.unpack(U16, body)
            ticks = (wire.clock(now) - asked) % (1 << wire.CLOCK_BITS)
            self.round_trips.append(ticks / wire.CLOCK_HZ)
            self.pings.answered(asked, self.round_trips[-1])
        elif kind == Frame.CLOSE:
            raise ValueError("the far end stopped before the probe had finished")

    def _note_report(self, report: Report) -> None:
        """A slot that any report calls arrived has arrived: others only found it overtaken."""
        self.slots_reported = max(self.slots_reported, report.end)
        end = report.end
        for position, length in enumerate(report.runs):
            run = slice(end - length, end)
            is_gap = position % 2
            self._slots[run] = (
                self._slots[run].replace(_UNKNOWN, LOST) if is_gap else ARRIVED * length
            )
            end -= length
