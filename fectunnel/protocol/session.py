"""The keys that one handshake gives."""

from cryptography.exceptions import InvalidTag

from fectunnel._native import Cipher
from fectunnel.ciphers import AES, Algorithm
from fectunnel.protocol import wire
from fectunnel.protocol.wire import COUNTER_MASK, HEADER, NONCE_SIZE


class Session:
    """A connection's packets go through `sealer` and `opener`. The methods are for those that
    belong to none: the one that confirms a handshake, and a probe's."""

    __slots__ = (
        "_decrypt",
        "_encrypt",
        "algorithm",
        "created",
        "id",
        "opener",
        "sealer",
        "their_id",
    )

    def __init__(
        self,
        our_id: int,
        their_id: int,
        send_key: bytes,
        receive_key: bytes,
        now: float,
        algorithm: Algorithm = AES,
    ) -> None:
        self.id = our_id
        self.their_id = their_id
        self.created = now
        self.algorithm = algorithm
        self._encrypt = algorithm.with_key(send_key).encrypt
        self._decrypt = algorithm.with_key(receive_key).decrypt
        self.sealer = Cipher(algorithm.name, send_key, True, self._encrypt, InvalidTag)
        self.opener = Cipher(algorithm.name, receive_key, False, self._decrypt, InvalidTag)

    @property
    def cipher(self) -> str:
        """For logs."""
        slowly = "" if self.sealer.uses_system else " (slowly, as no system libcrypto has it)"
        return self.algorithm.name + slowly

    def seal(self, kind: int, number: int, plaintext: bytes) -> bytes:
        header = HEADER.pack(kind | self.their_id, number & COUNTER_MASK)
        return header + self._encrypt(_nonce(kind, 0, number), plaintext, None)

    def open(self, packet: bytes, number: int) -> bytes | None:
        """Return the plaintext of the slot or control packet of that number, if it is authentic."""
        head, _ = HEADER.unpack_from(packet)
        nonce = _nonce(head & wire.KIND_MASK, head & wire.PATH_MASK, number)
        try:
            return self._decrypt(nonce, packet[HEADER.size :], None) if number >= 0 else None
        except InvalidTag:
            return None


def _nonce(kind: int, path: int, number: int) -> bytes:
    control = wire.CONTROL_NONCES if kind == wire.CONTROL else 0
    return (path << 64 | control | number).to_bytes(NONCE_SIZE, signed=True)
