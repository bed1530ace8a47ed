"""The handshake Noise_NNpsk0_25519_AESGCM_SHA256 (noiseprotocol.org, revision 34).

-> psk, e
<- e, ee
"""

import hashlib
import hmac

# X25519 would load this on first use, and stall the first handshake.
import cryptography.hazmat.backends.openssl  # noqa: F401
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PROTOCOL_NAME = b"Noise_NNpsk0_25519_AESGCM_SHA256"
PROLOGUE = b"fectunnel"
PUBLIC_KEY_SIZE = 32


class HandshakeError(Exception):
    """The message was not written with this key, for this handshake."""


def _derive(chaining_key: bytes, material: bytes, count: int) -> list[bytes]:
    secret = hmac.digest(chaining_key, material, "sha256")
    outputs = [b""]
    for number in range(1, count + 1):
        outputs.append(hmac.digest(secret, outputs[-1] + bytes([number]), "sha256"))
    return outputs[1:]


class Handshake:
    """One run of the handshake. Its first two calls are a write and a read, in either order."""

    def __init__(self, key: bytes) -> None:
        self._hash = PROTOCOL_NAME  # exactly one hash long, so it is used as it is
        self._mix_hash(PROLOGUE)
        self._chaining_key, mixed, self._key = _derive(PROTOCOL_NAME, key, 3)
        self._mix_hash(mixed)
        self._ours: X25519PrivateKey | None = None
        self._theirs: bytes | None = None

    def write(self, payload: bytes) -> bytes:
        self._ours = X25519PrivateKey.generate()
        public = self._ours.public_key().public_bytes_raw()
        self._mix_ephemeral(public)
        sealed = AESGCM(self._key).encrypt(bytes(12), payload, self._hash)
        self._mix_hash(sealed)
        return public + sealed

    def read(self, message: bytes) -> bytes:
        self._theirs, sealed = message[:PUBLIC_KEY_SIZE], message[PUBLIC_KEY_SIZE:]
        self._mix_ephemeral(self._theirs)
        try:
            payload = AESGCM(self._key).decrypt(bytes(12), sealed, self._hash)
        except InvalidTag:
            raise HandshakeError from None
        self._mix_hash(sealed)
        return payload

    def split(self) -> tuple[bytes, bytes]:
        """Return the keys that the initiator and the responder send with."""
        initiator, responder = _derive(self._chaining_key, b"", 2)
        return initiator, responder

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _mix_key(self, material: bytes) -> None:
        self._chaining_key, self._key = _derive(self._chaining_key, material, 2)

    def _mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self._mix_key(public)
        if self._ours is not None and self._theirs is not None:
            try:
                shared = self._ours.exchange(X25519PublicKey.from_public_bytes(self._theirs))
            except ValueError:  # a short key, or one of low order
                raise HandshakeError from None
            self._mix_key(shared)
