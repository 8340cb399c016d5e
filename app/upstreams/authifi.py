"""An Authifi tenant's users, groups and access roles.

Authifi publishes its routes but not their paging or fields, so this accepts each likely form.
For the same reason it keeps the default profile, which knows the usual names.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator

from app.core import json_codec
from app.records.booleans import active_by_flags
from app.records.json_salvage import Flaw
from app.records.member_types import describe_types
from app.records.record import GROUP, ROLE, USER, rejected_record, usable_id
from app.upstreams.base import Page, PageRequest, RawRecord, UpstreamSettings
from app.upstreams.errors import PermanentUpstreamError
from app.upstreams.expiry import has_expired
from app.upstreams.http.auth import ClientAuthentication, ClientCredentials
from app.upstreams.http.client import Auth, EndpointMissing, HttpClient, PermissionMissing, segment
from app.upstreams.http.ends import Listed
from app.upstreams.http.fields import ADVANCED, BaseUrl, OptionalUrl, Secret, Text, revealed
from app.upstreams.http.paging import Batch, by_offset, list_in
from app.upstreams.http.reply import Reply, drop_passwords, pick
from app.upstreams.http.texts import Texts, cut, in_parts
from app.upstreams.http.totals import with_usual_totals
from app.upstreams.http.vendor import (
    GROUPS_PER_PAGE,
    Item,
    MembersHidden,
    VendorUpstream,
    as_object,
    full_name,
    record,
    usable_ids,
)

_MOST_PER_PAGE = 500
# How many records are tried, to tell a missing route from one that fails for only some.
_RECORDS_TRIED = 25
_NO_ROUTE = (
    "This deployment has no route for a group's members: /groups/{id}/users answers 404. If it "
    "never had one, dismiss the warning."
)
_NO_DATE = "is no ISO date or time, nor seconds or milliseconds since 1970"
_ENVELOPES = ("data", "items", "results")
_LEFT_OUT = re.compile(r"id$|etag$|updated_?at$|last_?(log|sign|seen|activ)|logins?_?count", re.I)


class AuthifiSettings(UpstreamSettings):
    address_fields = ("base_url", "token_url", "admin_url")

    base_url: BaseUrl = Field(
        title="Base URL", description="With its prefix, such as https://auth.example.com/_api."
    )
    tenant: Text = Field(title="Tenant name", description="Used in the token URL.")
    tenant_id: Text = Field(title="Tenant ID", description="The number used in admin URLs.")
    client_id: Text = Field(title="Client ID", description="A client-credentials application.")
    client_secret: Secret = Field(title="Client secret", description="That application's secret.")
    resource: str | None = Field(
        None,
        title="Resource",
        description="The admin API's identifier, if tokens need it as their audience.",
        json_schema_extra=ADVANCED,
    )
    scope: str | None = Field(
        None,
        title="Scope",
        description="Scopes to ask for, if the client gets only those it asks for.",
        json_schema_extra=ADVANCED,
    )
    token_url: OptionalUrl = Field(
        None,
        title="Token URL",
        description="If it is not {baseUrl}/auth/{tenant}/oidc/token.",
        json_schema_extra=ADVANCED,
    )
    admin_url: OptionalUrl = Field(
        None,
        title="Admin API address",
        description="If it is not {baseUrl}/auth/admin/tenants/{tenantId}.",
        json_schema_extra=ADVANCED,
    )
    client_authentication: ClientAuthentication = Field(
        "auto",
        title="Client authentication",
        description="Where the secret goes: a Basic header, the form, or whichever is accepted.",
        json_schema_extra=ADVANCED,
    )
    roles_path: Literal["access-roles", "roles"] = Field(
        "access-roles",
        title="Roles route",
        description="`roles` is the deprecated one, for older deployments.",
        json_schema_extra=ADVANCED,
    )
    paged: bool = Field(
        True,
        title="Lists are paged",
        description="Turn this off only if every list comes whole, whatever limit is asked.",
        json_schema_extra=ADVANCED,
    )

    user_expiry_field: str | None = Field(
        None,
        title="Users' expiry field",
        description="The field with the date from which a user is inactive, such as expiresAt.",
        json_schema_extra=ADVANCED,
    )
    membership_expiry_field: str | None = Field(
        None,
        title="Memberships' expiry field",
        description=(
            "The field of a group's member with the date on which the membership ends, such as "
            "membership.expiresAt."
        ),
        json_schema_extra=ADVANCED,
    )

    @field_validator("user_expiry_field", "membership_expiry_field")
    @classmethod
    def _one_field(cls, text: str | None) -> str | None:
        text = (text or "").strip()
        if text and not re.fullmatch(r"[^\s.,]+(\.[^\s.,]+)*", text):
            raise ValueError("must be one field's name, with a dot before each nested name")
        return text or None

    @field_validator("tenant_id", mode="before")
    @classmethod
    def _digits_of_a_number(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value


class AuthifiUpstream(VendorUpstream[AuthifiSettings]):
    type_name = "authifi"
    label = "Authifi"
    description = "Users, groups and access roles of an Authifi tenant."
    settings_model = AuthifiSettings
    self_contained_types = (USER, ROLE)
    permissions: ClassVar = {
        USER: "a client role with the admin scope that lists users, probably auth.users.list",
        GROUP: "a client role with the admin scope that lists groups, probably auth.groups.list",
        ROLE: "a client role with the admin scope that lists access roles",
    }
    # None until a group's members have been asked for.
    _has_members_route: bool | None = None

    def base_url(self) -> str:
        settings = self.settings
        usual = f"{settings.base_url.rstrip('/')}/auth/admin/tenants/{segment(settings.tenant_id)}"
        return settings.admin_url or usual

    def make_auth(self, resource_type: str) -> Auth:
        settings = self.settings
        usual = f"{settings.base_url.rstrip('/')}/auth/{segment(settings.tenant)}/oidc/token"
        return ClientCredentials(
            settings.token_url or usual,
            self.context,
            settings.client_id,
            revealed(settings.client_secret),
            {"resource": settings.resource, "scope": settings.scope},
            settings.client_authentication,
        )

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        kind = request.resource_type
        size = min(request.page_size, GROUPS_PER_PAGE if kind == GROUP else _MOST_PER_PAGE)
        cut_at = partial(self.cut_if_allowed, request)
        items, cursor = self._read_list(http, self._path(kind), size, request.cursor, cut_at)
        return self.to_page(http, kind, items, cursor)

    def cut_if_allowed(self, request: PageRequest, reply: Reply, *path: str) -> Reply:
        """A user expires while its text stays the same, so the text must be read each time."""
        if request.resource_type == USER and self.settings.user_expiry_field:
            request = replace(request, accepts_texts=False)
        return super().cut_if_allowed(request, reply, *path)

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        """Asks the list first, since it is documented and has the listing's own fields."""
        path = self._path(resource_type)
        where = {
            "id": int(external_id) if re.fullmatch("[0-9]{1,15}", external_id) else external_id
        }
        reply = http.get(_filtered(http, path, {"where": where, "limit": 1}), (400, 422))
        others = _items(http, reply) if reply.ok else []
        for item in others:
            if usable_id(pick(item, "id")) == external_id:
                return as_object(item)
        if reply.ok and not others:
            return None
        found = self._read_singly(http, resource_type, external_id)
        if found is None:
            self._confirm_single_route(http, resource_type)
        return found

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        attributes = {name: value for name, value in item.items() if not _LEFT_OUT.match(name)}
        if resource_type == GROUP:
            # Only the route for members is known to give them all, and as ids.
            attributes.pop("members", None)
        name = item.get("displayName") or item.get("name")
        if resource_type == USER:
            attributes["active"] = _is_active(item)
            name = name or full_name(item.get("givenName"), item.get("familyName"))
        found = record(item["id"], name or item.get("username"), item.get("email"), attributes)
        return self._unless_expired(found, item) if resource_type == USER else found

    def member_types(self, member_ids: list[Any]) -> dict[str, Any] | None:
        """Users and groups are numbered separately, and the route for members gives only users."""
        numbers = {id_ for id_ in member_ids if isinstance(id_, str) and id_.isdecimal()}
        return describe_types(numbers, set(), has_others=False)

    def doubts_about(self, checked_types: list[str]) -> list[str]:
        """A mistyped field would let nobody expire."""
        doubts = super().doubts_about(checked_types)
        for kind, field, what in (
            (USER, self.settings.user_expiry_field, "users"),
            (GROUP, self.settings.membership_expiry_field, "groups' members"),
        ):
            if field and kind in checked_types and not self._shows_field(kind, field):
                doubts.append(
                    f"None of the first {what} has the field {field}. Unless none of them "
                    "expires, correct its name."
                )
        return doubts

    def _unless_expired(self, found: RawRecord, user: Item) -> RawRecord:
        field = self.settings.user_expiry_field
        # An unreadable date must not keep back the news that a user was switched off.
        if not field or found["attributes"].get("active") is False:
            return found
        expired = has_expired(_value_at(user, field))
        if expired is None:
            return rejected_record(found, f"its {field} {_NO_DATE}")
        if expired:
            found["attributes"]["active"] = False
        return found

    def _unexpired_ids(self, members: Iterable[Any]) -> list[Any]:
        field = self.settings.membership_expiry_field
        ids = []
        for member in members:
            expired = has_expired(_value_at(member, field)) if field else False
            if expired is None:
                ids.append(Flaw(f"a member's {field} {_NO_DATE}"))
            elif not expired:
                ids += usable_ids([member])
        return ids

    def _shows_field(self, resource_type: str, field: str) -> bool:
        with self._reading(resource_type) as http:
            if resource_type == USER:
                return _any_has(
                    self._read_list(http, self._path(USER), _MOST_PER_PAGE, None), field
                )
            for group_id in self._first_ids(http, GROUP, _RECORDS_TRIED):
                if self._members_have(http, group_id, field):
                    return True
        return False

    def _members_have(self, http: HttpClient, group_id: str, field: str) -> bool:
        try:
            return _any_has(self._read_members(http, group_id, _MOST_PER_PAGE, None), field)
        except (EndpointMissing, PermissionMissing):
            return False

    def _path(self, resource_type: str) -> str:
        return f"/{self.settings.roles_path}" if resource_type == ROLE else f"/{resource_type}s"

    def _read_list(
        self,
        http: HttpClient,
        path: str,
        size: int,
        cursor: str | None,
        cut_at: Callable[..., Reply] | None = None,
    ) -> Batch:
        def listed_at(url: str) -> Listed:
            reply = http.get(url)
            if cut_at:
                fields = reply.outline if isinstance(reply.outline, dict) else {}
                envelope = [name for name in _ENVELOPES if name in fields]
                reply = cut_at(reply, *envelope[:1])
            return with_usual_totals(reply, _items(http, reply))

        def read(skip: int, size: int) -> Listed:
            filter_ = {"limit": size, "skip": skip, "order": ["id ASC"]}
            return listed_at(_filtered(http, path, filter_))

        if not self.settings.paged:
            return listed_at(http.url(path)).items, None
        return by_offset(read, cursor, size)

    def _read_singly(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        url = http.url(f"{self._path(resource_type)}/{segment(external_id)}")
        reply = http.get(url, (400, 404))
        # LoopBack's answer to a key that is no number.
        if reply.status == 400 and reply.pick("error", "code") != "INVALID_PARAMETER_VALUE":
            raise http.failure(reply)
        drop_passwords(reply)
        return self.item_in(http, reply, resource_type) if reply.ok else None

    def _confirm_single_route(self, http: HttpClient, resource_type: str) -> None:
        """A route that does not exist answers 404 too, which must not read as "deleted"."""
        listed = self._first_ids(http, resource_type, _RECORDS_TRIED)
        if listed and not self._read_singly(http, resource_type, listed[0]):
            raise PermanentUpstreamError(
                f"This deployment cannot give a single {resource_type}.", cause="unsupported"
            )

    def read_members(self, http: HttpClient, resource_type: str, item: Item) -> list[Any] | None:
        group_id = str(item["id"])
        try:
            read = partial(self._read_members, http, group_id, _MOST_PER_PAGE)
            return self._unexpired_ids(self.listed_members(read))
        except EndpointMissing:
            if self._has_members_route is None:
                others = self._first_ids(http, GROUP, _RECORDS_TRIED)
                self._has_members_route = any(self._shows_members(http, id_) for id_ in others)
            # A connection test asks whether groups can be read, not whether each one can.
            if not self._has_members_route:
                raise MembersHidden(_NO_ROUTE) from None
            if not self._only_checking:
                raise
            return None

    def _read_members(
        self, http: HttpClient, group_id: str, size: int, cursor: str | None
    ) -> Batch:
        path = f"{self._path(GROUP)}/{segment(group_id)}/users"
        members, cursor = self._read_list(http, path, size, cursor, partial(cut, may_digest=False))
        self._has_members_route = True
        if isinstance(members, Texts):
            members = [self._in_brief(one) for part in in_parts(members) for one in part]
        return members, cursor

    def _in_brief(self, member: Any) -> Any:
        """All that is read of it. A member comes as a whole user, and they may all come at once."""
        if type(member) is not dict or not member.get("id"):
            return member
        expiry = (self.settings.membership_expiry_field or "").partition(".")[0]
        return {name: member[name] for name in ("id", expiry) if name in member}

    def _shows_members(self, http: HttpClient, group_id: str) -> bool:
        try:
            self._read_members(http, group_id, 1, None)
        except EndpointMissing:
            return False
        return True

    def _first_ids(self, http: HttpClient, resource_type: str, count: int) -> list[str]:
        listed, _ = self._read_list(http, self._path(resource_type), count, None)
        return [id_ for item in listed[:count] if (id_ := usable_id(pick(item, "id")))]


def _value_at(item: Any, field: str) -> Any:
    """A value that stands in the way of a nested field comes in a list, which is no date."""
    for name in field.split("."):
        if not isinstance(item, dict):
            return None if item is None else [item]
        item = item.get(name)
    return item


def _any_has(batch: Batch, field: str) -> bool:
    *path, name = field.split(".")
    return any(name in as_object(pick(item, *path)) for item in batch[0])


def _filtered(http: HttpClient, path: str, filter_: dict[str, Any]) -> str:
    return http.url(path, {"filter": json_codec.dumps(filter_).decode()})


def _items(http: HttpClient, reply: Reply) -> list[Any]:
    drop_passwords(reply)
    envelope = [name for name in _ENVELOPES if isinstance(reply.pick(name), list)]
    blank = [name for name in _ENVELOPES if name in as_object(reply.json)]
    return list_in(http, reply, *(envelope or blank)[:1])


def _is_active(user: Item) -> bool | None:
    return active_by_flags(user, ("active", "isActive", "enabled"), ("disabled", "blocked"))
