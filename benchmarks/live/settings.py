"""The settings at which each peer plays: the best of short trials, and some near them."""

from benchmarks.live.rows import DEADLINE
from benchmarks.live.subjects import NO_TUNNEL, ON_THE_SECOND_LINK, OURS
from fectunnel.channels.link import Link

_SRT_UNTIMED = "SRT tsbpdmode=false tlpktdrop=false"
_SRT_FEC = "SRT latency=70 packetfilter=fec,cols:2,rows:1,arq:never"

# A group is gathered for --timeout, and its parity is then spread over --interval. UDPspeeder never
# resends, so the round trip means nothing to it. The first three of each list were its best against
# scattered loss, against outages, and at twice the bytes. The fourth is its cheapest.
_SPEEDER_FOR_VIDEO = (
    "--mode 1 -f 1:1,2:1,20:10 --timeout 70 --interval 25",
    "--mode 0 -f 1:1,2:1,20:10 --timeout 2 --interval 90",
    "--mode 0 -f 1:1,20:20 --timeout 2 --interval 90",
    "--mode 1 -f 1:1,4:1,20:4 --timeout 70 --interval 20",
    "--mode 1 -f 1:1,2:1,20:10 --timeout 60 --interval 30",
    "--mode 1 -f 1:1,10:6,20:10,60:20 --timeout 70 --interval 25",
    "--mode 1 -f 1:1,40:40 --timeout 70 --interval 25",
)
_SPEEDER_FOR_VOICE = (
    "--mode 1 -f 5:3 --timeout 90 --interval 15",
    "--mode 1 -f 1:1,2:1,20:10 --timeout 60 --interval 30",
    "--mode 1 -f 3:3 --timeout 50 --interval 55",
    "--mode 1 -f 4:2 --timeout 70 --interval 35",
    "--mode 1 -f 3:2 --timeout 50 --interval 55",
    "--mode 1 -f 1:1 --timeout 1 --interval 90",
)


def entrants(links: list[Link], traffic: str) -> list[str]:
    """Each peer is tried at most settings where its way of repair suits the link."""
    link, *others = links
    if others:
        return [NO_TUNNEL, ON_THE_SECOND_LINK, OURS, *map(_rist, (10, 30, 50, 70))]
    settings = _SPEEDER_FOR_VOICE if traffic == "voice" else _SPEEDER_FOR_VIDEO
    speeders = [f"UDPspeeder {flags}" for flags in settings]
    if link.round_trip >= DEADLINE:
        # No copy can come in time, so a longer buffer would only make RIST late.
        return [NO_TUNNEL, OURS, _SRT_FEC, _rist(50), *speeders]
    if link.delays or link.capacity:
        # A queue takes its share of the deadline, and eager copies only lengthen it.
        srts = ["SRT latency=20", "SRT latency=50", "SRT latency=70", _SRT_UNTIMED]
        rists = [_rist(10), _rist(40), _rist(70)]
        speeders = [speeders[0], speeders[3]]
    else:
        # SRT hands over a resent datagram only when the next that was not lost is due, so its
        # best latency is just over the round trip. Algorithm 0 resends sooner than the default.
        latencies = [round(1e3 * link.round_trip) + more for more in (5, 10, 20)]
        srts = [f"SRT latency={ms} retransmitalgo=0" for ms in latencies if ms <= 90]
        srts.append(_SRT_UNTIMED)
        rists = [_rist(85), _rist(92)]
        speeders = speeders[:3]
    return [NO_TUNNEL, OURS, *srts, *rists, *speeders]


def _rist(buffer: int) -> str:
    """By default it waits a round trip before it asks, and then repairs nothing in time."""
    return f"RIST buffer={buffer} rtt-min=1 rtt-max=5 reorder-buffer=1 congestion-control=0"
