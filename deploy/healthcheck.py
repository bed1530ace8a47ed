"""The image's health check: asks the container's main process for /healthz.

Without a metrics address there is nothing to ask, and a running process counts as healthy.
"""

import argparse
import http.client
import os
import sys
import tomllib
from pathlib import Path

from fectunnel import limits
from fectunnel.textfiles import read_text

TIMEOUT = 3.0
LOOPBACK_FOR_WILDCARD = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


def metrics_address() -> str | None:
    """From a flag, the variable or the config file, in the daemons' order."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--metrics", default=os.environ.get("FECTUNNEL_METRICS"))
    parser.add_argument("--config", default=os.environ.get("FECTUNNEL_CONFIG"))
    words = os.fsdecode(Path("/proc/1/cmdline").read_bytes()).split("\0")
    # `docker run --init` puts a "--" before the command.
    given, _ = parser.parse_known_args([word for word in words if word != "--"])
    return given.metrics or (address_in_file(Path(given.config)) if given.config else None)


def address_in_file(config: Path) -> str | None:
    try:
        return tomllib.loads(read_text(config, limits.MAX_SETTINGS_FILE)).get("metrics")
    except ValueError:
        return None  # the daemon outlives a bad edit, but would not survive a restart


def main() -> None:
    address = metrics_address()
    if address is None:
        print("not checked: there is no metrics address")
        return
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    host = LOOPBACK_FOR_WILDCARD.get(host, host)
    connection = http.client.HTTPConnection(host, int(port), timeout=TIMEOUT)
    try:
        connection.request("GET", "/healthz")
        status = connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"no answer from {address}: {error}")
    if status != http.HTTPStatus.OK:
        sys.exit(f"{address} answered {status}")
    print(f"{address} answered {status}")


if __name__ == "__main__":
    main()
