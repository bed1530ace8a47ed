"""The limit on open files, which bounds the flows that each have a socket."""

import contextlib
import resource

_SPARE_FILES = 256  # for all that is not a flow


def make_room_for_sockets(wanted: int) -> int:
    """Raise the soft limit as far as needed and allowed. Return how many sockets then fit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    files = wanted + _SPARE_FILES
    if hard != resource.RLIM_INFINITY:
        files = min(files, hard)
    while 0 <= soft < files:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (files, hard))
            soft = files
        files = files * 7 // 8  # macOS refuses what it reports as allowed
    return wanted if soft < 0 else min(wanted, max(soft - _SPARE_FILES, soft // 2))
