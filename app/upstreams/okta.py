"""Okta's users, groups and custom admin roles."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, ClassVar, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from app.records.profiles.shapes import first_text
from app.records.profiles.standard import StandardProfile
from app.records.record import GROUP, ROLE, USER
from app.upstreams.base import Page, PageRequest, RawRecord, UpstreamSettings
from app.upstreams.errors import IncrementalRefused
from app.upstreams.http.assertions import Assertion, AssertionAuth, read_private_key
from app.upstreams.http.auth import HeaderAuth
from app.upstreams.http.client import Auth, HttpClient, segment
from app.upstreams.http.ends import Listed
from app.upstreams.http.fields import ADVANCED, MULTILINE, BaseUrl, HeaderSecret, revealed
from app.upstreams.http.paging import BatchReader, by_cursor, listed_in
from app.upstreams.http.reply import Reply, finite_number
from app.upstreams.http.vendor import (
    GROUPS_PER_PAGE,
    MALFORMED,
    Item,
    VendorUpstream,
    as_object,
    chosen,
    full_name,
    record,
    refuses_as_malformed,
)

_PATHS = {USER: "/api/v1/users", GROUP: "/api/v1/groups", ROLE: "/api/v1/iam/roles"}
_SCOPES = {USER: "okta.users.read", GROUP: "okta.groups.read", ROLE: "okta.roles.read"}
_MOST_PER_PAGE = 200
_ACTIVE_STATUSES = ("ACTIVE", "RECOVERY", "PASSWORD_EXPIRED", "LOCKED_OUT")
_INACTIVE_STATUSES = ("STAGED", "PROVISIONED", "SUSPENDED", "DEPROVISIONED")
_LONG_AGO = datetime(1971, 1, 1, tzinfo=UTC)
_NOT_FOUND = "E0000007"
# The part of each rate-limit quota that is left for the organisation's other applications.
_SHARE_OF_QUOTA_SPARED = 0.1
_QUOTA_WINDOW_SECONDS = 61


class OktaSettings(UpstreamSettings):
    address_fields = ("org_url",)

    org_url: BaseUrl = Field(title="Okta URL", description="Such as https://example.okta.com.")
    api_token: HeaderSecret = Field(
        None, title="API token", description="Either this, or a client ID and a private key."
    )
    client_id: str | None = Field(
        None, title="Client ID", description="Of an API Services app, with its private key."
    )
    private_key: SecretStr | None = Field(
        None,
        title="Private key",
        description="The app's RSA key, as PEM or as a JSON Web Key.",
        json_schema_extra=MULTILINE,
    )
    key_id: str | None = Field(
        None,
        title="Key ID",
        description="For a PEM key, when the app has more than one.",
        json_schema_extra=ADVANCED,
    )
    event_hook_secret: HeaderSecret = Field(
        None,
        title="Event hook secret",
        description="The value that Okta's event hook sends in its Authorization header.",
        json_schema_extra=ADVANCED,
    )

    @field_validator("private_key")
    @classmethod
    def _readable_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key:
            read_private_key(revealed(key))
        return key

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        if {bool(self.client_id), bool(self.private_key)} != {not self.api_token}:
            raise ValueError("give either apiToken, or clientId and privateKey")
        return self


class OktaClient(HttpClient):
    """Reads Okta's own rate-limit headers, and pauses before a quota runs out."""

    _pause: float | None = None

    def exchange(self, *request: Any, **more: Any) -> Reply:
        if self._pause and self.context.patient:
            self.context.wait(min(self._pause, _QUOTA_WINDOW_SECONDS), True)
        self._pause = None
        reply = super().exchange(*request, **more)
        limit = finite_number(reply.headers.get("x-rate-limit-limit"))
        remaining = finite_number(reply.headers.get("x-rate-limit-remaining"))
        if limit and remaining is not None and remaining < limit * _SHARE_OF_QUOTA_SPARED:
            self._pause = self.rate_limit_seconds(reply)
        return reply

    def rate_limit_seconds(self, reply: Reply) -> float | None:
        reset = finite_number(reply.headers.get("x-rate-limit-reset"))
        return reply.retry_after() if reset is None else reply.seconds_until(reset) + 1


def _user_profile(user: Mapping[str, Any]) -> Mapping[str, Any]:
    status = user.get("status")
    is_known = status in _ACTIVE_STATUSES or status in _INACTIVE_STATUSES
    return {
        "active": status in _ACTIVE_STATUSES if is_known else None,
        "userName": user.get("login"),
        "givenName": user.get("firstName"),
        "familyName": user.get("lastName"),
        "emails": [user.get("email"), user.get("secondEmail")],
        "title": user.get("title"),
        "department": user.get("department"),
        "employeeNumber": user.get("employeeNumber"),
        # Both are free text, which each organisation fills in its own way.
        "managerId": first_text(user, "managerId", "manager"),
        "dn": first_text(user, "dn", "distinguishedName"),
    }


class OktaUpstream(VendorUpstream[OktaSettings]):
    type_name = "okta"
    label = "Okta"
    description = "Users, groups and custom admin roles of an Okta organisation."
    settings_model = OktaSettings
    standard_profile = StandardProfile(_user_profile)
    client_class = OktaClient
    self_contained_types = (USER, ROLE)
    # Okta shows that a user has a password by an empty object in its `credentials`.
    harmless_passwords = re.compile(rb'"password"\s*:\s*\{\s*\}')
    event_hook_secret_field = "event_hook_secret"
    empty_advice = (
        "Okta lists only what the admin role covers. Give the app, or the token's owner, the "
        "Read-only Administrator role, or a resource set with all users and groups."
    )
    permissions: ClassVar = {
        kind: f"an admin role that may read them and, for an app, the scope {scope}"
        for kind, scope in _SCOPES.items()
    }

    def base_url(self) -> str:
        return self.settings.org_url

    def make_auth(self, resource_type: str) -> Auth:
        settings = self.settings
        if not settings.client_id:
            return HeaderAuth(revealed(settings.api_token), "SSWS")
        key = read_private_key(revealed(settings.private_key))
        form = {
            "grant_type": "client_credentials",
            "scope": _SCOPES[resource_type],
            "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        }
        claims = {"iss": settings.client_id, "sub": settings.client_id}
        assertion = Assertion(key, settings.key_id or key.kid, claims, form, "client_assertion")
        token_url = f"{settings.org_url.rstrip('/')}/oauth2/v1/token"
        return AssertionAuth(token_url, self.context, assertion)

    def can_list_changes(self, resource_type: str) -> bool:
        return resource_type in (USER, GROUP)

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        kind = request.resource_type

        def read(link: str | None) -> Listed:
            url = link or http.url(_PATHS[kind], _list_params(request))
            reply = http.get(url, (400,) if request.modified_since else ())
            if not reply.ok:
                raise IncrementalRefused(f"Okta refused the filter. {http.describe(reply)}")
            if kind != ROLE:
                return _listed(http, self.cut_if_allowed(request, reply))
            reply = self.cut_if_allowed(request, reply, "roles")
            link = http.link(reply, reply.pick("_links", "next", "href") or reply.next_link)
            return listed_in(http, reply, "roles", cursor=link)

        return self.to_page(http, kind, *by_cursor(read, request.cursor))

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        reply = http.get(
            http.url(f"{_PATHS[resource_type]}/{segment(external_id)}"), (*MALFORMED, 404)
        )
        if reply.ok:
            return self.item_in(http, reply, resource_type)
        is_unknown = reply.status == 404 and reply.pick("errorCode") == _NOT_FOUND
        if not is_unknown and not refuses_as_malformed(reply, external_id):
            raise http.failure(reply)
        self.confirm_address(resource_type)
        return None

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        if resource_type == ROLE:
            return record(item["id"], item.get("label"), None, chosen(item, ["description"]))
        profile = as_object(item.get("profile"))
        if resource_type == GROUP:
            attributes = {**profile, "type": item.get("type")}
            return record(item["id"], profile.get("name"), None, attributes)
        name = full_name(profile.get("firstName"), profile.get("lastName"))
        attributes = {**profile, **chosen(item, ["status", "created"])}
        attributes["active"] = item.get("status") in _ACTIVE_STATUSES
        display_name = profile.get("displayName") or name or profile.get("login")
        return record(item["id"], display_name, profile.get("email"), attributes)

    def read_members(self, http: HttpClient, resource_type: str, item: Item) -> list[Any]:
        return self.member_ids(_members(http, str(item["id"])))


def _list_params(request: PageRequest) -> dict[str, Any]:
    # Okta has only `gt`, which would miss a change at the watermark's very instant.
    since = (request.modified_since or _LONG_AGO).astimezone(UTC) - timedelta(milliseconds=1)
    after = f'gt "{since:%Y-%m-%dT%H:%M:%S}.{since.microsecond // 1000:03}Z"'
    if request.resource_type == USER:
        # Filtered even when full: a plain list leaves out the deprovisioned users that
        # incremental lists and single fetches give.
        return {"limit": min(request.page_size, _MOST_PER_PAGE), "filter": f"lastUpdated {after}"}
    if request.resource_type == ROLE:
        return {}
    changed = request.modified_since and f"lastUpdated {after} or lastMembershipUpdated {after}"
    return {"limit": min(request.page_size, GROUPS_PER_PAGE), "filter": changed}


def _listed(http: HttpClient, reply: Reply) -> Listed:
    return listed_in(http, reply, cursor=http.link(reply, reply.next_link))


def _members(http: HttpClient, group_id: str) -> BatchReader:
    first = http.url(f"{_PATHS[GROUP]}/{segment(group_id)}/users", {"limit": _MOST_PER_PAGE})
    return partial(by_cursor, lambda link: _listed(http, http.get(link or first)))
