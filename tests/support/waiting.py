"""Waiting for something that another thread or process will bring about."""

import threading
import time

PATIENCE = 30.0  # only a failing test waits this long
_POLL = 0.01


def wait_for(condition, what, timeout=PATIENCE, poll=_POLL):
    """Return the first true value of `condition()`."""
    give_up_at = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > give_up_at:
            raise AssertionError(f"gave up after {timeout:g} s of waiting for {what}")
        threading.Event().wait(poll)  # in real time, as a test may be holding its clock
    return value


def unstalled(action, seconds):
    """Return the result of the first call of `action` that takes less than `seconds`.

    This is for code that reads a clock which no test can set. Only the wall clock, and never
    the result, decides whether a call counts.
    """

    def attempt():
        started = time.time()
        result = action()
        return time.time() - started < seconds and [result]

    return wait_for(attempt, f"{seconds:g} s without a stall")[0]
