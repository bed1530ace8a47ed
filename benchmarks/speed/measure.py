"""Turns a run of the load generator into figures."""

from benchmarks.speed.load import Traffic
from benchmarks.speed.tunnel import Tunnel

Figures = dict[str, float]
Rounds = dict[str, list[Figures]]  # by subject


def measure(tunnel: Tunnel, traffic: Traffic) -> Figures:
    """A subject that delivered nothing has only the figures that need no delivery."""
    megabytes: list[float] = []

    def read_memory() -> None:  # at the marks, while datagrams are in flight
        megabytes[:] = (process.resident_bytes / 1e6 for process in tunnel.processes)

    result = tunnel.run(traffic, read_memory)
    figures = {
        "rate": result.arrivals / result.seconds,
        "lost": 100 * (1 - result.delivered / max(result.sent, 1)),
        "missing": 100 * (1 - result.in_time / max(result.sent, 1)),
        "wrong": result.wrong + result.duplicates,
        "generator": 100 * result.own_cpu / result.seconds,
        "busiest": 100 * max(result.cpu) / result.seconds,
        "far_share": 100 * result.cpu[1] / result.seconds,
        "memory": sum(megabytes),
        "far_memory": megabytes[1],
    }
    if result.arrivals and result.delivered:
        near, far = (1e6 * seconds / result.arrivals for seconds in result.cpu)
        figures |= {"cpu": near + far, "near": near, "far": far}
    if result.delivered:
        figures |= {"median": result.median_us, "p99": result.p99_us}
    return figures
