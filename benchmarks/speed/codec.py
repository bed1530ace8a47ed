"""The codec alone, called from Python as the daemons call it: by kernel and by T."""

import random
from time import thread_time

from benchmarks.speed.measure import Figures
from fectunnel import _native
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import MAX_SOURCE, describe

TITLE = "The codec alone, 1200-byte slots at rate 2/3"
COLUMNS = ("encode", "decode", "repair", "repaired")

_CODES = (Code(5, 2, 2), Code(11, 5, 2), Code(21, 10, 2), Code(41, 20, 2), Code(61, 30, 2))
_SIZE = 1200
_LOSS = 0.05
_SLOTS_PER_SECOND = 10_000  # of --seconds


def measure_codec(seconds: float) -> dict[str, Figures]:
    slots = max(200, round(seconds * _SLOTS_PER_SECOND))
    figures = {}
    try:
        for kernel in _native.kernels():
            _native.use_kernel(kernel)
            for code in _CODES:
                figures[f"{kernel}, ({code.T},{code.B},{code.N})"] = _measure(code, slots)
    finally:
        _native.use_kernel(_native.kernels()[0])
    return figures


def _measure(code: Code, count: int) -> Figures:
    chance = random.Random(1)
    sources = [chance.randbytes(_SIZE) for _ in range(251)]
    description = describe(code)
    encode = _native.Encoder(description).encode
    clean, lossy = (_native.Decoder(description, MAX_SOURCE).decode for _ in range(2))
    seconds = dict.fromkeys(("encode", "decode", "repair"), 0.0)
    sent = lost = repaired = 0
    # A batch at a time, so that slots are still in the cache when they are read, as in a daemon.
    while sent < count:
        start = thread_time()
        slots = [encode(source) for source in sources]
        seconds["encode"] += thread_time() - start
        numbered = list(enumerate(slots, sent))
        survivors = [entry for entry in numbered if chance.random() >= _LOSS]
        for name, decode, arrivals in (("decode", clean, numbered), ("repair", lossy, survivors)):
            start = thread_time()
            repairs = [repair for index, slot in arrivals for repair in decode(index, slot, 0)]
            seconds[name] += thread_time() - start
            repaired += sum(source == sources[index % len(sources)] for index, source in repairs)
        sent += len(slots)
        lost += len(slots) - len(survivors)
    per_slot = {name: 1e6 * total / sent for name, total in seconds.items()}
    return per_slot | {"repaired": 100 * repaired / lost}
