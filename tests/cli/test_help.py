"""--version, the examples in --help, and shell completion."""

import re
import shlex
import shutil
import subprocess

import pytest

from fectunnel import __version__
from fectunnel.cli import _COMMANDS, build_parser, main

COMPLETE = """
source "$1"; shift
COMP_WORDS=(fectunnel "$@"); COMP_CWORD=$#
COMP_LINE="${COMP_WORDS[*]}"; COMP_POINT=${#COMP_LINE}
[[ $(complete -p fectunnel) =~ -F\\ ([^ ]+) ]] && "${BASH_REMATCH[1]}"
echo "${COMPREPLY[@]}"
"""


def printed_by(arguments, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    return capsys.readouterr().out


def script_for(shell, capsys, folder):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    assert main(["completion", shell]) == 0
    (path := folder / "script").write_text(capsys.readouterr().out)
    return path


def test_version(capsys):
    assert printed_by(["--version"], capsys) == f"fectunnel {__version__}\n"


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_has_examples_that_parse(command, capsys):
    text = printed_by([command, "--help"], capsys).replace("\\\n", " ")
    examples = re.findall(rf"^ +(?:.*\| )?fectunnel ({command}\b[^>|\n]*)", text, re.MULTILINE)
    assert examples
    for example in examples:
        arguments = build_parser([command]).parse_args(shlex.split(example, comments=True))
        assert arguments.run.__module__ == f"fectunnel.cli.{command}"


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        (["re"], {"recv", "reproduce"}),
        (["send", "--dead"], {"--deadline"}),
        (["recv", "--key-file", "tun"], {"tunnel.key"}),
        (["completion", "z"], {"zsh"}),
    ],
)
def test_bash_completes(words, offered, capsys, tmp_path):
    (tmp_path / "tunnel.key").touch()
    command = ["bash", "-c", COMPLETE, "bash", script_for("bash", capsys, tmp_path), *words]
    assert set(subprocess.check_output(command, cwd=tmp_path, text=True).split()) == offered


def test_zsh_reads_its_script(capsys, tmp_path):
    script = script_for("zsh", capsys, tmp_path)
    assert "--deadline" in script.read_text()
    subprocess.run(["zsh", "-n", script], check=True)
