from collections import Counter

DROP_REASONS: tuple[str, ...]

class Endpoint:
    """Batched calls on a UDP socket that someone else owns. Make it before binding."""

    def __init__(
        self,
        fd: int,
        family: int,
        drops: Counter[str],
        connected: bool,
        wildcard: bool,
        dont_fragment: bool,
        batching: bool,
        offload: bool,
    ) -> None: ...
    def receive(self, max_age: float = 0.0) -> list[tuple[bytes, list[bytes]]]:
        """Read one batch as (source, datagrams) runs; [] if nothing waits.

        A batch is at most 32 messages, each a datagram or a run joined by GRO, and fewer if
        they are large. Datagrams that waited more than a positive `max_age` are dropped as
        "stale"; so are those older than 0.25 s while the reader has not kept up for that long.
        """

    def send(self, datagrams: list[bytes], /, to: bytes | None = None) -> None:
        """Send in order. Whatever cannot go at once is counted in `drops`, never queued."""

    def count_kernel_drops(self) -> None:
        """Add the receive queue's new overflows to drops["kernel"]. Only Linux reports them."""

    @property
    def uses_gso(self) -> bool: ...
    def _detach(self) -> None:
        """Stop using the descriptor: nothing more is received, and sends are "send_error"."""
