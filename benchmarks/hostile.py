"""What one peer with the key can cost `recv`: python -m benchmarks.hostile

Each attack runs against the protocol code alone, in a process of its own, in virtual time.
"""

import logging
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
# These need a peer that has the features for window repair and paths.
ATTACKS_WITH_FEATURES = {
    "dense mixes": (hostile.dense_mixes, 5_000, 1_000),
    "mixes of known slots": (hostile.mixes_of_known_slots, 10_000, 1_000),
    "unsolved mixes, jumbo": (partial(hostile.unsolved_mixes, size=JUMBO), 10_000, 1_000),
    "path churn": (hostile.path_churn, 5_000, 1_000),
    "busy paths": (hostile.busy_paths, 5_000, 1_000),
}


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE


def measure(name: str) -> None:
    logging.disable()
    attack, count, rate = (ATTACKS | ATTACKS_WITH_FEATURES)[name]
    outputs = Outputs()
    stats = Stats()
    responder = Responder(INSECURE_KEY, Choices(), outputs, stats)
    peer = ref.ReferencePeer(INSECURE_KEY)
    longest_hold = ref.settings(deadline=round(limits.MAX_DEADLINE * 1e6))
    features = ref.COPIES | ref.MIXES | ref.PATHS if name in ATTACKS_WITH_FEATURES else 0
    initiation = peer.initiation(frames=longest_hold + ref.routes(), features=features)
    responder.handle_packets(b"", [initiation], 0.0)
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
    dropped = ", ".join(reason for reason, count in stats.drops.most_common() if count)
    print(
        f"{name:22}{rate:10,}{mean * 1e6:10,.0f}{worst * 1e3:10.1f}{grown:10.0f}  {dropped}",
        flush=True,
    )


if __name__ == "__main__":
    print(
        f"{'':22}{'packets/s':>10}{'mean µs':>10}{'worst ms':>10}{'MB':>10}  dropped as", flush=True
    )
    for attack_name in ATTACKS | ATTACKS_WITH_FEATURES:
        process = multiprocessing.Process(target=measure, args=(attack_name,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{attack_name} failed")
