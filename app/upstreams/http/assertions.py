"""Signing in with a private key: a signed JWT is exchanged for an access token (RFC 7523)."""

import json
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from cryptography.exceptions import UnsupportedAlgorithm
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import RSAKey

from app.upstreams.base import UpstreamContext
from app.upstreams.http.auth import TokenAuth
from app.upstreams.http.reply import Reply

# Within Okta's and Google's hour, with room for clocks that differ.
_LIFETIME_SECONDS = 3000


# Checking a key takes tens of milliseconds, and settings are read for every lookup.
@lru_cache(maxsize=32)
def read_private_key(text: str) -> RSAKey:
    """From PEM or a JSON Web Key. The ValueError never quotes the text."""
    text = text.strip()
    try:
        key = RSAKey.import_key(json.loads(text) if text.startswith("{") else text)
        if key.is_private:
            return key
    except (ValueError, TypeError, LookupError, RecursionError, JoseError, UnsupportedAlgorithm):
        pass
    raise ValueError("must hold an RSA private key that has no passphrase")


@dataclass(frozen=True)
class Assertion:
    key: RSAKey
    key_id: str | None
    claims: Mapping[str, str]
    # The token request's other fields, and the one that carries the JWT.
    form: Mapping[str, str]
    form_field: str


class AssertionAuth(TokenAuth):
    def __init__(self, token_url: str, context: UpstreamContext, assertion: Assertion) -> None:
        self._signed: list[str] = []
        super().__init__(token_url, context, self._signed)
        self._assertion = assertion

    def _ask(self) -> Reply:
        assertion = self._assertion
        now = int(time.time())
        header = {"alg": "RS256", "typ": "JWT"}
        if assertion.key_id:
            header["kid"] = assertion.key_id
        claims = {
            **assertion.claims,
            "aud": self._token_url,
            "iat": now,
            "exp": now + _LIFETIME_SECONDS,
            "jti": str(uuid.uuid4()),
        }
        self._signed[:] = [jwt.encode(header, claims, assertion.key)]
        return self._post({**assertion.form, assertion.form_field: self._signed[0]})
