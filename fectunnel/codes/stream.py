"""The stream encoder and decoder: a code's block matrix laid along diagonals."""

from fectunnel import _native
from fectunnel.codes.matrices import parity_matrix
from fectunnel.codes.parameters import Code

MAX_SOURCE = 65_535
LENGTH_SIZE = 2
CODED_HEADER_SIZE = 1 + LENGTH_SIZE

_MAX_SLOTS = 1 << 62

Description = tuple[bytes, int, int, int, int]


def describe(code: Code) -> Description:
    """Return `code` in the form that the C core takes."""
    if not isinstance(code, Code):
        raise TypeError(f"code must be a Code, like Code(10, 5, 2), not {type(code).__name__!r}")
    return parity_matrix(code), code.T, code.B, code.N, code.lanes


def source_capacity(code: Code, room: int) -> int:
    """Return the largest source for which every coded slot fits in `room` bytes."""
    width = (room - 1) // code.n
    return code.k * width - LENGTH_SIZE if width >= LENGTH_SIZE else 0


class Encoder:
    """Turns a stream of sources into a stream of slots that carry them and parity."""

    def __init__(self, code: Code) -> None:
        self._core = _native.Encoder(describe(code))

    def encode(self, source: bytes) -> bytes:
        """Return the next slot.

        A source has its full protection once `code.span` more slots have followed it. Encode
        empty sources to get those when there is nothing to say.
        """
        return self._core.encode(source)


class Decoder:
    """Gives back the sources of the slots that arrive, and of those that it can repair."""

    def __init__(self, code: Code) -> None:
        self._core = _native.Decoder(describe(code), MAX_SOURCE)

    def decode(self, index: int, slot: bytes) -> list[tuple[int, bytes]]:
        """Take the encoder's slot number `index`, counted from 0.

        Slots may come out of order, but one that over 48 have overtaken may repair nothing.

        Returns (index, source) for this slot, then for each slot that it repairs. A slot that
        arrives twice, or after its repair, is returned again. Raises ValueError if `slot` cannot
        be one of this code's.
        """
        if not 0 <= index < _MAX_SLOTS:
            raise ValueError(f"slot number {index} is out of range")
        repairs = self._core.decode(index, slot, 0)
        size = int.from_bytes(slot[1:CODED_HEADER_SIZE])
        return [(index, slot[CODED_HEADER_SIZE : CODED_HEADER_SIZE + size]), *repairs]
