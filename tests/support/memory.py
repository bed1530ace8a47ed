"""How much memory a piece of a test leaves allocated. tracemalloc does not see the C core."""

import ctypes
import gc
import sys

import pytest

_FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class _Mallinfo(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_size_t) for name in _FIELDS.split())


_mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
if _mallinfo:
    _mallinfo.restype = _Mallinfo


def _malloced():
    heap = _mallinfo() if _mallinfo else _Mallinfo()
    return heap.uordblks + heap.hblkhd


def kept_by(action):
    """Return what `action` leaves allocated: how many Python objects, and bytes from malloc."""
    if not _malloced():
        pytest.skip("needs the malloc of glibc 2.33 or later")
    gc.collect()  # which also empties the free lists
    objects, size = sys.getallocatedblocks(), _malloced()
    action()
    gc.collect()
    return sys.getallocatedblocks() - objects, _malloced() - size
