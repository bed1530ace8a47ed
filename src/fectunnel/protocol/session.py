"""The keys that one handshake gives."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fectunnel.protocol import wire
from fectunnel.protocol.wire import COUNTER_MASK, HEADER, NONCE_SIZE


class Session:
    __slots__ = ("_control_head", "_decrypt", "_encrypt", "_slot_head", "created", "id")

    def __init__(
        self, our_id: int, their_id: int, send_key: bytes, receive_key: bytes, now: float
    ) -> None:
        self.id = our_id
        self.created = now
        self._decrypt = AESGCM(receive_key).decrypt
        self._encrypt = AESGCM(send_key).encrypt
        self._slot_head = wire.SLOT | their_id
        self._control_head = wire.CONTROL | their_id

    def seal_slots(self, first: int, slots: list[bytes]) -> list[bytes]:
        encrypt, pack, head = self._encrypt, HEADER.pack, self._slot_head
        return [
            pack(head, index & COUNTER_MASK) + encrypt(index.to_bytes(NONCE_SIZE), slot, None)
            for index, slot in enumerate(slots, first)
        ]

    def open(self, packet: bytes, index: int) -> bytes | None:
        """Return the plaintext of slot or control packet number `index`, if it is authentic."""
        if packet[0] << 24 & wire.KIND_MASK == wire.CONTROL:
            index |= wire.CONTROL_NONCES
        try:
            return self._decrypt(index.to_bytes(NONCE_SIZE), packet[HEADER.size :], None)
        except InvalidTag:
            return None

    def seal_control(self, index: int, frames: bytes) -> bytes:
        nonce = (wire.CONTROL_NONCES | index).to_bytes(NONCE_SIZE)
        header = HEADER.pack(self._control_head, index & COUNTER_MASK)
        return header + self._encrypt(nonce, frames, None)
