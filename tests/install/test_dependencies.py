"""Each platform is asked only for those large packages that have wheels for it."""

import runpy
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
LARGE = {"galois", "numpy", "uvloop"}

# The tags are those that pip accepts there.
PLATFORMS = {
    "a PC": ("manylinux_2_36_x86_64 manylinux2014_x86_64 linux_x86_64", LARGE),
    "64-bit ARM": ("manylinux_2_36_aarch64 linux_aarch64", LARGE),
    "a Mac": ("macosx_14_0_arm64 macosx_14_0_universal2", LARGE),
    "an Intel Mac": ("macosx_14_0_x86_64 macosx_14_0_universal2", {"numpy", "uvloop"}),
    "musl": ("musllinux_1_2_x86_64 linux_x86_64", {"numpy", "uvloop"}),
    "musl on 64-bit ARM": ("musllinux_1_2_aarch64 linux_aarch64", {"numpy", "uvloop"}),
    "32-bit ARM": ("manylinux_2_36_armv7l linux_armv7l", set()),
    "the same on a 64-bit kernel": ("manylinux_2_36_armv8l manylinux_2_36_armv7l", set()),
    "s390x": ("manylinux_2_36_s390x linux_s390x", set()),
}


@pytest.mark.parametrize(("tags", "expected"), PLATFORMS.values(), ids=PLATFORMS)
def test_what_is_required(monkeypatch, tags, expected):
    declared = {}
    monkeypatch.setattr("packaging.tags.platform_tags", tags.split)
    monkeypatch.setattr("setuptools.setup", declared.update)
    monkeypatch.chdir(ROOT)
    runpy.run_path("setup.py")
    names = {Requirement(each).name for each in declared["install_requires"]}
    assert names & LARGE == expected
    assert {"cryptography", "pydantic"} <= names
