"""Marks for the tests that do not apply to every release."""

import pytest

from tests.compat.installs import RELEASES


def only(*versions):
    return pytest.mark.parametrize("release", versions, indirect=True)


def since(version):
    versions = list(RELEASES)
    return only(*versions[versions.index(version) :])


# For slow tests of keys: each release passed them, so the latest has all the keys of the others.
latest = only(list(RELEASES)[-1])
