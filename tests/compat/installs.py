"""The releases, built from git history, and this checkout, behind one interface."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support import clock, processes

RELEASES = {
    "0.1.0": "dc1e2839ace5adcf5b4e90e3f1c645dbe75d75e9",
    "0.2.0": "7e52db136970cc488f31ba53ebd80214559767a9",
}
ROOT = Path(__file__).parents[2]

_PROGRAMS = Path(__file__).parent / "programs"


class Install(NamedTuple):
    source: Path
    packages: Path  # the folder that holds its fectunnel/

    @property
    def env(self):
        # Without a safe path, `python -m` would prefer the fectunnel/ in the working directory.
        return {"PYTHONPATH": str(self.packages), "PYTHONSAFEPATH": "1"}

    def run(self, *arguments, env=None, **flags):
        return processes.run(*arguments, env=self.env | (env or {}), **flags)

    def output(self, *arguments, **flags):
        done = self.run(*arguments, **flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ask(self, program, *arguments):
        """Return the JSON that one of programs/ prints when it imports this install."""
        command = [sys.executable, _PROGRAMS / f"{program}.py", *map(str, arguments)]
        return json.loads(_call(*command, env=clock.passed_on(os.environ | self.env)))

    def start(self, bench, role, to, env=None, **flags):
        """Start `send` or `recv` as the bench does, and make sure that it runs this code."""
        if env or self != OURS:  # or else the bench can fork it
            flags["env"] = self.env | (env or {})
        daemon = getattr(bench, role)(to, **flags)
        if sys.platform == "linux":
            mapped = Path(f"/proc/{daemon.process.pid}/maps").read_text()
            assert f"{self.packages.resolve()}/fectunnel/_native" in mapped
        return daemon


OURS = Install(ROOT, ROOT)


def has_history(version):
    command = ["git", "-C", ROOT, "cat-file", "-e", f"{RELEASES[version]}^{{tree}}"]
    return shutil.which("git") and subprocess.run(command, capture_output=True).returncode == 0


def install_release(version):
    """Build it once. It shares our dependencies, and its C modules suit every Python."""
    home = ROOT / "build/compat" / RELEASES[version][:7]
    release = Install(home / "source", home / "packages")
    home.mkdir(parents=True, exist_ok=True)
    with (home / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # each pytest worker comes here
        if not release.packages.exists():
            _build(release, RELEASES[version])
    where = _call(
        sys.executable, "-c", "import fectunnel; print(fectunnel.__file__)", env=release.env
    )
    assert Path(where.decode().strip()).is_relative_to(release.packages)
    return release


def _build(release, commit):
    unfinished = release.packages.with_name("unfinished")
    for folder in (release.source, unfinished):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    archive = _call("git", "archive", commit)
    _call("tar", "-x", "-C", release.source, input=archive)
    # Our CFLAGS may hold -Werror, and nobody can mend a new compiler's warnings about old code.
    env = {name: value for name, value in os.environ.items() if name != "CFLAGS"}
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps"]
    _call(*pip, "--no-build-isolation", "--target", unfinished, release.source, env=env)
    unfinished.rename(release.packages)


def _call(*command, **options):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout
