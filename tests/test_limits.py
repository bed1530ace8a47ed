import re
from pathlib import Path

from fectunnel import limits

SECURITY = Path(__file__).parents[1] / "docs/security.md"


def test_every_limit_is_documented_with_its_value():
    rows = re.findall(r"^\| `([A-Z_]+)` \| ([0-9.,]+) \|", SECURITY.read_text(), re.MULTILINE)
    documented = {name: float(value.replace(",", "")) for name, value in rows}
    assert documented == {name: value for name, value in vars(limits).items() if name.isupper()}
