"""Declares the C extension; everything else is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup

SOURCES = sorted(Path("native").rglob("*.c"))
HEADERS = sorted(Path("native").rglob("*.h"))

setup(
    ext_modules=[
        Extension(
            "fectunnel._native",
            sources=list(map(str, SOURCES)),
            depends=list(map(str, HEADERS)),
            include_dirs=sorted({str(header.parent) for header in HEADERS}),
            libraries=["dl"] if sys.platform == "linux" else [],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"],
            py_limited_api=True,
        )
    ],
    options={
        # Or what 0.1.0 left in build/ would be installed too, and hide the extension.
        "build": {"build_base": "build/package"},
        "bdist_wheel": {"py_limited_api": "cp311"},
    },
)
