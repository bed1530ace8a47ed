"""Host names that change, resolve slowly or do not exist yet. No name server is asked."""

import ipaddress
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fectunnel.net import resolver
from tests.support.endpoints import LOOPBACK, Stream, echo, numbers
from tests.support.waiting import PATIENCE, wait_for

NAME = ("far.invalid", 7000)


class NameServer:
    """Answers for every name with `addresses`, ports included, so one host can play several."""

    def __init__(self):
        self.addresses = []
        self.questions = 0
        self.answering = threading.Event()
        self.answering.set()
        self._getaddrinfo = socket.getaddrinfo

    def getaddrinfo(self, host, port, **options):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return self._answer()
        return self._getaddrinfo(host, port, **options)

    def wait_for_questions(self, more):
        count = self.questions + more
        wait_for(lambda: self.questions >= count, "more look-ups")

    def stall(self):
        self.answering.clear()
        time.sleep(0.2)  # the next look-up has begun

    def _answer(self):
        self.questions += 1
        self.answering.wait(2 * PATIENCE)
        if not self.addresses:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", tuple(a)) for a in self.addresses]


@pytest.fixture
def names(monkeypatch):
    """Ask for this before `in_process`, so that it outlives the daemons."""
    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    monkeypatch.setattr(resolver, "REFRESH_INTERVAL", 0.05)
    yield server
    server.answering.set()


@pytest.fixture(params=["far end", "target"])
def named(request, names, in_process, bench):
    """Return two ways to a target each, and a function that starts a tunnel to NAME."""
    targets = [bench.application(echo), bench.application(echo)]
    if request.param == "far end":
        ways = [in_process.recv(target.address).listening_on for target in targets]
    else:
        ways = [target.address for target in targets]

    def start():
        to = NAME if request.param == "far end" else in_process.recv(NAME).listening_on
        return in_process.send(to).listening_on[0]

    return ways, targets, start


def test_traffic_follows_a_name_to_its_new_address(names, named, bench):
    ways, targets, start = named
    names.addresses = [ways[0]]
    client = bench.application()
    with Stream(client, start()) as stream:
        stream.wait_at(targets[0])
        names.addresses = [ways[1]]
        stream.wait_at(targets[1])
        stream.wait_at(client, 5)
    assert max(numbers(targets[0].received)) < min(numbers(targets[1].received))


def test_slow_failed_and_reordered_answers_disturb_nothing(names, named, bench, caplog):
    ways, targets, start = named
    names.addresses = [ways[0]]
    client = bench.application()
    with Stream(client, start()) as stream:
        stream.wait_at(client)
        names.stall()
        stream.wait_at(client, 10)
        names.answering.set()
        for names.addresses in ([], ways[::-1]):
            names.wait_for_questions(3)
            stream.wait_at(client, 3)
    count = len(stream.sent_at)
    assert numbers(client.wait_for(count)) == list(range(count))
    assert len(set(targets[0].sources)) == 1
    assert caplog.text.count("cannot look up") == 1


def test_a_name_that_does_not_exist_yet_is_waited_for(names, named, bench, caplog):
    ways, _, start = named
    client = bench.application()
    with Stream(client, start()) as stream:
        names.wait_for_questions(2)
        names.addresses = [ways[0]]
        stream.wait_at(client)
    assert caplog.text.count("cannot look up far.invalid") == 1


def test_silence_prompts_a_look_up_and_each_address_is_tried(names, in_process, bench, monkeypatch):
    monkeypatch.setattr(resolver, "REFRESH_INTERVAL", 3600)
    target, silent = bench.application(), bench.application()
    names.addresses = [silent.address]
    send = in_process.send(NAME)
    silent.wait_for(1)
    names.addresses = [silent.address, in_process.recv(target.address).listening_on]
    with Stream(bench.application(), send.listening_on[0]) as stream:
        stream.wait_at(target)


def test_a_slow_name_to_listen_on_does_not_block_the_loop(names, in_process, bench):
    target = bench.application()
    send = in_process.send(in_process.recv(target.address).listening_on)
    names.addresses = [(LOOPBACK, 0)]
    names.answering.clear()
    with ThreadPoolExecutor() as pool, Stream(bench.application(), send.listening_on[0]) as stream:
        starting = pool.submit(in_process.recv, target.address, listen=NAME)
        wait_for(lambda: names.questions, "the look-up")
        stream.wait_at(target, 5)
        names.answering.set()
        assert starting.result().listening_on.host == LOOPBACK
