"""The settings at which each peer plays, found by trials on other seeds than the first."""

from benchmarks.live.rows import DEADLINE
from benchmarks.live.subjects import NO_TUNNEL, ON_THE_SECOND_LINK, OURS
from fectunnel.channels.link import Link

# SRT hands over a resent datagram only when the next one that was not lost is due, so its best
# latency is well under the deadline. Algorithm 0 resends more eagerly than the default.
_SRT = (
    "SRT latency=50",
    "SRT latency=45 retransmitalgo=0",
    "SRT latency=70 retransmitalgo=0",
    "SRT tsbpdmode=false tlpktdrop=false",
)

# RIST waits for its estimate of the round trip before it asks, and by default for at least 50 ms,
# which repairs nothing in time. It hands over about 4 ms after its buffer.
_RIST = (
    "RIST buffer=90 rtt-min=1 rtt-max=10 reorder-buffer=1 congestion-control=0",
    "RIST buffer=75 rtt-min=1 rtt-max=10 reorder-buffer=1 congestion-control=0",
)

# A group is gathered for --timeout, and its parity is then spread over --interval. The first
# adds a little over a half, and the second doubles the traffic.
_SPEEDER = (
    "UDPspeeder --mode 1 -f 1:1,2:1,20:10 --timeout 60 --interval 30",
    "UDPspeeder --mode 1 -f 1:1,20:20 --timeout 45 --interval 45",
    "UDPspeeder --mode 1 -f 1:1,2:1,20:10 --timeout 70 --interval 25",
    "UDPspeeder --mode 1 -f 1:1,10:6,20:10,60:20 --timeout 70 --interval 25",
    "UDPspeeder --mode 1 -f 1:1,4:1,20:5 --timeout 70 --interval 20",
    "UDPspeeder --mode 0 -f 1:1,2:1,20:10 --timeout 45 --interval 45",
)


def entrants(links: list[Link], traffic: str) -> list[str]:
    """Peers are tried at most settings where their way of repair suits the link."""
    if len(links) > 1:
        return [NO_TUNNEL, ON_THE_SECOND_LINK, OURS, *_RIST]
    if 2 * links[0].forward.least_delay < DEADLINE:
        return [NO_TUNNEL, OURS, *_SRT, *_RIST, _SPEEDER[0]]
    return [NO_TUNNEL, OURS, _SRT[0], _RIST[0], *_SPEEDER]
