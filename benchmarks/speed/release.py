"""Release 0.2.0 as a subject. The compatibility tests build it from git history."""

from dataclasses import replace
from functools import cache

from benchmarks.speed.load import BenchError
from benchmarks.speed.subjects import Subject
from tests.compat.installs import has_history, install_release

VERSION = "0.2.0"


def released(subject: Subject) -> Subject:
    return replace(subject, name=subject.name.replace("fectunnel", "release"), is_release=True)


def prepare(subject: Subject) -> Subject:
    """Build the release only when a row needs it."""
    if not subject.is_release:
        return subject
    if not has_history(VERSION):
        return replace(subject, missing=f"needs the git history back to {VERSION}")
    return replace(subject, variables=_variables())


@cache
def _variables() -> tuple[tuple[str, str], ...]:
    try:
        return tuple(install_release(VERSION).env.items())
    except AssertionError as error:
        raise BenchError(f"the release did not build:\n{error}") from None
