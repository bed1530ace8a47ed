import pytest

from fectunnel.config.model import Config
from fectunnel.config.sources import warnings


@pytest.mark.parametrize(("directory", "warns"), [(".", False), ("elsewhere", True)])
def test_a_systemd_credential_draws_no_warning(directory, warns, tmp_path, monkeypatch):
    key = tmp_path / "key"
    key.touch()
    key.chmod(0o440)  # how stat shows 0400 with an ACL for the service's user
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / directory))
    assert bool(warnings(Config(key_file=key))) == warns
