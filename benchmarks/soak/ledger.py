"""Makes payloads, and judges every datagram that comes out of the tunnel."""

import hashlib
import zlib
from collections import Counter, OrderedDict
from dataclasses import dataclass

FAULTS = ("wrong", "doubled", "misrouted")
MEMORY = 30.0  # seconds; far longer than a daemon may hold a datagram

_LARGEST = 65_507
_CHECKSUM = 4
_SHORTEST_CHECKED = 12
_REUSE_AFTER = 0.5
_EXAMPLES = 10
_SIZES = {  # (least, most): weight
    (0, 0): 10,
    (1, _SHORTEST_CHECKED - 1): 30,
    (_SHORTEST_CHECKED, 300): 550,
    (301, 1_500): 390,
    (1_501, 9_000): 17,
    (9_001, _LARGEST - 1): 2,
    (_LARGEST, _LARGEST): 1,
}


def _random_payload(rng):
    """Random bytes that end in their checksum, if there is room for one."""
    size = rng.randint(*rng.choices(list(_SIZES), _SIZES.values())[0])
    if size < _SHORTEST_CHECKED:
        return rng.randbytes(size)
    return _with_checksum(rng.randbytes(size - _CHECKSUM))


def _with_checksum(body):
    return body + zlib.crc32(body).to_bytes(_CHECKSUM)


def _is_intact(payload):
    return len(payload) >= _SHORTEST_CHECKED and payload == _with_checksum(payload[:-_CHECKSUM])


def _digest(payload):
    return hashlib.sha256(payload).digest()


@dataclass(slots=True)
class _Entry:
    flow: object
    destination: tuple
    sent_at: float
    delivered_at: float | None = None


class Ledger:
    """One direction's datagrams of the last MEMORY seconds.

    No two payloads in flight are equal, so even an empty one tells where it belongs.
    """

    def __init__(self, name, rng):
        self.name = name
        self.counts = Counter()
        self.delivered_sizes = set()  # at most 65,508
        self.examples = []
        self._rng = rng
        self._entries = OrderedDict()

    def issue(self, flow, destination, now):
        """Return a payload that may come out once, at `destination`."""
        while self._entries and now - next(iter(self._entries.values())).sent_at > MEMORY:
            self._entries.popitem(last=False)
        while True:
            payload = _random_payload(self._rng)
            digest = _digest(payload)
            old = self._entries.get(digest)
            if old is None or (old.delivered_at and now - old.delivered_at > _REUSE_AFTER):
                break
        self._entries[digest] = _Entry(flow, destination, now)
        self._entries.move_to_end(digest)
        self.counts["sent"] += 1
        return payload

    def judge(self, payload, arrived_at, now):
        """Count an arrival. Return its flow if nothing is wrong with it."""
        entry = self._entries.get(_digest(payload))
        if entry is None:
            # An intact payload that is no longer remembered can only be a replay.
            fault = "doubled" if _is_intact(payload) else "wrong"
        elif entry.destination != arrived_at:
            fault = "misrouted"
        elif entry.delivered_at is not None:
            fault = "doubled"
        else:
            entry.delivered_at = now
            self.counts["delivered"] += 1
            self.delivered_sizes.add(len(payload))
            return entry.flow
        self.counts[fault] += 1
        if len(self.examples) < _EXAMPLES:
            self.examples.append(
                f"{fault}: {len(payload)} bytes ({payload[:8].hex()}...) at {arrived_at}, "
                f"sent as {entry}"
            )
        return None
