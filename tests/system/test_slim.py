"""An install without the packages that the Dockerfile's slim target removes."""

import re
from pathlib import Path

import pytest

from fectunnel.protocol.handshake.keys import parse_key
from tests.support.endpoints import echo
from tests.support.waiting import PATIENCE, wait_for

DOCKERFILE = (Path(__file__).parents[2] / "Dockerfile").read_text()
REMOVED = re.search(r"AS slim-files\nRUN pip uninstall --yes (.*)", DOCKERFILE)[1].split()
SLIM = f"import sys; sys.modules.update(dict.fromkeys({REMOVED}))"  # importing them now fails
WITHOUT_UVLOOP = f"{SLIM}; sys.modules['uvloop'] = None"  # as on a 32-bit system


def run(bench, *arguments):
    command = bench.start(arguments[0], prelude=f"{SLIM}; sys.argv += {list(arguments[1:])}")
    return command.process.wait(PATIENCE), command.log


@pytest.mark.parametrize("code", ["auto", "10,5,2"])
@pytest.mark.parametrize("prelude", [SLIM, WITHOUT_UVLOOP], ids=["slim", "without uvloop"])
def test_the_daemons_repair_loss(bench, code, prelude):
    assert {"numpy", "galois"} < set(REMOVED)
    client, target = bench.application(), bench.application(echo)
    recv = bench.recv(target.address, prelude=prelude)
    send = bench.send(recv.address, prelude=prelude, code=code, loss="iid:10%", seed=1)

    def is_repaired():
        client.send(bytes(1000), send.address)
        return recv.metric("datagrams_repaired_total") and client.received

    wait_for(is_repaired, "a repair and a reply")
    assert send.stop() == recv.stop() == 0


def test_keygen_and_check_work(bench, tmp_path):
    status, key = run(bench, "keygen")
    assert (status, len(parse_key(key))) == (0, 32)
    (tmp_path / "t.toml").write_text('code = "50,25,2x4"\nloss = "ge:alpha=0.01,beta=0.4,eps=0"')
    status, output = run(bench, "check", str(tmp_path / "t.toml"))
    assert (status, "is valid" in output) == (0, True)


@pytest.mark.parametrize(
    "command", ["simulate --loss iid:1%", "plan --loss iid:1% --rate 50 --size 172", "reproduce"]
)
def test_another_command_says_what_to_install(bench, command):
    status, output = run(bench, *command.split())
    packages = "numpy galois" if command == "reproduce" else "numpy"
    assert (status, f"`pip install {packages}`" in output) == (2, True), output
