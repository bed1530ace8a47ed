"""The pre-shared key and its text form."""

import base64
import hashlib
import secrets

KEY_SIZE = 32

INSECURE_KEY = hashlib.sha256(b"fectunnel insecure").digest()


def generate_key() -> str:
    """Return a new key as `fectunnel keygen` prints it."""
    return base64.b64encode(secrets.token_bytes(KEY_SIZE)).decode()


def parse_key(text: str) -> bytes:
    """Read a key. An error never repeats the text, which may be a slightly damaged secret."""
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    if not lines:
        raise ValueError("it is empty; make a key with `fectunnel keygen`")
    try:
        key = base64.b64decode(lines[0].strip("\"'"), validate=True)
    except ValueError:
        key = b""
    if len(lines) > 1 or len(key) != KEY_SIZE:
        raise ValueError("a key is one line of 44 base64 characters; `fectunnel keygen` makes one")
    return key
