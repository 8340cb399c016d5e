"""The ways of proving who we are: fixed headers, and OAuth tokens that are renewed."""

import math
import time
from base64 import b64encode
from collections.abc import Collection, Iterable, Mapping
from typing import Literal
from urllib.parse import quote_plus, urlencode

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import CredentialsRefused, UpstreamError
from app.upstreams.http.client import Auth, HttpClient, PermissionMissing
from app.upstreams.http.fields import fits_a_header
from app.upstreams.http.reply import Reply, finite_number

ClientAuthentication = Literal["auto", "basic", "post"]

_REFUSALS = (400, 401, 403)
_SCOPE_REFUSALS = ("invalid_scope", "consent_required", "unauthorized_client", "access_denied")
_SHARE_OF_LIFETIME_USED = 0.9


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

    def __init__(self, token_url: str, context: UpstreamContext, secrets: Collection[str]) -> None:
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
        try:
            return self._endpoint.exchange(
                "POST", self._token_url, body, headers, _REFUSALS, "token"
            )
        except UpstreamError as error:
            # It must not pass for the answer to the page that needed the token.
            error.answered = None
            raise

    def _keep(self, reply: Reply) -> None:
        if not reply.ok:
            lacks_scope = reply.pick("error") in _SCOPE_REFUSALS
            refusal = PermissionMissing if lacks_scope else CredentialsRefused
            raise refusal(f"The credentials were refused. {self._endpoint.describe(reply)}")
        token = reply.pick("access_token")
        if not isinstance(token, str) or not fits_a_header(token):
            raise UpstreamError(
                f"{self._endpoint.place(reply)} gave no usable access_token.", cause="no_token"
            )
        lifetime = finite_number(reply.pick("expires_in")) or math.inf
        self._token = token
        self._renew_at = time.monotonic() + lifetime * _SHARE_OF_LIFETIME_USED


class ClientCredentials(TokenAuth):
    """With `auto`, sends the secret in a Basic header, and in the form if that is refused."""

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
        self._methods = ["basic", "post"] if method == "auto" else [method]

    def _ask(self) -> Reply:
        first = None
        for method in self._methods:
            if method == "basic":
                reply = self._post(self._form, self._basic)
            else:
                reply = self._post({**self._form, **self._client})
            if reply.ok:
                self._methods = [method]
                return reply
            # A complaint about anything but the client says more about what to mend.
            if first is None or first.pick("error") == "invalid_client":
                first = reply
        return first or reply
