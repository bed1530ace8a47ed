from typing import TypeAlias, final

_Description: TypeAlias = tuple[bytes, int, int, int, int]  # matrix, T, B, N, lanes

@final
class Encoder:
    def __new__(cls, description: _Description, /) -> Encoder: ...
    def encode(self, source: bytes, /) -> bytes:
        """Return the next coded slot: age, length, source and parities."""
    def largest_parity(self) -> int:
        """Return the most parity bytes that the sources so far can put in one slot."""

@final
class Decoder:
    def __new__(cls, description: _Description, max_source: int, /) -> Decoder: ...
    def decode(self, index: int, buffer: bytes, offset: int, /) -> list[tuple[int, bytes]]:
        """Take the coded slot at `buffer[offset:]`; return the (index, source) that it repairs."""
    def take_effort(self) -> int:
        """Return the work spent on gaps since the last call, in steps of a few nanoseconds."""

def kernels() -> list[str]:
    """Name the kernels that this CPU runs. The first is the default."""

def use_kernel(name: str, /) -> None: ...
def add_scaled(target: bytearray | memoryview, source: bytes | memoryview, weight: int, /) -> None:
    """Add `weight * source` to `target` in GF(256)."""
