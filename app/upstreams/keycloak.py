"""A Keycloak realm's users, groups at every level, and realm roles."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from pydantic import Field

from app.records.booleans import boolean_of
from app.records.json_salvage import Flaw, flaw_in
from app.records.profiles import usual
from app.records.profiles.standard import StandardProfile
from app.records.record import GROUP, ROLE, USER, usable_id
from app.upstreams.base import Page, PageRequest, RawRecord, UpstreamSettings
from app.upstreams.errors import UpstreamError
from app.upstreams.http.auth import ClientCredentials
from app.upstreams.http.client import Auth, EndpointMissing, HttpClient, segment
from app.upstreams.http.fields import ADVANCED, BaseUrl, Secret, Text, revealed
from app.upstreams.http.paging import (
    INFERRED_END,
    Batch,
    by_offset,
    from_cursor,
    list_in,
    to_cursor,
)
from app.upstreams.http.reply import Reply, pick
from app.upstreams.http.texts import per_item, selected, with_fields
from app.upstreams.http.vendor import (
    GROUPS_PER_PAGE,
    Item,
    VendorUpstream,
    as_object,
    chosen,
    full_name,
    record,
)

_LIST_PATHS = {USER: "/users", GROUP: "/groups", ROLE: "/roles"}
_SINGLE_PATHS = {**_LIST_PATHS, ROLE: "/roles-by-id"}
# What a list and a single fetch both give.
_FIELDS = {
    USER: "username firstName lastName enabled emailVerified createdTimestamp federationLink",
    GROUP: "name description path parentId",
    ROLE: "name description composite",
}
_MOST_PER_PAGE = 1000
# The fields that mark a service account and a client role.
_UNMIRRORED_MARKS = ("serviceAccountClientId", "clientRole")


class KeycloakSettings(UpstreamSettings):
    address_fields = ("base_url",)

    base_url: BaseUrl = Field(
        title="Keycloak URL",
        description="Such as https://sso.example.com. Before version 17, end it with /auth.",
    )
    realm: Text = Field(title="Realm", description="The realm to mirror.")
    client_id: Text = Field(
        title="Client ID", description="A confidential client with a service account."
    )
    client_secret: Secret = Field(
        title="Client secret", description="From the client's Credentials tab."
    )
    client_realm: str | None = Field(
        None,
        title="The client's realm",
        description="If the client lives in another realm, such as master.",
        json_schema_extra=ADVANCED,
    )


@dataclass(frozen=True)
class _Walk:
    """The lists of groups still to be read, deepest last: a parent's id, or None, and a cursor."""

    pending: list[list[str | None]]
    size: int
    # Whether that is so of any list that has ended.
    end_is_inferred: bool = False


def _user_profile(user: Mapping[str, Any]) -> Mapping[str, Any]:
    """Keycloak has no fields for a job, so each realm keeps them in attributes of its own."""
    custom = as_object(user.get("attributes"))
    found = usual.read_user(custom)
    return found | {
        # Not `active`, which is also false when Keycloak does not show `enabled`.
        "active": boolean_of(user.get("enabled")),
        "userName": user.get("username"),
        "givenName": user.get("firstName"),
        "familyName": user.get("lastName"),
        # Users who come from LDAP have this, and name their managers by it.
        "dn": custom.get("LDAP_ENTRY_DN") or found.get("dn"),
    }


class KeycloakUpstream(VendorUpstream[KeycloakSettings]):
    type_name = "keycloak"
    label = "Keycloak"
    description = "Users, nested groups and realm roles of one Keycloak realm."
    settings_model = KeycloakSettings
    standard_profile = StandardProfile(_user_profile)
    mass_change_advice = (
        "While its LDAP server is down, Keycloak reports everyone as disabled and every group as "
        "empty. If that is the cause, restore the connection and sync again: the hold then ends."
    )
    empty_advice = (
        "Keycloak lists nobody to a service account that has query-users but not view-users. "
        "Assign it the realm-management role view-users, and check the realm's name."
    )
    self_contained_types = (USER, ROLE)
    # One of a user's `requiredActions`.
    harmless_passwords = re.compile(rb'"UPDATE_PASSWORD"(?=\s*[],])')
    permissions: ClassVar = {
        kind: f"the realm-management role {role} on the client's service account"
        for kind, role in ((USER, "view-users"), (GROUP, "view-users"), (ROLE, "view-realm"))
    }

    def base_url(self) -> str:
        return f"{self.settings.base_url.rstrip('/')}/admin/realms/{segment(self.settings.realm)}"

    def make_auth(self, resource_type: str) -> Auth:
        settings = self.settings
        realm = segment(settings.client_realm or settings.realm)
        token_url = f"{settings.base_url.rstrip('/')}/realms/{realm}/protocol/openid-connect/token"
        secret = revealed(settings.client_secret)
        return ClientCredentials(token_url, self.context, settings.client_id, secret, method="post")

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        kind = request.resource_type
        if kind == GROUP:
            items, cursor = self._walk_groups(http, request)
        else:
            size = min(request.page_size, _MOST_PER_PAGE)
            cut = partial(self.cut_if_allowed, request)
            items, cursor = _read_list(http, _LIST_PATHS[kind], size, request.cursor, cut=cut)
        mirrored = per_item(items, _are_mirrored)
        return self.to_page(http, kind, selected(items, mirrored), cursor)

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        reply = http.get(http.url(f"{_SINGLE_PATHS[resource_type]}/{segment(external_id)}"), (404,))
        if not reply.ok:
            # Listing users also proves that the realm exists. Listing groups could recurse here.
            self.confirm_address(USER if resource_type == GROUP else resource_type)
            return None
        item = self.item_in(http, reply, resource_type)
        return item if _is_mirrored(item) else None

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        attributes = chosen(item, _FIELDS[resource_type].split())
        for name in ("attributes", "requiredActions", "realmRoles", "clientRoles"):
            attributes[name] = _in_fixed_order(item.get(name)) or None
        if resource_type == USER:
            attributes["active"] = boolean_of(item.get("enabled") or False)
            name = full_name(item.get("firstName"), item.get("lastName")) or item.get(
                "username", ""
            )
            return record(item["id"], name, item.get("email"), attributes)
        return record(item["id"], item.get("name"), None, attributes)

    def flaw_of(self, item: Item) -> Flaw | None:
        """Each nested group is a record of its own, and its flaws are its own."""
        flaw = flaw_in(item)
        if flaw and _nested(item):
            return flaw_in([value for name, value in item.items() if name != "subGroups"])
        return flaw

    def read_members(self, http: HttpClient, resource_type: str, item: Item) -> list[Any]:
        """Subgroups count as members, because their members inherit this group's roles."""

        def ids_in(name: str) -> list[Any]:
            path = f"{_group_path(item['id'])}/{name}"
            return self.member_ids(partial(_read_list, http, path, _MOST_PER_PAGE, brief=True))

        if item.get("subGroupCount"):
            return ids_in("members") + ids_in("children")
        return ids_in("members") + self.member_ids(lambda _: (_nested(item), None))

    def _walk_groups(self, http: HttpClient, request: PageRequest) -> Batch:
        walk = _Walk([[None, None]], min(request.page_size, GROUPS_PER_PAGE))
        if request.cursor:
            walk = from_cursor(_Walk, request.cursor)
        groups: list[Any] = []
        while walk.pending and len(groups) < walk.size:
            parent, cursor = walk.pending.pop()
            level, cursor = self._read_level(http, parent, walk.size, cursor)
            if cursor == INFERRED_END:
                walk = replace(walk, end_is_inferred=True)
            elif cursor:
                walk.pending.append([parent, cursor])
            parents = (group for group in level if as_object(group).get("subGroupCount"))
            walk.pending.extend([_id_of_parent(group), None] for group in parents)
            groups += _with_nested(level)
        if walk.pending:
            return groups, to_cursor(walk)
        return groups, INFERRED_END if walk.end_is_inferred else None

    def _read_level(
        self, http: HttpClient, parent: str | None, size: int, cursor: str | None
    ) -> Batch:
        path = f"{_group_path(parent)}/children" if parent else _LIST_PATHS[GROUP]
        try:
            return _read_list(http, path, size, cursor)
        except EndpointMissing:
            if parent and self.read_item(http, GROUP, str(parent)) is None:
                return [], None
            raise


def _read_list(
    http: HttpClient,
    path: str,
    size: int,
    cursor: str | None,
    brief: bool = False,
    cut: Callable[[Reply], Reply] = lambda reply: reply,
) -> Batch:
    def read(first: int, size: int) -> list[Any]:
        params = {"first": first, "max": size, "briefRepresentation": str(brief).lower()}
        return list_in(http, cut(http.get(http.url(path, params))))

    # Steps by the size requested, not the number received: a federated realm's pages can be short.
    return by_offset(read, cursor, size, step="size")


def _group_path(group_id: Any) -> str:
    return f"{_LIST_PATHS[GROUP]}/{segment(str(group_id))}"


def _id_of_parent(group: Any) -> str:
    group_id = usable_id(pick(group, "id"))
    if group_id is None:
        raise UpstreamError(
            "A group has no usable id, so its subgroups cannot be listed.", cause="unreadable_reply"
        )
    return group_id


def _nested(group: Any) -> list[Any]:
    """Before version 23 a group holds its whole tree. Since then it has a count instead."""
    nested = pick(group, "subGroups")
    return nested if isinstance(nested, list) and "subGroupCount" not in group else []


def _with_nested(groups: list[Any]) -> list[Any]:
    found = list(groups)
    for group in found:
        found += _nested(group)
    return found


def _are_mirrored(items: list[Any]) -> list[bool]:
    return [*map(_is_mirrored, with_fields(items, *_UNMIRRORED_MARKS))]


def _is_mirrored(item: Any) -> bool:
    """Single fetches also find service accounts and client roles, which the lists leave out."""
    client, is_client_role = (pick(item, name) for name in _UNMIRRORED_MARKS)
    return (not client or isinstance(client, Flaw)) and not boolean_of(is_client_role)


def _in_fixed_order(value: Any) -> Any:
    """Keycloak keeps these values as sets, and gives them in any order."""
    if isinstance(value, list):
        return sorted(value, key=str)
    return {
        name: sorted(values, key=str) if isinstance(values, list) else values
        for name, values in as_object(value).items()
    }
