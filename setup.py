"""Declares the C extensions; everything else is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("native")


def extension(name: str, *libraries: str) -> Extension:
    folders = [NATIVE / folder for folder in (name, *libraries)]
    return Extension(
        f"fectunnel._native.{name}",
        sources=sorted(str(path) for folder in folders for path in folder.glob("*.c")),
        depends=sorted(str(path) for folder in folders for path in folder.glob("*.h")),
        include_dirs=[str(folder) for folder in folders],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"],
        py_limited_api=True,
    )


setup(
    ext_modules=[
        extension("coding", "field", "slots"),
        extension("patterns", "field"),
        extension("udp"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
