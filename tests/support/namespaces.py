"""Nameless network namespaces, which vanish with their last user."""

import ctypes
import os
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000


def _call(name, *arguments):
    """The os module has unshare and setns only from Python 3.12."""
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _open_current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _coming_back():
    home = _open_current()
    try:
        yield
    finally:
        try:
            _call("setns", home)
        finally:
            os.close(home)


def current():
    """Return a path by which another process can `enter` this thread's namespace."""
    return f"/proc/{os.getpid()}/task/{threading.get_native_id()}/ns/net"


def enter(path):
    if sys.platform == "linux" and not os.path.samefile(path, current()):
        with open(path) as namespace:
            _call("setns", namespace.fileno())


def unavailable():
    """Return why namespaces cannot be made here, or None."""
    if sys.platform != "linux" or not shutil.which("ip"):
        return "network namespaces need Linux and iproute2"
    try:
        Namespace().close()
    except OSError as error:
        return f"network namespaces need root: {error.strerror}"
    return None


class Namespace:
    def __init__(self):
        with _coming_back():
            _call("unshare")
            self._descriptor = _open_current()
        self.ip("link set lo up")

    @contextmanager
    def entered(self):
        """Sockets, threads and processes that this thread makes meanwhile stay inside."""
        with _coming_back():
            _call("setns", self._descriptor)
            yield

    def ip(self, *commands):
        with self.entered():
            subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def join(self, other, name, mtu=1500):
        """Add a cable to `other`, with an interface called `name` at each end."""
        there = f"/proc/{os.getpid()}/fd/{other._descriptor}"
        self.ip(f"link add {name} mtu {mtu} type veth peer name {name} mtu {mtu} netns {there}")
        for end in (self, other):
            # Without segments of one, a batch would cross the cable as one large packet.
            end.ip(f"link set {name} gso_max_segs 1 up")

    def close(self):
        os.close(self._descriptor)
