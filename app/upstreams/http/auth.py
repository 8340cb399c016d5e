"""The ways of proving who we are: fixed headers, and OAuth tokens that are renewed."""

import math
import time
import uuid
from base64 import b64encode
from collections.abc import Iterable, Mapping
from typing import Literal
from urllib.parse import quote_plus, urlencode

from joserfc import jwt
from joserfc.jwk import RSAKey

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import CredentialsRefused, UpstreamError
from app.upstreams.http.client import Auth, HttpClient
from app.upstreams.http.fields import fits_a_header
from app.upstreams.http.reply import Reply, finite_number

ClientAuthentication = Literal["auto", "basic", "post"]

_REFUSALS = (400, 401, 403)
_SHARE_OF_LIFETIME_USED = 0.9
# Within Okta's and Google's hour, with room for clocks that differ.
_ASSERTION_SECONDS = 3000


class HeaderAuth(Auth):
    def __init__(self, secret: str, scheme: str = "Bearer", name: str = "Authorization") -> None:
        self._secret = secret
        self._headers = {name: f"{scheme} {secret}".strip()}

    def headers(self) -> Mapping[str, str]:
        return self._headers

    def secrets(self) -> Iterable[str]:
        return (self._secret,)


def basic_auth(username: str, password: str) -> HeaderAuth:
    return HeaderAuth(b64encode(f"{username}:{password}".encode()).decode(), "Basic")


class TokenAuth(Auth):
    """Asks for a token when one is first needed, shortly before it expires, and when refused."""

    def __init__(self, token_url: str, context: UpstreamContext, secrets: Iterable[str]) -> None:
        self._token_url = token_url
        self._endpoint = HttpClient(token_url, context, secrets=secrets)
        self._token = ""
        self._renew_at = -math.inf

    def headers(self) -> Mapping[str, str]:
        if time.monotonic() >= self._renew_at:
            self._keep(self._ask())
        return {"Authorization": f"Bearer {self._token}"}

    def renew(self) -> bool:
        self._renew_at = -math.inf
        return True

    def secrets(self) -> Iterable[str]:
        return (self._token,)

    def close(self) -> None:
        self._endpoint.close()

    def _ask(self) -> Reply:
        raise NotImplementedError

    def _post(self, form: Mapping[str, str | None], auth: Auth | None = None) -> Reply:
        body = urlencode({name: value for name, value in form.items() if value}).encode()
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        headers.update(auth.headers() if auth else {})
        return self._endpoint.request("POST", self._token_url, body, headers, _REFUSALS)

    def _refusal(self, reply: Reply) -> CredentialsRefused:
        return CredentialsRefused(f"The credentials were refused. {self._endpoint.describe(reply)}")

    def _keep(self, reply: Reply) -> None:
        if not reply.ok:
            raise self._refusal(reply)
        token = reply.pick("access_token")
        if not isinstance(token, str) or not fits_a_header(token):
            raise UpstreamError(f"{self._endpoint.place(reply)} gave no usable access_token.")
        lifetime = finite_number(reply.pick("expires_in")) or math.inf
        self._token = token
        self._renew_at = time.monotonic() + lifetime * _SHARE_OF_LIFETIME_USED


class ClientCredentials(TokenAuth):
    """With `auto`, sends the secret in the form, and in a Basic header if that is refused."""

    def __init__(
        self,
        token_url: str,
        context: UpstreamContext,
        client_id: str,
        client_secret: str,
        form: Mapping[str, str | None] | None = None,
        method: ClientAuthentication = "auto",
    ) -> None:
        self._basic = basic_auth(quote_plus(client_id), quote_plus(client_secret))
        super().__init__(token_url, context, [client_secret, *self._basic.secrets()])
        self._form = {"grant_type": "client_credentials", **(form or {})}
        self._client = {"client_id": client_id, "client_secret": client_secret}
        self._method = method

    def _ask(self) -> Reply:
        if self._method == "basic":
            return self._post(self._form, self._basic)
        reply = self._post({**self._form, **self._client})
        if reply.ok or self._method == "post":
            return reply
        second = self._post(self._form, self._basic)
        if second.ok:
            self._method = "basic"
        return second if second.ok or reply.pick("error") == "invalid_client" else reply


def signed_assertion(private_key: RSAKey, key_id: str | None, claims: Mapping[str, str]) -> str:
    now = int(time.time())
    header = {"alg": "RS256", "typ": "JWT", **({"kid": key_id} if key_id else {})}
    lifetime = {"iat": now, "exp": now + _ASSERTION_SECONDS, "jti": str(uuid.uuid4())}
    return jwt.encode(header, {**claims, **lifetime}, private_key)
