"""Declares the C extension and the dependencies; everything else is in pyproject.toml."""

import sys
from fnmatch import fnmatch
from pathlib import Path

from packaging.tags import platform_tags
from setuptools import Extension, setup

SOURCES = sorted(Path("native").rglob("*.c"))
HEADERS = sorted(Path("native").rglob("*.h"))

EVERYWHERE = [
    "cryptography>=43",
    "dpkt>=1.9.8",
    "h11>=0.16",
    "prometheus-client>=0.20",
    "pydantic>=2.7",
    "shtab>=1.7",
]
# The daemons run without these, which are hard or slow to compile. So each is required only on the
# platforms that have its wheels. Environment markers cannot say that: none tells musl from glibc,
# and a 32-bit system on a 64-bit kernel, as on many a Raspberry Pi, calls itself aarch64.
GLIBC = ["manylinux*_x86_64", "manylinux*_aarch64"]
MUSL = ["musllinux*_x86_64", "musllinux*_aarch64"]
WHERE_THERE_ARE_WHEELS = {
    "galois>=0.4": [*GLIBC, "macosx*_arm64"],  # it needs numba and llvmlite
    "numpy>=1.26": [*GLIBC, *MUSL, "macosx*"],
    "uvloop>=0.19": [*GLIBC, *MUSL, "macosx*"],
}


def is_one_of(platforms: list[str]) -> bool:
    return any(fnmatch(tag, pattern) for tag in platform_tags() for pattern in platforms)


setup(
    install_requires=[
        *EVERYWHERE,
        *(name for name, platforms in WHERE_THERE_ARE_WHEELS.items() if is_one_of(platforms)),
    ],
    ext_modules=[
        Extension(
            "fectunnel._native",
            sources=list(map(str, SOURCES)),
            depends=list(map(str, HEADERS)),
            include_dirs=sorted({str(header.parent) for header in HEADERS}),
            libraries=["dl", "m"] if sys.platform == "linux" else [],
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
