"""Builds the extension under ASan and UBSan in build/, and runs the native tests on it.

`make sanitize` runs it. It is also the pytest plugin that checks which module was loaded.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

HERE = Path(__file__).parent
BUILD = Path("build/sanitize").resolve()
LIBRARY = BUILD / "lib"
FLAGS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -g1"
TESTS = [
    "tests/codes/test_kernels.py",
    "tests/codes/test_stream.py",
    "tests/net/test_forwarding.py",
    "tests/net/test_sockets.py",
    "tests/protocol/test_delivery.py",
    "tests/protocol/test_mixes.py",
    "tests/protocol/test_native_slots.py",
    "tests/protocol/test_wire_format.py",
    "tests/fuzz/test_scenario.py::test_the_seeds_get_behind_authentication",
    "tests/codes/test_matrices.py::test_the_check_refuses_bad_sizes",
    "tests/codes/test_matrices.py::test_the_default_rows_alone_are_not_enough",
]
# These spend their time in Python, and run no C that the others and the harnesses do not.
SLOW = ("maximal_pattern", "longest_code", "long_codes", "repairs_exactly", "comes_exactly")
HARNESSES = ("hostile", "link", "coding")


def pytest_sessionstart():
    from fectunnel import _native

    path = Path(_native.__file__)
    code = path.read_bytes()
    if LIBRARY not in path.parents or b"__asan_" not in code or b"__ubsan_" not in code:
        raise pytest.UsageError(f"{path} is not the sanitized module")


def build():
    shutil.rmtree(BUILD, ignore_errors=True)
    shutil.copytree("fectunnel", LIBRARY / "fectunnel", ignore=shutil.ignore_patterns("*.so"))
    command = ["setup.py", "--quiet", "build_ext", "--build-lib", LIBRARY, "--build-temp", BUILD]
    flags = {"CC": "gcc", "CFLAGS": f"{os.environ.get('CFLAGS', '')} {FLAGS}", "LDFLAGS": FLAGS}
    subprocess.run([sys.executable, *command], env=os.environ | flags, check=True)


def run_harnesses():
    """On random inputs, which needs no clang. Unlike the tests, they can be checked for leaks."""
    sources = [path.resolve() for path in HERE.glob("*.c")]
    sources.append(Path("tests/native/random_inputs.c").resolve())
    includes = [f"-I{folder.resolve()}" for folder in (*Path("native/core").iterdir(), HERE)]
    gcc = ["gcc", "-std=c11", "-O1", "-Wall", "-Wextra", "-Werror", *FLAGS.split()]
    subprocess.run([*gcc, *includes, "-c", *sources], cwd=BUILD, check=True)
    programs = [BUILD / harness for harness in HARNESSES]
    shared = [path for path in BUILD.glob("*.o") if path.with_suffix("") not in programs]
    shared += BUILD.glob("native/core/*/*.o")
    for program in programs:
        subprocess.run([*gcc, f"{program}.o", *shared, "-lm", "-o", program], check=True)
        subprocess.run([program], check=True)


def run_tests():
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "PYTHONPATH": f"{LIBRARY}{os.pathsep}{Path.cwd()}",
        "PYTHONSAFEPATH": "1",  # or the checkout's own package would come first
        # Python's own allocator would hide an overrun of a small bytes object.
        "PYTHONMALLOC": "malloc",
        # Python leaks at exit; the harnesses look for leaks. A stack for each malloc is slow.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }
    # A sanitizer ends the process, and its report would go with a captured descriptor.
    options = ["-p", "tests.fuzz.sanitize", "--capture=sys", "-q", *sys.argv[1:]]
    options += ["-o", "pythonpath=", "-k", f"not ({' or '.join(SLOW)})"]
    return subprocess.run([sys.executable, "-m", "pytest", *options, *TESTS], env=environment)


def main():
    build()
    with ThreadPoolExecutor() as pool:
        harnesses = pool.submit(run_harnesses)
        tests = run_tests()
        harnesses.result()
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
