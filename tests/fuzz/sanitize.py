"""Builds the extensions under ASan and UBSan in build/, and runs the native tests on them.

`make sanitize` runs it. It is also the pytest plugin that checks which modules were loaded.
"""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

BUILD = Path("build/sanitize").resolve()
LIBRARY = BUILD / "lib"
FLAGS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -g1"
TESTS = [
    "tests/codes/test_kernels.py",
    "tests/codes/test_stream.py",
    "tests/net/test_sockets.py",
    "tests/protocol/test_delivery.py",
    "tests/protocol/test_native_slots.py",
    "tests/protocol/test_wire_format.py",
    "tests/fuzz/test_scenario.py",
    "tests/codes/test_matrices.py::test_the_check_refuses_bad_sizes",
    "tests/codes/test_matrices.py::test_the_default_rows_alone_are_not_enough",
]
# These run the same C as the other stream tests, over many more patterns.
EXHAUSTIVE = ("maximal_pattern", "longest_code", "long_codes")


def pytest_sessionstart():
    for name in ("coding", "patterns", "udp"):
        path = Path(importlib.import_module(f"fectunnel._native.{name}").__file__)
        code = path.read_bytes()
        if LIBRARY not in path.parents or b"__asan_" not in code or b"__ubsan_" not in code:
            raise pytest.UsageError(f"{path} is not the sanitized module")


def pytest_terminal_summary(terminalreporter):
    for name, module in sorted(sys.modules.items()):
        if name.startswith("fectunnel._native."):
            terminalreporter.write_line(f"tested {module.__file__}")


def build():
    shutil.rmtree(BUILD, ignore_errors=True)
    shutil.copytree("fectunnel", LIBRARY / "fectunnel", ignore=shutil.ignore_patterns("*.so"))
    command = ["setup.py", "--quiet", "build_ext", "--build-lib", LIBRARY, "--build-temp", BUILD]
    flags = {"CC": "gcc", "CFLAGS": f"{os.environ.get('CFLAGS', '')} {FLAGS}", "LDFLAGS": FLAGS}
    subprocess.run([sys.executable, *command], env=os.environ | flags, check=True)


def main():
    build()
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "PYTHONPATH": str(LIBRARY),
        # Python's own allocator would hide an overrun of a small bytes object.
        "PYTHONMALLOC": "malloc",
        # Python leaks at exit; the C fuzzer looks for leaks. A stack for each malloc is slow.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }
    # A sanitizer ends the process, and its report would go with a captured descriptor.
    options = ["-p", "tests.fuzz.sanitize", "--capture=sys", "-q", *sys.argv[1:]]
    options += ["-k", f"not ({' or '.join(EXHAUSTIVE)})"]
    return subprocess.run([sys.executable, "-m", "pytest", *options, *TESTS], env=environment)


if __name__ == "__main__":
    sys.exit(main().returncode)
