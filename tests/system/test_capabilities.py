"""A process with a container's capabilities is told what to do, and to do so works."""

import re
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from tests.support.processes import Daemon
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.skipif(not shutil.which("setpriv"), reason="setpriv is not installed")

IMAGES_USER = 65532
CASES = {
    "mark": ("NET_ADMIN", "--listen=127.0.0.1:7000 --mark=1"),
    "low port": ("NET_BIND_SERVICE", "--listen=127.0.0.1:700"),
    "low metrics port": ("NET_BIND_SERVICE", "--listen=127.0.0.1:7000 --metrics=127.0.0.1:80"),
}


class Contained(Daemon):
    """As under `docker run --user USER --cap-drop ALL --cap-add CAPABILITY`.

    It may also read every file, since the checkout may be private.
    """

    def __init__(self, user, capability, flags, log_path):
        reading = "+dac_read_search"
        command = [
            *("setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", "--no-new-privs"),
            f"--bounding-set=-all,{reading},+{capability.lower()}",
            *(f"--inh-caps=-all,{reading}", f"--ambient-caps=-all,{reading}"),
            *(sys.executable, "-m", "fectunnel", "recv", "--to=127.0.0.1:5004", "--insecure"),
            *flags.split(),
        ]
        with log_path.open("w") as log:
            super().__init__("recv", subprocess.Popen(command, stderr=log), log_path)

    def close(self):
        self.kill()


@pytest.mark.parametrize("case", CASES)
def test_the_advice_for_a_container_works(namespace, tmp_path, case):
    capability, flags = CASES[case]
    with closing(Contained(IMAGES_USER, capability, flags, tmp_path / "refused")) as refused:
        assert refused.process.wait(PATIENCE) == 2
    advice = re.search(r"`--user (\d+) --cap-add (\w+)`", refused.log)
    assert advice, refused.log
    with closing(Contained(*advice.groups(), flags, tmp_path / "advised")) as advised:
        assert advised.wait_for_log("ready: ")
