"""Real `fectunnel` processes on loopback. tests/conftest.py offers them as the `bench` fixture."""

import http.client
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from fectunnel.codes.parameters import Code
from fectunnel.net.addresses import HostPort
from fectunnel.protocol.handshake.keys import generate_key
from tests.support import clock
from tests.support.endpoints import LOOPBACK, Application
from tests.support.forking import Forked
from tests.support.relay import Relay, pass_all
from tests.support.waiting import PATIENCE, wait_for

ANY_PORT = (LOOPBACK, 0)
CODE = Code(10, 5, 2)
DEADLINE = "1s"  # long enough for a loaded machine

_COMMAND = (sys.executable, "-m", "fectunnel")
_SCRAPE_POLL = 0.05  # a scrape takes milliseconds of CPU at both ends


def _command(prelude):
    if prelude is None:
        return _COMMAND
    return sys.executable, "-c", f"{prelude}\nimport fectunnel.__main__"


def _environment(variables):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("FECTUNNEL_")
    }
    return clock.passed_on(inherited | (variables or {}))


def command_line(flags):
    """key_file=x is `--key-file x`, True is a bare flag, None is no flag, a tuple is an address.

    A list repeats the flag.
    """
    for name, value in flags.items():
        if isinstance(value, list):
            for each in value:
                yield from command_line({name: each})
        elif value is not None:
            yield "--" + name.replace("_", "-")
            if value is not True:
                yield str(HostPort(*value) if type(value) is tuple else value)


def run(*arguments, env=None, **flags):
    """Run a command that ends by itself."""
    command = [*_COMMAND, *arguments, *command_line(flags)]
    return subprocess.run(
        command, env=_environment(env), capture_output=True, text=True, timeout=PATIENCE
    )


def _execute(arguments, env, log_path, prelude):
    with log_path.open("ab") as log:
        command = [*_command(prelude), *arguments]
        return subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


class Daemon:
    def __init__(self, role, process, log_path):
        self.role = role
        self.process = process
        self._log_path = log_path

    @property
    def log(self):
        return self._log_path.read_text()

    @property
    def address(self):
        """Where it listens, once it is ready."""
        return tuple(HostPort.parse(self.wait_for_log(r"ready: .*? (\S+:\d+)[, ]")[1]))

    def wait_for_log(self, pattern):
        def search():
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not has_ended, f"{self.role} ended without {pattern!r}:\n{self.log}"
            return match

        return wait_for(search, f"{self.role} to log {pattern!r}")

    def get(self, path):
        """Return the status and body of a page on its metrics port."""
        where = HostPort.parse(self.wait_for_log(r"metrics on http://(\S+)/metrics")[1])
        with closing(http.client.HTTPConnection(*where, timeout=PATIENCE)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def scrape(self):
        return Metrics(text_string_to_metric_families(self.get("/metrics")[1]))

    def metric(self, name, **labels):
        return self.scrape().value(name, **labels)

    def wait_for_metric(self, name, at_least=1, **labels):
        what = f"{self.role}'s {name} {labels} to reach {at_least}"
        wait_for(lambda: self.metric(name, **labels) >= at_least, what, poll=_SCRAPE_POLL)

    def stop(self, signal_number=signal.SIGTERM):
        """Return the exit status."""
        self.process.send_signal(signal_number)
        return self.process.wait(PATIENCE)

    def kill(self):
        self.stop(signal.SIGKILL)


class Metrics:
    """The series of one moment."""

    def __init__(self, families):
        self.samples = [sample for family in families for sample in family.samples]

    def value(self, name, **labels):
        """Sum the series fectunnel_`name` that have these labels. There must be one."""
        values = [
            sample.value
            for sample in self.samples
            if sample.name == f"fectunnel_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"there is no series {name} {labels}"
        return sum(values)


class Tunnel(NamedTuple):
    client: Application
    send: Daemon
    relay: Relay
    recv: Daemon
    target: Application

    def put(self, *datagrams):
        entrance = self.send.address
        for datagram in datagrams:
            self.client.send(datagram, entrance)


class Bench:
    """Starts daemons, relays and applications, and ends them all in `close`."""

    def __init__(self, directory, may_fork=False):
        self.daemons = []
        self._may_fork = may_fork
        self.key_file = directory / "bench.key"
        self.key_file.touch(0o600)
        self.key_file.write_text(generate_key())
        self._directory = directory
        self._cleanup = ExitStack()

    def start(self, role, env=None, prelude=None, **flags):
        """Start a daemon with only these flags, and do not wait for it.

        `prelude` is Python source that the process runs first. With that or an `env`, it starts
        from scratch. Otherwise it may be a fork, which is far quicker.
        """
        forks = self._may_fork and env is None and prelude is None
        return self._launch(
            Forked if forks else partial(_execute, prelude=prelude), role, env, flags
        )

    def recv(self, to, **flags):
        """Start `recv` on a free port, with the bench's key and metrics. None removes a flag."""
        return self._start_ready("recv", {"to": to} | flags)

    def send(self, to, **flags):
        """The same for `send`, with CODE and DEADLINE."""
        return self._start_ready("send", {"to": to, "code": CODE, "deadline": DEADLINE} | flags)

    def application(self, reply=None, host=LOOPBACK, port=0):
        return self._cleanup.enter_context(closing(Application(reply, host, port)))

    def relay(self, target=None, forward=pass_all, backward=pass_all):
        return self._cleanup.enter_context(closing(Relay(target, forward, backward)))

    def tunnel(self, *, send=None, recv=None, forward=pass_all, backward=pass_all, reply=None):
        """Connect client, `send`, relay, `recv` and target. `send` and `recv` are flags."""
        target = self.application(reply)
        receiver = self.recv(target.address, **(recv or {}))
        relay = self.relay(receiver.address, forward, backward)
        sender = self.send(relay.address, **(send or {}))
        receiver.wait_for_log("connected; replies")
        return Tunnel(self.application(), sender, relay, receiver, target)

    def close(self):
        self._cleanup.close()

    def _start_ready(self, role, flags):
        usual = {"listen": ANY_PORT, "metrics": ANY_PORT, "key_file": self.key_file}
        daemon = self.start(role, **(usual | flags))
        daemon.wait_for_log("ready: ")
        return daemon

    def _launch(self, start_process, role, env, flags):
        log_path = self._directory / f"{role}-{len(self.daemons)}.log"
        log_path.write_text("")
        process = start_process([role, *command_line(flags)], _environment(env), log_path)
        daemon = Daemon(role, process, log_path)
        self._cleanup.callback(daemon.kill)
        self.daemons.append(daemon)
        return daemon
