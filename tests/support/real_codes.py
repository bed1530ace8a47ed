"""Sends random bytes through real encoders and decoders, and names the slots that come late."""

import random

from fectunnel.codes.baselines import Midas
from fectunnel.codes.baselines.midas import MidasDecoder, MidasEncoder
from fectunnel.codes.baselines.repair_packets import RepairDecoder, RepairEncoder
from fectunnel.codes.stream import Decoder, Encoder

SIZE = 24


def late_in_slots(code, lost):
    """For a code whose slots carry their own parity. `lost` has a truth value for each slot."""
    if isinstance(code, Midas):
        encoder, decoder, size = MidasEncoder(code, 1), MidasDecoder(code, 1), code.source_size
    else:
        encoder, decoder, size = Encoder(code), Decoder(code), SIZE
    rng = random.Random(1)
    sources = [rng.randbytes(size) for _ in lost]
    late = set(range(len(lost)))
    for index, source in enumerate(sources):
        slot = encoder.encode(source)
        for known, decoded in [] if lost[index] else decoder.decode(index, slot):
            assert decoded == sources[known]
            if index - known <= code.span:
                late.discard(known)
    return sorted(late)


def late_in_packets(code, slots, deadline, drops):
    """For a code with repair packets. `drops(slot)` is asked once for each packet, in order."""
    encoder, decoder = RepairEncoder(code, SIZE), RepairDecoder(code, SIZE, deadline)
    rng = random.Random(1)
    sources = [rng.randbytes(SIZE) for _ in range(slots)]
    late = set(range(slots))
    for slot, source in enumerate(sources):
        for packet in encoder.encode(source):
            for known, decoded in [] if drops(slot) else decoder.decode(packet):
                assert decoded == sources[known]
                assert slot - known <= deadline
                late.remove(known)
    return sorted(late)
