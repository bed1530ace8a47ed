"""Prints a digest of the slots that each code on the command line makes of the same sources."""

import hashlib
import json
import random
import sys

from fectunnel import Code, Encoder


def digest(name):
    encoder, rng = Encoder(Code.parse(name)), random.Random(1)
    slots = [encoder.encode(rng.randbytes(rng.randrange(1400))) for _ in range(500)]
    return hashlib.sha256(b"".join(slots)).hexdigest()


print(json.dumps({name: digest(name) for name in sys.argv[1:]}))
