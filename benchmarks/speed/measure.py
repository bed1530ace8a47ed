"""Turns runs of the load generator into figures."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import sqrt
from time import sleep

from benchmarks.speed.load import Traffic
from benchmarks.speed.tunnel import Tunnel, scrape

Figures = dict[str, float]

_SCRAPE_INTERVAL = 1.0
_TOLERATED_LOSS = 0.001
_SEARCH_STEPS = 5
_SEARCH_SPAN = 2.0  # the search starts from this factor either side of the saturated rate
_IDLE = 0.3


def cost(tunnel: Tunnel, traffic: Traffic) -> Figures:
    """A subject that delivered nothing has only the figures that need no delivery."""
    with _scraping(tunnel) as on_mark:
        result = tunnel.run(traffic, on_mark)
    figures = {
        "rate": result.arrivals / result.seconds,
        "lost": 100 * (1 - result.delivered / max(result.sent, 1)),
        "wrong": result.wrong + result.duplicates,
        "generator": 100 * result.own_cpu / result.seconds,
    }
    if result.arrivals and result.delivered:
        near, far = (1e6 * seconds / result.arrivals for seconds in result.cpu)
        figures |= {"cpu": near + far, "near": near, "far": far}
        figures |= {"median": result.median_us, "p99": result.p99_us}
    return figures


def cost_and_memory(tunnel: Tunnel, traffic: Traffic) -> Figures:
    figures = cost(tunnel, traffic)
    sleep(_IDLE)
    near, far = (process.resident_bytes / 1e6 for process in tunnel.processes)
    return figures | {"memory": near + far, "far_memory": far}


def highest_rate(tunnel: Tunnel, traffic: Traffic) -> Figures:
    """Bisect, open loop. Late counts as lost, or socket buffers would hide an overload."""
    traffic = replace(traffic, seconds=traffic.seconds / 2, tail=traffic.deadline)
    saturated = max(cost(tunnel, traffic)["rate"], 1000)
    low, high = saturated / _SEARCH_SPAN, saturated * _SEARCH_SPAN
    best, has_failed = 0.0, False
    for step in range(2 * _SEARCH_STEPS):
        if step >= _SEARCH_STEPS and best and has_failed:
            break
        rate = sqrt(low * high)
        if _carries(tunnel, replace(traffic, pattern="paced", rate=rate)):
            best = low = rate
            high = high if has_failed else max(high, rate * _SEARCH_SPAN)
        else:
            has_failed, high = True, rate
            low = low if best else min(low, rate / _SEARCH_SPAN)
    return {"highest": best}


def _carries(tunnel: Tunnel, traffic: Traffic) -> bool:
    result = tunnel.run(traffic)
    was_offered = result.sent >= 0.98 * traffic.rate * result.seconds
    if was_offered and result.in_time > (1 - _TOLERATED_LOSS) * result.sent:
        return True
    tunnel.recover()
    return False


@contextmanager
def _scraping(tunnel: Tunnel) -> Iterator:
    """Yield what to call at each mark. Both daemons are scraped from the first to the second."""
    has_ended = threading.Event()

    def keep_scraping() -> None:
        while True:
            scrape(tunnel.ports["near_metrics"])
            scrape(tunnel.ports["far_metrics"])
            if has_ended.wait(_SCRAPE_INTERVAL):
                return

    scraper = threading.Thread(target=keep_scraping)

    def on_mark() -> None:
        if scraper.ident is not None:
            has_ended.set()
        elif tunnel.subject.is_scraped:
            scraper.start()

    try:
        yield on_mark
    finally:
        has_ended.set()
        if scraper.is_alive():
            scraper.join()
