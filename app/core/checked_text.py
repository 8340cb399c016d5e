"""Bytes as text for a cursor, with a checksum that catches accidents and proves nothing."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from hashlib import blake2b

_CHECKSUM_BYTES = 8


def as_checked_text(packed: bytes) -> str:
    checksum = blake2b(packed, digest_size=_CHECKSUM_BYTES).digest()
    return urlsafe_b64encode(packed + checksum).decode().rstrip("=")


def from_checked_text(text: str) -> bytes:
    """Empty, unless the text is exactly as it was written."""
    try:
        packed = urlsafe_b64decode(text + "==")[:-_CHECKSUM_BYTES]
    except ValueError:
        return b""
    return packed if as_checked_text(packed) == text else b""
