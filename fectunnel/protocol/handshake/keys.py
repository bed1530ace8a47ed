"""The pre-shared key and its text form."""

import base64
import hashlib
import re
import secrets

KEY_SIZE = 32

INSECURE_KEY = hashlib.sha256(b"fectunnel insecure").digest()

_KEY_TEXT = re.compile(r"[A-Za-z0-9+/]{43}=")
# Also what is left of a key that lost its padding, or a few slashes when it was read as a path.
_KEY_REMAINS = re.compile(r"[A-Za-z0-9+/]{36,}=|(?<![\w+/])[A-Za-z0-9+/]{43}(?![\w+/])")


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


def holds_key(text: str) -> bool:
    return _KEY_TEXT.search(text) is not None


def redact(text: str) -> str:
    """Hide anything shaped like a key, such as one given by mistake as a file name."""
    return _KEY_REMAINS.sub(_hide, text)


def _hide(match: re.Match[str]) -> str:
    # A path can have a key's length and alphabet, but seldom as many capitals.
    is_key = match[0].endswith("=") or sum(map(str.isupper, match[0])) >= 4
    return "<key>" if is_key else match[0]
