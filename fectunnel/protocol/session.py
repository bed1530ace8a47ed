"""The keys that one handshake gives."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fectunnel._native import coding
from fectunnel.protocol import wire
from fectunnel.protocol.wire import COUNTER_MASK, HEADER, NONCE_SIZE


class Session:
    __slots__ = ("_decrypt", "_encrypt", "_their_id", "created", "id")

    def __init__(
        self, our_id: int, their_id: int, send_key: bytes, receive_key: bytes, now: float
    ) -> None:
        self.id = our_id
        self.created = now
        self._their_id = their_id
        self._decrypt = AESGCM(receive_key).decrypt
        self._encrypt = AESGCM(send_key).encrypt

    def install(self, writer: coding.SlotWriter, reader: coding.SlotReader) -> None:
        writer.use_key(wire.SLOT | self._their_id, self._encrypt)
        reader.use_key(wire.SLOT | self.id, self._decrypt, InvalidTag)

    def seal(self, kind: int, index: int, plaintext: bytes) -> bytes:
        header = HEADER.pack(kind | self._their_id, index & COUNTER_MASK)
        return header + self._encrypt(_nonce(kind, index), plaintext, None)

    def open(self, packet: bytes, index: int) -> bytes | None:
        """Return the plaintext of slot or control packet number `index`, if it is authentic."""
        nonce = _nonce(packet[0] << 24 & wire.KIND_MASK, index)
        try:
            return self._decrypt(nonce, packet[HEADER.size :], None)
        except InvalidTag:
            return None


def _nonce(kind: int, index: int) -> bytes:
    return (index | wire.CONTROL_NONCES if kind == wire.CONTROL else index).to_bytes(NONCE_SIZE)
