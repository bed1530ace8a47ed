"""The units, checked by systemd's own tools and by tracing the commands that they run."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.clock import REAL_TIME
from tests.support.endpoints import LOOPBACK, Stream, echo
from tests.support.waiting import wait_for

UNITS = Path(__file__).parents[2] / "deploy/systemd"
PROGRAM = Path(sys.executable).with_name("fectunnel")
ROLES = ("send", "recv")

pytestmark = pytest.mark.skipif(
    not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed"
)


def unit_text(role):
    text = (UNITS / f"fectunnel-{role}@.service").read_text()
    return text.replace("/opt/fectunnel/bin/fectunnel", str(PROGRAM))


def values(role, name):
    return re.findall(rf"(?m)^{name}=(.*)$", unit_text(role))


def commands(role, name, directory, pid=None):
    """A setting's command lines, for an instance named after its role with files in `directory`."""
    meanings = {"/etc/fectunnel": directory, "%d": directory, "%i": role, "$MAINPID": pid}
    pattern = "|".join(map(re.escape, meanings))
    return [
        [re.sub(pattern, lambda found: str(meanings[found[0]]), word) for word in line.split()]
        for line in values(role, name)
    ]


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


def complaints(text, directory):
    """`verify` exits 0 on a setting that it ignores, so what it says about the unit counts too."""
    unit = directory / "fectunnel@.service"
    unit.write_text(text)
    result = analyze("verify", unit)
    lines = (result.stdout + result.stderr).splitlines()
    return lines if result.returncode else [line for line in lines if "fectunnel@" in line]


def allowed_calls(role):
    listing = re.sub(r"#.*", "", analyze("syscall-filter").stdout)
    groups = {words[0]: words[1:] for words in map(str.split, listing.split("\n\n")) if words}

    def expand(names):
        return {
            call for name in names for call in (expand(groups[name]) if name[0] == "@" else [name])
        }

    allowed, denied = values(role, "SystemCallFilter")
    return expand(allowed.split()) - expand(denied.removeprefix("~").split())


@pytest.mark.parametrize("role", ROLES)
def test_systemd_accepts_the_unit(role, tmp_path):
    assert not complaints(unit_text(role), tmp_path)


def test_systemd_notices_a_misspelt_setting(tmp_path):
    assert complaints(unit_text("send").replace("ProtectHome", "ProtectHom"), tmp_path)


def test_the_units_differ_only_in_role():
    assert unit_text("send").replace("send", "recv") == unit_text("recv").replace("send", "recv")


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_the_commands_run_and_reload_within_the_sandbox(bench, tmp_path):
    def start(role, port):
        (tmp_path / f"{role}.toml").write_text(
            f'listen = "{LOOPBACK}:0"\nmetrics = "{LOOPBACK}:0"\nto = "localhost:{port}"\n'
        )
        (command,) = commands(role, "ExecStart", tmp_path)
        traced = ["strace", "-D", "-f", "-o", f"{tmp_path}/{role}.trace", *command]
        return bench.start(role, env=REAL_TIME, prelude=f"import os; os.execvp('strace', {traced})")

    (credential,) = values("send", "LoadCredential")
    Path(shutil.copy(bench.key_file, tmp_path / credential.partition(":")[0])).chmod(0o400)
    recv = start("recv", bench.application(echo).address[1])
    send = start("send", recv.address[1])
    client = bench.application()
    with Stream(client, send.address) as stream:
        stream.wait_at(client)

    with (tmp_path / "send.toml").open("a") as config:
        config.write('deadline = "150ms"\n')
    for command in commands("send", "ExecReload", tmp_path, send.process.pid):
        subprocess.run(command, check=True)
    send.wait_for_log("reloaded: deadline changed")

    for daemon in (send, recv):
        assert daemon.metric("process_open_fds") > 0
        assert daemon.stop() == 0
        assert "can read the key file" not in daemon.log
        assert_within_sandbox(daemon, tmp_path / f"{daemon.role}.trace")


def assert_within_sandbox(daemon, trace_file):
    ended = rf"(?m)^{daemon.process.pid} +\+\+\+ exited"
    trace = wait_for(lambda: re.search(ended, trace_file.read_text()), "the trace to end").string
    calls = set(re.findall(r"(?m)^\d+ +(\w+)\(", trace))
    families = set(re.findall(r" socket\((\w+)", trace))
    assert "bind" in calls
    assert calls <= allowed_calls(daemon.role)
    assert "AF_INET" in families
    assert families <= set(values(daemon.role, "RestrictAddressFamilies")[0].split())
    assert not re.findall(r"mmap\(.*PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)
    written = re.findall(r'open(?:at)?\(.*"(.*)", O_(?:WRONLY|RDWR)', trace)
    assert not [path for path in written if "__pycache__" not in path and path != "/dev/null"]
