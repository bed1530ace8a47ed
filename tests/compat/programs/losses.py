"""Prints which packets each loss spec on the command line loses, with one seed."""

import json
import sys

from fectunnel import Channel, parse_loss


def describe(spec):
    model = parse_loss(spec)
    channel = Channel(model, seed=1)
    lost = [number for number in range(20_000) if channel.drops(now=number / 250)]
    return {"spec": str(model), "loss_rate": round(model.loss_rate, 9), "lost": lost}


print(json.dumps({spec: describe(spec) for spec in sys.argv[1:]}))
