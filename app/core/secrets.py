"""Encryption at rest, under keys derived from SECRET_KEY."""

from base64 import urlsafe_b64encode
from functools import lru_cache

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from sqlalchemy import LargeBinary

from app.core.errors import Misconfigured
from app.core.settings import current_settings


class Sealed(LargeBinary):
    """The column type for what `seal` returns. Key rotation finds its work by this type."""


class WrongSecretKey(Misconfigured):
    code = "wrong_secret_key"


def seal(plain: str) -> bytes:
    return _cipher().encrypt(plain.encode())


def unseal(sealed: bytes) -> str:
    try:
        return _cipher().decrypt(sealed).decode()
    except InvalidToken:
        raise WrongSecretKey(
            "Stored credentials were encrypted with another SECRET_KEY. Set that key again, or "
            "add it to SYNCSTEAD_OLD_SECRET_KEYS."
        ) from None


def _cipher() -> MultiFernet:
    settings = current_settings()
    return MultiFernet([_fernet(key) for key in (settings.secret_key, *settings.old_secret_keys)])


@lru_cache
def _fernet(secret_key: str) -> Fernet:
    derivation = HKDF(SHA256(), length=32, salt=None, info=b"syncstead credentials")
    return Fernet(urlsafe_b64encode(derivation.derive(secret_key.encode())))
