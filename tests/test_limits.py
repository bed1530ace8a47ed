import re
from pathlib import Path

from fectunnel import limits
from tests.support.c_source import constants

SECURITY = Path(__file__).parents[1] / "docs/security.md"
FIXED_IN_C = (
    "MAX_DECODERS",
    "MAX_REPORTED_RUNS",
    "FLOWS_A_ROUTE",
    "REMEMBERED_DATAGRAMS",
    "MAX_EQUATIONS",
    "MAX_UNKNOWNS",
    "MAX_COALESCED",
)


def test_every_limit_is_documented_with_its_value():
    rows = re.findall(r"^\| `([A-Z_]+)` \| ([0-9.,]+) \|", SECURITY.read_text(), re.MULTILINE)
    documented = {name: float(value.replace(",", "")) for name, value in rows}
    in_python = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert documented == {name: constants()[name] for name in FIXED_IN_C} | in_python
