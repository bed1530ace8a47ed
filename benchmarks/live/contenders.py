"""Each tunnel at a few overheads, with its delays set to fit the deadline."""

from benchmarks.speed.subjects import Subject, fectunnel, srt, udpspeeder

DEADLINE_MS = 100

_SPEEDER_MS = DEADLINE_MS - 10  # what left on a timer set to the deadline itself would be late
_GATHER_MS = {"0": 45, "1": 70}  # by mode; mode 1 sends data at once, so it can gather for longer
# srt-live-transmit adds 10 to 20 ms, and hands over a resent packet well after its time. Of
# latencies from 25 to 85 ms, those near this one left the fewest datagrams late.
_SRT_MS = 40
_SPEEDER_CODES = ("1:1,4:1,20:5", "1:1,2:1,20:10", "1:1,20:20")
_SRT_FILTERS = ("fec,cols:2,rows:1", "fec,cols:4,rows:2")

# Traffic that goes straight through the emulator, which shows what the link loses.
NO_TUNNEL = Subject("no tunnel", (), ())


def _fectunnel(release: str, share: str) -> Subject:
    flags = ("--release", release, "--overhead", share, "--deadline", f"{DEADLINE_MS}ms")
    return fectunnel(f"fectunnel {release}: {share}", *flags)


def _udpspeeder(mode: str, code: str) -> Subject:
    """A group is gathered for `--timeout`, and then its packets are spread over `--interval`."""
    gather = _GATHER_MS[mode]
    timing = ("--timeout", str(gather), "--interval", str(_SPEEDER_MS - gather))
    return udpspeeder(f"UDPspeeder mode {mode}: -f {code}", "--mode", mode, "-f", code, *timing)


# The part of a name before its colon is one line of the plot.
CONTENDERS = (
    NO_TUNNEL,
    *(
        _fectunnel(release, share)
        for release in ("ordered", "immediate")
        for share in ("25%", "50%", "100%")
    ),
    *(_udpspeeder(mode, code) for mode in "01" for code in _SPEEDER_CODES),
    srt("SRT", latency=_SRT_MS),
    *(
        srt(f"SRT with FEC: {shape[4:]}", latency=_SRT_MS, packetfilter=f"{shape},arq:always")
        for shape in _SRT_FILTERS
    ),
)
