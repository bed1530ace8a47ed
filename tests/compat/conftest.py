"""`make compat-test`: what each release offers, as it says itself, still works."""

import pytest

from tests.compat.installs import OURS, RELEASES, has_history, install_release


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    if not has_history(version := request.param):
        pytest.skip(f"needs the git history back to {version}: git fetch --unshallow")
    return install_release(version)


@pytest.fixture(scope="session")
def both(release):
    return release, OURS


@pytest.fixture(params=["released send, our recv", "our send, released recv"])
def mixed(request, both):
    """The installs that run `send` and `recv`."""
    return both if request.param.startswith("released") else both[::-1]


@pytest.fixture(scope="session")
def released_key(release):
    return release.output("keygen")


@pytest.fixture
def bench(bench, released_key):
    bench.key_file.write_text(released_key)
    return bench
