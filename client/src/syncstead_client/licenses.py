"""Verifying a licence, which is a compact JWS, with nothing but the workspace's public keys."""

import json
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from syncstead_client.errors import InvalidLicense, ReplicaError
from syncstead_client.transport import Json

_ALGORITHM = "ES256"
_NUMBER_BYTES = 32
_CLAIM_TYPES = {
    **dict.fromkeys(("tenantId", "sub", "bundleId", "bundleSha256"), str),
    **dict.fromkeys(("iat", "exp"), int),
    "settings": dict,
}


class Expected(NamedTuple):
    tenant_id: str
    subject: str | None
    bundle_sha256: str
    now: float


def verify(text: str, keys: Mapping[str, Json], expected: Expected) -> Json:
    """Gives its claims, or raises InvalidLicense."""
    header, claims, signature = _parts_of(text)
    if header.get("alg") != _ALGORITHM:
        raise InvalidLicense("wrong_algorithm", f"The licence is not signed with {_ALGORITHM}.")
    key = keys.get(header["kid"]) if isinstance(header.get("kid"), str) else None
    if key and not _is_signed_by(key, text.rpartition(".")[0].encode(), signature):
        raise InvalidLicense("bad_signature", "The licence's signature does not match its text.")
    if any(type(claims.get(name)) is not kind for name, kind in _CLAIM_TYPES.items()):
        raise _malformed()
    # Another workspace's key is unknown, and so in time is that of an expired licence. These
    # causes are the more useful ones, and a refusal needs no signature to back it.
    _check_claims(claims, expected)
    if key is None:
        message = "The licence's signing key is not among the workspace's. If it is new, pull."
        raise InvalidLicense("unknown_key", message)
    return claims


def claims_of(text: str) -> Json:
    """Unverified."""
    return _parts_of(text)[1]


def _check_claims(claims: Json, expected: Expected) -> None:
    if claims["tenantId"] != expected.tenant_id:
        raise InvalidLicense("wrong_workspace", "The licence is from another workspace.")
    if claims["sub"] != expected.subject:
        raise InvalidLicense("wrong_subject", "The licence is for another subject.")
    if claims["bundleSha256"] != expected.bundle_sha256.lower():
        raise InvalidLicense("wrong_bundle", "The licence is for a bundle with another SHA-256.")
    if claims["exp"] <= expected.now:
        ended = datetime.fromtimestamp(max(0, claims["exp"]), UTC)
        raise InvalidLicense("expired", f"The licence expired at {ended:%Y-%m-%dT%H:%M:%SZ}.")


def _parts_of(text: str) -> tuple[Json, Json, bytes]:
    try:
        header, claims, signature = map(_decoded, text.split("."))
        objects: list[Any] = [json.loads(part.decode()) for part in (header, claims)]
    except (ValueError, RecursionError):
        raise _malformed() from None
    if not all(isinstance(one, dict) for one in objects):
        raise _malformed()
    return objects[0], objects[1], signature


def _decoded(part: str) -> bytes:
    """Only the one spelling of these bytes, so that no altered text passes for the licence."""
    data = urlsafe_b64decode(part + "==")
    if urlsafe_b64encode(data).decode().rstrip("=") != part:
        raise ValueError("not base64url")
    return data


def _malformed() -> InvalidLicense:
    return InvalidLicense("malformed", "This is no licence, or it is damaged.")


def _is_signed_by(key: Json, message: bytes, signature: bytes) -> bool:
    try:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric import ec, utils
        from cryptography.hazmat.primitives.hashes import SHA256
    except ImportError:
        raise ReplicaError(
            "Verifying a licence needs the package cryptography. Install the client with its"
            " extra `licenses`."
        ) from None
    x, y = (int.from_bytes(_decoded(key[name])) for name in ("x", "y"))
    r, s = int.from_bytes(signature[:_NUMBER_BYTES]), int.from_bytes(signature[_NUMBER_BYTES:])
    public_key = ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1()).public_key()
    try:
        public_key.verify(utils.encode_dss_signature(r, s), message, ec.ECDSA(SHA256()))
    except InvalidSignature:
        return False
    return len(signature) == 2 * _NUMBER_BYTES
