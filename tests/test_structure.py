"""The rules of docs/architecture.md: which way imports point, and where C ends."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from fectunnel import _native
from tests.support.c_source import NATIVE

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"lab"},
    {"daemons"},
    {"transport"},
    {"config"},
    {"net"},
    {"protocol"},
    {"channels", "codes"},
    {"ciphers", "limits", "textfiles", "units"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
NATIVE_TYPES = [kind for kind in vars(_native).values() if isinstance(kind, type)]


@cache
def imports():
    """What each module imports, also inside functions and for type checking."""
    found = {}
    for file in (ROOT / "fectunnel").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        names = found[module] = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for alias in node.names:
                    path = ROOT.joinpath(*node.module.split("."), alias.name)
                    is_module = path.is_dir() or path.with_suffix(".py").exists()
                    names.add(f"{node.module}.{alias.name}" if is_module else node.module)
    return found


def own_imports():
    """The package's top is left out: it names the library, and loads it only on use."""
    modules = imports().keys() - {"fectunnel"}
    return {module: imports()[module] & modules for module in modules}


def test_imports_point_down():
    def folder(module):
        return module.split(".")[1]

    steps = [(module, name) for module, names in own_imports().items() for name in names]
    assert {folder(module) for module in own_imports()} == DEPTH.keys()
    assert [(a, b) for a, b in steps if DEPTH[folder(a)] > DEPTH[folder(b)]] == []


def test_imports_make_no_circle():
    assert set(TopologicalSorter(own_imports()).static_order()) == own_imports().keys()


def test_the_protocol_has_no_io_and_no_clock():
    used = [names for module, names in imports().items() if module.startswith("fectunnel.protocol")]
    assert used
    assert not set().union(*used) & {"asyncio", "datetime", "select", "socket", "threading", "time"}


@pytest.mark.parametrize("kind", NATIVE_TYPES, ids=lambda kind: kind.__name__)
def test_no_class_can_extend_a_native_type_or_add_to_its_objects(kind):
    with pytest.raises(TypeError, match="not an acceptable base type"):
        type("Extended", (kind,), {})
    assert kind.__dictoffset__ == 0


def test_only_the_bindings_know_python():
    knowing = {
        file.relative_to(NATIVE).parts[0]
        for file in NATIVE.rglob("*.[ch]")
        if re.search(r"Python\.h|bindings\.h|\bPy[A-Z_]", file.read_text())
    }
    assert knowing == {"python"}
