"""Prints the delays that each value of --delays on the command line gives in its first second."""

import json
import sys

from fectunnel.channels.delays import parse_delays


def describe(spec):
    trace = parse_delays(spec)
    return {"back": trace.least_one_way, "out": [trace.way_out(at / 1000) for at in range(1000)]}


print(json.dumps({spec: describe(spec) for spec in sys.argv[1:]}))
