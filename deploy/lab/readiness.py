"""Waits for another container of the lab."""

import contextlib
import http.client
import sys
import time

METRICS_PORT = 9464
PATIENCE = 120.0


def wait_until_ready(service: str) -> None:
    give_up_at = time.monotonic() + PATIENCE
    while not is_ready(service):
        if time.monotonic() > give_up_at:
            sys.exit(f"{service} is not ready after {PATIENCE:.0f} s: see its log")
        time.sleep(0.2)


def is_ready(service: str) -> bool:
    connection = http.client.HTTPConnection(service, METRICS_PORT, timeout=2)
    with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
        connection.request("GET", "/readyz")
        return connection.getresponse().status == http.HTTPStatus.OK
    return False
