"""The load generator must notice every way in which a tunnel can fail."""

import socket
import sys
import threading
from contextlib import contextmanager

import pytest

from benchmarks.speed.load import Traffic, run_load
from tests.support.waiting import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")

PACED = Traffic("paced", size=100, rate=200, warm_up=0, seconds=0.3, tail=20, deadline=20)


@contextmanager
def relay(change, echo=None):
    """Yield its port, the sink, and the addresses that it has heard from. With an `echo`,
    datagrams go there first."""
    sources = set()
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            try:
                datagram, source = middle.recvfrom(2000)
            except TimeoutError:
                continue
            sources.add(source)
            if echo and source != echo.getsockname():
                middle.sendto(datagram, echo.getsockname())
                continue
            for each in change(datagram):
                middle.sendto(each, sink.getsockname())

    with (
        socket.socket(type=socket.SOCK_DGRAM) as middle,
        socket.socket(type=socket.SOCK_DGRAM) as sink,
    ):
        middle.bind(("127.0.0.1", 0))
        sink.bind(("127.0.0.1", 0))
        middle.settimeout(0.05)
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield middle.getsockname()[1], sink, sources
        finally:
            stop.set()
            thread.join()


def run(change, at_least=3, **changes):
    """The generator keeps real time, so a stall can end its run before it has sent `at_least`."""

    def attempt():
        with relay(change) as (port, sink, sources):
            result = run_load(Traffic(**vars(PACED) | changes), port, sink)
        return result.sent >= at_least and (result, sources)

    return wait_for(attempt, f"a run that sends {at_least} datagrams")


def test_a_faithful_relay_delivers_everything_from_every_flow():
    result, sources = run(lambda datagram: [datagram], flows=3)
    assert result.sent == result.delivered == result.in_time > 0
    assert (result.wrong, result.duplicates, len(sources)) == (0, 0, 3)


def test_with_an_echo_a_datagram_counts_only_when_its_reply_has_come():
    def attempt(returns_replies):
        with socket.socket(type=socket.SOCK_DGRAM) as echo:
            echo.bind(("127.0.0.1", 0))
            with relay(lambda datagram: [datagram] * returns_replies, echo) as (port, sink, _):
                traffic = Traffic(**vars(PACED) | {"tail": 20 * returns_replies})
                result = run_load(traffic, port, sink, echo=echo)
        return result.sent and result

    answered = wait_for(lambda: attempt(True), "a run that sends")
    assert answered.delivered == answered.sent
    assert wait_for(lambda: attempt(False), "a run that sends").delivered == 0


@pytest.mark.parametrize(
    "spoil",
    [
        lambda datagram: datagram[:-1],
        lambda datagram: datagram[:-1] + bytes([datagram[-1] ^ 1]),
        lambda datagram: datagram[:9] + bytes([datagram[9] ^ 1]) + datagram[10:],
    ],
    ids=["cut", "body", "time"],
)
def test_a_changed_datagram_is_wrong(spoil):
    result, _ = run(lambda datagram: [spoil(datagram), datagram])
    assert result.wrong >= result.sent == result.delivered > 0
    assert result.duplicates == 0


def test_a_copy_is_counted_apart():
    result, _ = run(lambda datagram: [datagram, datagram])
    assert result.duplicates >= result.sent - 1
    assert result.delivered == result.sent > 1


def test_a_late_datagram_is_delivered_but_not_in_time():
    result, _ = run(lambda datagram: [datagram], deadline=0)
    assert result.delivered > result.in_time == 0


def test_the_closed_loop_outlives_the_loss_of_a_whole_window():
    result, _ = run(lambda datagram: [], at_least=1024 + 1, pattern="saturate", seconds=1.5, tail=0)
    assert result.delivered == 0
