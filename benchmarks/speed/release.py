"""Release 0.1.0 as a subject. The compatibility tests build it from git history."""

from dataclasses import replace
from functools import cache

from benchmarks.speed.load import BenchError
from benchmarks.speed.subjects import Subject
from tests.compat.installs import RELEASED_COMMIT, has_history, install_release


def released(subject: Subject) -> Subject:
    return replace(subject, name=subject.name.replace("fectunnel", "release"), is_release=True)


def prepare(subject: Subject) -> Subject:
    """Build the release only when a row needs it."""
    if not subject.is_release:
        return subject
    if not has_history():
        return replace(subject, missing=f"needs the git history back to {RELEASED_COMMIT[:7]}")
    return replace(subject, variables=_variables())


@cache
def _variables() -> tuple[tuple[str, str], ...]:
    try:
        return tuple(install_release().env.items())
    except AssertionError as error:
        raise BenchError(f"the release did not build:\n{error}") from None
