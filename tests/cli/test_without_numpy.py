"""Help and completion cover every command, also where numpy and galois are not installed."""

import re
import subprocess
import sys

from fectunnel.cli import main

SCRIPT = """
import contextlib, sys
sys.modules.update(dict.fromkeys(["numpy", "galois", "numba", "llvmlite", "matplotlib"]))
from fectunnel.cli import _COMMANDS, main
for arguments in {}:
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    print("status", status)
"""


def run(commands):
    script = SCRIPT.format(commands)
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_completion_is_the_same(capsys):
    assert main(["completion", "bash"]) == 0
    assert run([["completion", "bash"]]).stdout == capsys.readouterr().out + "status 0\n"


def test_every_command_has_its_help():
    result = run('[["--help"], *([name, "--help"] for name in _COMMANDS)]')
    assert result.stderr == ""
    assert result.stdout.count("status 0\n") == result.stdout.count("usage: fectunnel") > 10


def test_a_run_that_needs_them_says_what_to_install():
    commands = (
        "plan --loss iid:1% --rate 50pps --size 172",
        "simulate --loss iid:1%",
        "simulate --loss iid:1% --code 7,6,2",
        "reproduce --quick",
        "code 7,6,2 --field 997",
    )
    result = run([command.split() for command in commands])
    assert result.stdout == "status 2\n" * len(commands)
    assert re.findall("`pip install (.*)`", result.stderr) == 3 * ["numpy"] + 2 * ["numpy galois"]


def test_galois_is_named_where_only_it_is_missing(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "galois", None)
    monkeypatch.delitem(sys.modules, "fectunnel.codes.theory.construct", raising=False)
    assert main(["simulate", "--loss", "iid:1%", "--code", "7,6,2", "--field", "997"]) == 2
    assert "`pip install numpy galois`" in capsys.readouterr().err
