"""Making, checking and hashing passwords."""

import secrets
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from app.core.errors import Invalid

MIN_LENGTH = 8
MAX_LENGTH = 1024

# OWASP's first recommended Argon2id setting. The library's own takes 64 MB a login, which a
# small host cannot spare.
_hasher = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
# Without the characters that look alike, since people copy these by eye.
_ALPHABET = "abcdefghijkmnpqrstuvwxyzABCDEFGHJKLMNPQRSTUVWXYZ23456789"


def random_password() -> str:
    return "".join(secrets.choice(_ALPHABET) for _ in range(20))


def hash_password(password: str) -> str:
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise Invalid.field("password", f"must have {MIN_LENGTH} to {MAX_LENGTH} characters")
    return _hasher.hash(_as_bytes(password))


def password_matches(password: str, password_hash: str | None) -> bool:
    """Takes as long without a hash, so that timing does not tell which accounts exist."""
    try:
        return _hasher.verify(password_hash or _unguessable_hash(), _as_bytes(password))
    except (VerificationError, InvalidHashError):
        return False


@cache
def _unguessable_hash() -> str:
    return hash_password(random_password())


def _as_bytes(password: str) -> bytes:
    return password.encode(errors="surrogatepass")
