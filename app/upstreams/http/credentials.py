"""The choice of bearer, basic or client-credentials sign-in that `scim` and `rest` offer."""

from typing import Self

from pydantic import Field, SecretStr, model_validator

from app.upstreams.base import UpstreamContext, UpstreamSettings
from app.upstreams.http.auth import ClientCredentials, HeaderAuth, basic_auth
from app.upstreams.http.client import Auth
from app.upstreams.http.fields import BaseUrl, HeaderSecret, OptionalUrl, revealed


class CredentialSettings(UpstreamSettings):
    address_fields = ("base_url", "token_url")

    base_url: BaseUrl = Field(title="Base URL", description="The address that paths are added to.")
    bearer_token: HeaderSecret = Field(
        None, title="Bearer token", description="For an upstream that issues a fixed token."
    )
    username: str | None = Field(
        None, title="User name", description="For basic authentication, with the password."
    )
    password: SecretStr | None = Field(
        None, title="Password", description="For basic authentication."
    )
    token_url: OptionalUrl = Field(
        None,
        title="Token URL",
        description="For OAuth client credentials, with the client ID and secret.",
    )
    client_id: str | None = Field(None, title="Client ID", description="The OAuth client's ID.")
    client_secret: SecretStr | None = Field(
        None, title="Client secret", description="The OAuth client's secret."
    )
    scope: str | None = Field(
        None, title="Scope", description="OAuth scopes to ask for, separated by spaces."
    )

    def ways_to_sign_in(self) -> list[dict[str, object]]:
        """For each way, the settings that it needs."""
        return [
            {"bearerToken": self.bearer_token},
            {"username": self.username, "password": self.password},
            {
                "tokenUrl": self.token_url,
                "clientId": self.client_id,
                "clientSecret": self.client_secret,
            },
        ]

    @model_validator(mode="after")
    def _at_most_one_whole_way(self) -> Self:
        begun = [way for way in self.ways_to_sign_in() if any(way.values())]
        if len(begun) > 1:
            names = " or ".join(next(name for name in way if way[name]) for way in begun)
            raise ValueError(f"give one kind of credentials only: {names}")
        for way in begun:
            if missing := [name for name, value in way.items() if not value]:
                raise ValueError(f"these credentials also need {' and '.join(missing)}")
        return self

    def make_auth(self, context: UpstreamContext) -> Auth:
        if self.bearer_token:
            return HeaderAuth(revealed(self.bearer_token))
        if self.username:
            return basic_auth(self.username, revealed(self.password))
        if self.token_url and self.client_id:
            secret = revealed(self.client_secret)
            form = {"scope": self.scope}
            return ClientCredentials(self.token_url, context, self.client_id, secret, form)
        return Auth()
