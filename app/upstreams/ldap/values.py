"""Which attributes may be stored, and how their values become JSON."""

import re
from base64 import b64encode
from uuid import UUID

_SECRET = re.compile(
    r"passw|passphrase|pwd|secret|credential|hash|privatekey|pkcs12|krb5?(principal|m)?key"
    r"|krbextradata|recovery|keypackage|ownerinformation|trustauth|dpapi|otpkey|masterkey"
    r"|authenticationdata|^userpin$"
)
# These only say when something happened to a password.
_DATES_OF_SECRETS = frozenset(
    {"pwdlastset", "pwdchangedtime", "pwdaccountlockedtime", "sambapwdlastset"}
)
_SECURITY_IDS = frozenset({"objectsid", "sidhistory"})
_BINARY = re.compile(r"photo$|certificate$|^audio$")


def is_secret(attribute: str) -> bool:
    name = attribute.lower().partition(";")[0]
    return name not in _DATES_OF_SECRETS and _SECRET.search(name) is not None


def as_json(attribute: str, values: list[bytes]) -> str | list[str]:
    """One value as text, several as a sorted list."""
    texts = sorted(_as_text(attribute.lower(), value) for value in values)
    return texts[0] if len(texts) == 1 else texts


def guid_text(raw: bytes) -> str:
    return str(UUID(bytes_le=raw))


def sid_text(raw: bytes) -> str:
    parts = [int.from_bytes(raw[start : start + 4], "little") for start in range(8, len(raw), 4)]
    return "-".join(map(str, ["S", raw[0], int.from_bytes(raw[2:8], "big"), *parts]))


def _as_text(name: str, value: bytes) -> str:
    if name in _SECURITY_IDS and len(value) >= 8:
        return sid_text(value)
    if name.endswith("guid") and len(value) == 16:
        return guid_text(value)
    if b"\0" not in value and not _BINARY.search(name):
        try:
            return value.decode()
        except UnicodeDecodeError:
            pass
    return b64encode(value).decode()
