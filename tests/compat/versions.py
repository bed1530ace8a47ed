"""Marks for the tests that do not apply to every release."""

import pytest

from tests.compat.installs import RELEASES


def only(*versions):
    return pytest.mark.parametrize("release", versions, indirect=True)


def since(version):
    versions = list(RELEASES)
    return only(*versions[versions.index(version) :])


# For slow tests of keys and names: each release passed them, so the latest has those of the rest.
latest = only(list(RELEASES)[-1])
