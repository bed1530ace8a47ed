"""`check` tells of all that a daemon would refuse."""

import errno
import re
import socket

import pytest

from fectunnel.cli import main
from tests.support.waiting import PATIENCE

ENDS = 'listen = "127.0.0.1:5000"\nto = "127.0.0.1:7000"\n'


@pytest.fixture
def check(tmp_path, capsys):
    def run(text):
        (tmp_path / "t.toml").write_text(f"insecure = true\n{text}")
        return main(["check", str(tmp_path / "t.toml")]), "".join(capsys.readouterr())

    return run


def test_the_mode_of_the_sockets_is_checked(check, monkeypatch):
    monkeypatch.setenv("FECTUNNEL_SOCKETS", "plain")
    assert check(ENDS)[0] == 0
    monkeypatch.setenv("FECTUNNEL_SOCKETS", "fast")
    status, output = check(ENDS)
    assert (status, "FECTUNNEL_SOCKETS is 'fast'" in output) == (2, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('listen = "[ff02::1]:5000"\nto = "127.0.0.1:7000"', "needs --multicast-interface"),
        (ENDS + 'multicast_interface = "a\\u0000"', "is not the name of an interface"),
        ('to = ":7000"', "needs a host and a port"),
    ],
)
def test_what_both_daemons_refuse_fails(check, text, cause):
    status, output = check(text)
    assert (status, cause in output) == (2, True), output


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("127.0.0.1:5000", "127.0.0.1:5000"),
        ("127.0.0.1:5000", "127.0.0.2:5000"),
        ("127.0.0.1:5000", "0.0.0.0:5000"),
        ("0.0.0.0:5000", "[::1]:5000"),
        (":5000", "[::1]:5000"),
        ("[::]:5000", "239.1.1.1%lo:5000"),
        ("127.0.0.1:0", "127.0.0.1:0"),
        ("239.1.1.1%lo:5000", "239.1.1.1%lo:5000"),
        ("127.0.0.1:5000", "[ff02::1]:5001"),
        ("127.0.0.1:5000", "[ff02::1%lo]:5001"),
    ],
)
@pytest.mark.parametrize(("role", "table"), [("send", "routes"), ("recv", "reverse_routes")])
def test_it_agrees_with_the_daemon_on_where_it_can_listen(
    namespace, bench, check, tmp_path, one, other, role, table
):
    _, output = check(f'listen = "{one}"\nto = "127.0.0.1:7000"\n{table}.other = "{other}"')
    daemon = bench.start(role, config=tmp_path / "t.toml")
    is_refused = daemon.wait_for_log("ready: |cannot listen")[0] != "ready: "
    assert bool(re.search(f"for {role}(,| alone:) cannot listen", output)) == is_refused
    assert not is_refused or daemon.process.wait(PATIENCE) == 2


def test_a_mark_that_this_user_may_not_set_is_a_warning(check, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(socket.socket, "setsockopt", refuse)
    status, output = check(ENDS + "mark = 1")
    assert (status, "would stop: --mark" in output) == (0, True)
