"""Asks for acknowledgements, only as often as the deadline and the link's loss need."""

from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import ACK_BYTES, Ask
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.timing import GAIN, GRANULARITY, HEADROOM

HEAVY_LOSS = 0.05  # one copy in twenty is lost too, so more tries are worth more bytes
CHEAP = 0.02  # of the traffic: what costs less is not worth saving
_SHORTEST_WAIT = 0.01  # as each acknowledgement costs CPU
_MOST_UNCONFIRMED = 1 << 19  # bytes: what is kept for copies should stay in the CPU's cache


class AckRequests:
    def __init__(self, path: Path) -> None:
        self.wait = REPORT_INTERVAL  # that the peer may keep an acknowledgement back
        self._path = path
        self._asked = Ask(path.number)
        self._ask_at: float | None = None

    @property
    def agreed(self) -> int:
        """The serial of the request, once the peer is known to follow it. Otherwise 0."""
        return self._asked.serial if self._ask_at is None else 0

    def plan(self, loss: float, traffic: Traffic, has_choice: bool, now: float) -> None:
        """With a choice of paths, a failure should be noticed soon."""
        path, model = self._path, self._path.model
        wait = max(ACK_BYTES / (CHEAP * traffic.byte_rate), _SHORTEST_WAIT)
        # Where no copy can follow, acknowledgements only raise the alarm.
        room = model.room_for_repair(traffic.wire_rate, now)
        may_follow = has_choice or not model.is_full(now) or room > GAIN * traffic.wire_rate
        is_urgent = path.spare_time >= 0 and may_follow
        if is_urgent:
            # The answer should come in time for one copy, and on a lossy link for more.
            time = path.last_age - model.timeout
            longest = max(time, min(path.spare_time, _SHORTEST_WAIT)) / HEADROOM
            shortest = max(time / 2, 1.1 / traffic.batch_rate)
            shortest = max(GAIN * time, _SHORTEST_WAIT) if loss > HEAVY_LOSS else shortest
            is_prompt = model.usual_delay < GRANULARITY
            if traffic.is_dense and is_prompt and not has_choice:
                wait = shortest  # gaps are told at once, so these only show an outage
            wait = min(wait, shortest, longest) if loss or has_choice else longest
            wait = min(wait, max(_MOST_UNCONFIRMED / traffic.byte_rate, _SHORTEST_WAIT))
            wait = min(wait, REPORT_INTERVAL / 2)  # or a report would come as soon
            if wait * traffic.batch_rate < 1 and is_prompt and not traffic.is_dense:
                wait = min(wait, GRANULARITY / 2)  # each batch gets its own anyway
        if model.limit(now) is not None and model.is_saturated:  # the way back may be as narrow
            least = (GAIN if has_choice or room else CHEAP) * traffic.byte_rate
            wait = max(wait, ACK_BYTES / max(room / 2, least))
        # Reports can be few only where acknowledgements are many, and there is nothing to choose.
        is_thin = traffic.is_thin and is_urgent and model.is_plain and not has_choice
        asked = self._asked
        wanted = Ask.of(path.number, asked.serial + 1, wait, is_urgent, is_thin)
        wait = wanted.wait or 0.0
        is_near = 0.7 * wait <= self.wait <= 1.1 * wait
        is_alike = is_urgent == asked.is_urgent and is_thin == asked.is_thin
        if not (is_near and is_alike and asked.serial):
            self._asked, self.wait, self._ask_at = wanted, wait, now
            model.ack_wait = model.ack_wait and max(model.ack_wait, wait)

    def take_frames(self, now: float) -> list[bytes]:
        """A request is repeated until an acknowledgement shows its serial."""
        if self._ask_at is None or now < self._ask_at:
            return []
        self._ask_at = now + self._path.model.timeout + self.wait
        return [self._asked.encode()]

    def note_serial(self, serial: int, now: float) -> None:
        if serial == self._asked.serial:
            self._path.model.ack_wait = self.wait if serial else None
            self._ask_at = None
        elif self._asked.serial and self._ask_at is None:
            self._ask_at = now  # an older request may have overtaken it

    def stop(self, now: float) -> None:
        self._asked, self.wait, self._ask_at = Ask(self._path.number), REPORT_INTERVAL, None
        self._path.model.ack_wait = None
        self._path.send_frames([self._asked.encode()], now)
