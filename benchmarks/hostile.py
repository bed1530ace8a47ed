"""What one peer with the key can cost `recv`: python -m benchmarks.hostile

Each attack runs against the protocol code alone, in a process of its own, in virtual time.
"""

import multiprocessing
import resource
import sys
import time
from functools import partial
from itertools import islice

from fectunnel import limits
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.handshake.responder import Responder
from fectunnel.protocol.settings import Choices
from fectunnel.protocol.stats import Stats
from tests.support import hostile
from tests.support import reference_peer as ref
from tests.support.ends import Outputs

JUMBO = limits.MAX_MTU - 200
MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3  # in the unit of ru_maxrss

# name: (attack, packets, packets a second)
ATTACKS = {
    "impossible lengths": (hostile.impossible_lengths, 5_000, 1_000),
    "huge codes": (hostile.huge_codes, 5_000, 1_000),
    "counter jumps": (hostile.counter_jumps, 10_000, 1_000),
    "sequence jumps": (hostile.sequence_jumps, 5_000, 1_000),
    "false reports": (hostile.false_reports, 5_000, 1_000),
    "code churn": (hostile.code_churn, 10_000, 1_000),
    "costly bursts": (partial(hostile.costly_bursts, width=10), 20_000, 1_000),
    "tiny datagrams": (hostile.tiny_datagrams, 1_000, 1_000),
    "endless fragments": (hostile.endless_first_fragments, 5_000, 1_000),
    "endless gaps": (hostile.endless_gaps, 1_000, 1_000),
    "endless gaps, jumbo": (partial(hostile.endless_gaps, size=JUMBO), 200, 1_000),
    "held datagrams": (hostile.endless_held_datagrams, 40_000, 10_000),
    "full decoders, jumbo": (hostile.full_decoders, 23_040, 10_000),
}


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE


def measure(name: str) -> None:
    attack, count, rate = ATTACKS[name]
    outputs = Outputs()
    responder = Responder(INSECURE_KEY, Choices(), outputs, Stats())
    peer = ref.ReferencePeer(INSECURE_KEY)
    longest_hold = ref.settings(deadline=round(limits.MAX_DEADLINE * 1e6))
    responder.handle_packets(b"", [peer.initiation(frames=longest_hold + ref.routes())], 0.0)
    peer.take_response(*outputs.take_packets())
    responder.handle_packets(b"", [peer.control()], 0.0)
    memory, total, worst = peak_memory(), 0.0, 0.0
    for number, packet in enumerate(islice(attack(peer), count)):
        started = time.process_time()
        responder.handle_packets(b"", [packet], number / rate)
        if outputs.is_due(number / rate):
            outputs.peer.connection.handle_timer(number / rate)
        outputs.packets.clear()
        outputs.runs.clear()
        spent = time.process_time() - started
        total, worst = total + spent, max(worst, spent)
    mean, grown = total / count, peak_memory() - memory
    print(f"{name:22}{rate:10,}{mean * 1e6:10,.0f}{worst * 1e3:10.1f}{grown:10.0f}", flush=True)


if __name__ == "__main__":
    print(f"{'':22}{'packets/s':>10}{'mean µs':>10}{'worst ms':>10}{'MB':>10}", flush=True)
    for attack_name in ATTACKS:
        process = multiprocessing.Process(target=measure, args=(attack_name,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{attack_name} failed")
