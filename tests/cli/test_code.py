import json
import subprocess
import sys

import pytest

from fectunnel.cli import main
from fectunnel.codes.matrices import parity_matrix
from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.fields import finite_field
from fectunnel.codes.theory.verify import failing_pattern


@pytest.fixture
def output(capsys):
    def run(line):
        assert main(["code", *line.split()]) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("flags", ["", "--field 256", "--window 20"])
def test_json_gives_the_daemons_matrix(output, flags):
    facts = json.loads(output(f"12,6,4 --json {flags}"))
    assert (facts["k"], facts["n"], len(facts["parity"])) == (9, 15, 9)
    assert b"".join(map(bytes, facts["parity"])) == parity_matrix(Code(12, 6, 4))
    assert facts["polynomial"] == int(finite_field(256).irreducible_poly)


@pytest.mark.parametrize(("name", "order"), [("7,6,4", 997), ("7,6,2", 65536), ("16,6,4", 256)])
def test_another_field_or_a_code_the_daemons_lack_gets_a_valid_matrix(output, name, order):
    facts = json.loads(output(f"{name} --field {order} --json"))
    assert facts["field"] == order
    assert failing_pattern(Code.parse(name), finite_field(order)(facts["parity"])) is None


def test_the_words_give_promise_cost_and_matrix(output):
    words, _, matrix = output("10,5,2").rpartition("\n\n")
    for phrase in ("within 10 further", "burst of at most 5", "at most 2 anywhere", "9/14", "56%"):
        assert phrase in " ".join(words.split())
    assert bytes(map(int, matrix.split())) == parity_matrix(Code(10, 5, 2))


def test_a_short_window_shortens_the_code(output):
    assert "5,4,2 takes the place of 10,4,2" in " ".join(output("10,4,2 --window 6").split())
    facts = json.loads(output("10,4,2 --window 6 --json"))
    assert (facts["T"], facts["k"], facts["n"], facts["capacity"]) == (5, 4, 8, 0.5)


def test_a_long_code_is_shown_in_the_daemons_lanes(output):
    assert "serve 100,50,2 as 50,25,2x2" in output("100,50,2")
    facts = json.loads(output("100,50,2 --json"))
    assert (facts["lanes"], facts["rate"], facts["capacity"]) == (2, 49 / 74, 99 / 149)


REFUSED = {
    "7,6,2 --field 6": "no field of size 6",
    "7,6,2 --field 1": "no field of size 1",
    "7,6,2 --field 0": "no field of size 0",
    "7,6,2 --field -7": "no field of size -7",
    "7,6,2 --field 131072": "too large",
    "7,6,2 --field 59049": "too large",
    f"7,6,2 --field {10**40}": "too large",
    "7,6,2 --window 6": "capacity is 0",
    "7,6,2 --window 0": "at least 1 slot",
    "5,6,2": "cannot exceed the delay",
    "seven": "cannot read",
    "60,30,15": "not supported",
    "60,30,15 --field 997": "too expensive",
    "999999999,99999999,9999999 --field 997": "too long",
}


@pytest.mark.parametrize(("line", "cause"), REFUSED.items())
def test_a_bad_request_names_its_cause(capsys, line, cause):
    assert main(["code", *line.split()]) == 2
    captured = capsys.readouterr()
    assert cause in captured.err
    assert captured.out == ""


def test_the_default_and_refusals_do_not_wait_for_galois():
    script = (
        "import sys; from fectunnel.cli import main\n"
        "for line in sys.argv[1:]: main(['code', *line.split()])\n"
        "sys.exit('galois' in sys.modules or 'numpy' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "7,6,2", "7,6,2 --field 256 --json", *REFUSED]
    subprocess.run(command, check=True, capture_output=True, timeout=50)
