"""The keys that one handshake gives."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fectunnel._native import Cipher
from fectunnel.protocol import wire
from fectunnel.protocol.wire import COUNTER_MASK, HEADER, NONCE_SIZE


class Session:
    """A connection's packets go through `sealer` and `opener`. The methods are for those that
    belong to none: the one that confirms a handshake, and a probe's."""

    __slots__ = ("_decrypt", "_encrypt", "created", "id", "opener", "sealer", "their_id")

    def __init__(
        self, our_id: int, their_id: int, send_key: bytes, receive_key: bytes, now: float
    ) -> None:
        self.id = our_id
        self.their_id = their_id
        self.created = now
        self._encrypt = AESGCM(send_key).encrypt
        self._decrypt = AESGCM(receive_key).decrypt
        self.sealer = Cipher(send_key, True, self._encrypt, InvalidTag)
        self.opener = Cipher(receive_key, False, self._decrypt, InvalidTag)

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
