"""Waiting for something that another thread or process will bring about."""

import time

PATIENCE = 30.0  # only a failing test waits this long
_POLL = 0.01


def wait_for(condition, what, timeout=PATIENCE, poll=_POLL):
    """Return the first true value of `condition()`."""
    give_up_at = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > give_up_at:
            raise AssertionError(f"gave up after {timeout:g} s of waiting for {what}")
        time.sleep(poll)
    return value
