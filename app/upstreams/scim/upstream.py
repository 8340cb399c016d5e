"""The `scim` kind of upstream: its settings, users, groups and their memberships."""

from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import Field

from app.core import clock, json_codec
from app.core.records import GROUP, USER
from app.upstreams.base import Page, PageRequest, RawRecord, RecordTexts
from app.upstreams.errors import IncrementalRefused, PermanentUpstreamError, UpstreamError
from app.upstreams.http.client import Auth, HttpClient, segment
from app.upstreams.http.credentials import CredentialSettings
from app.upstreams.http.fields import ADVANCED, BaseUrl
from app.upstreams.http.paging import Batch, every_item, from_cursor, to_cursor
from app.upstreams.http.reply import drop_passwords
from app.upstreams.http.upstream import HttpUpstream
from app.upstreams.scim.listing import FilterRefused, Listing, ListPage, Paging, Position
from app.upstreams.scim.mapping import to_records
from app.upstreams.scim.texts import read_texts

_PATHS = {USER: "/Users", GROUP: "/Groups"}
_LONG_AGO = datetime(1971, 1, 1, tzinfo=UTC)
_GROUPS_PER_SEARCH = 100


class ScimSettings(CredentialSettings):
    base_url: BaseUrl = Field(
        title="Base URL",
        description="The address before /Users, such as https://id.example.com/scim/v2.",
    )
    paging: Paging = Field(
        "auto",
        title="Paging",
        description="`auto` asks by index, and changes to cursors if the server wants them.",
        json_schema_extra=ADVANCED,
    )
    memberships: Literal["groups", "users", "search"] = Field(
        "groups",
        title="Where memberships come from",
        description=(
            "`groups`: each group's members. `users`: each user's groups. `search`: one search "
            "of the groups for each user, which AWS IAM Identity Center needs."
        ),
        json_schema_extra=ADVANCED,
    )


class ScimUpstream(HttpUpstream[ScimSettings]):
    type_name = "scim"
    label = "SCIM 2.0"
    description = "Any SCIM server, such as Slack, Atlassian, Databricks or AWS Identity Center."
    settings_model = ScimSettings
    resource_types = (USER, GROUP)
    optional_types = (GROUP,)
    accept = "application/scim+json, application/json"

    def base_url(self) -> str:
        return self.settings.base_url

    def make_auth(self, resource_type: str) -> Auth:
        return self.settings.make_auth(self.context)

    def can_list_changes(self, resource_type: str) -> bool:
        # Joining or leaving a group does not move a user's modification time.
        return resource_type == GROUP or self.settings.memberships == "groups"

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        position = from_cursor(Position, request.cursor) if request.cursor else None
        try:
            page = self._listing(http, request, request.modified_since).read(
                position, request.page_size
            )
            if request.modified_since and not position and not page.resources:
                self._check_that_the_filter_works(http, request)
        except FilterRefused as refusal:
            raise IncrementalRefused(
                f"The upstream refused the filter on meta.lastModified. {refusal.message}"
            ) from None
        if page.texts:
            unread = RecordTexts([stub["id"] for stub in page.resources], page.texts, read_texts)
            return Page([], _cursor_after(page), page.total, unread=unread, total=page.total)
        records = to_records(page.resources)
        if request.resource_type == GROUP and self.settings.memberships == "groups":
            records = self._with_unlisted_members(http, records)
        self._settle_memberships(http, request.resource_type, records)
        return Page(records, _cursor_after(page), page.total, total=page.total)

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        record = _get_record(http, resource_type, external_id, absent=(404, 410))
        if record is None:
            self.confirm_address(resource_type)
        else:
            self._settle_memberships(http, resource_type, [record])
        return record

    def _listing(self, http: HttpClient, request: PageRequest, since: datetime | None) -> Listing:
        # Whole seconds, rounded down, are the one form that every server reads.
        instant = clock.iso(since.replace(microsecond=0)) if since else None
        filter_ = instant and f'meta.lastModified ge "{instant}"'
        # Any other record may take more requests, so its text does not say whether it changed.
        is_whole = request.resource_type == USER and self.settings.memberships != "search"
        path, as_texts = _PATHS[request.resource_type], request.accepts_texts and is_whole
        return Listing(http, path, self.settings.paging, filter_, as_texts)

    def _check_that_the_filter_works(self, http: HttpClient, request: PageRequest) -> None:
        """Some servers answer a filter that they cannot apply with an empty list, for ever."""
        matched = self._listing(http, request, _LONG_AGO).first(1)
        if matched.resources or matched.following:
            return
        if self._listing(http, request, None).first(1).resources:
            raise FilterRefused("It matches nothing, whatever the date.")

    def _with_unlisted_members(self, http: HttpClient, groups: list[Any]) -> list[Any]:
        """Where no group of a page shows members, the server may give them only singly."""
        if any(group["attributes"].get("members") for group in _usable(groups)):
            return groups
        for group in _usable(groups):
            if "members" not in group["attributes"]:
                group_id = str(group["externalId"])
                group.update(_get_record(http, GROUP, group_id, absent=(404, 405, 501)) or {})
        return groups

    def _settle_memberships(self, http: HttpClient, resource_type: str, records: list[Any]) -> None:
        source = self.settings.memberships
        if resource_type == GROUP:
            for group in _usable(records):
                if source == "groups":
                    # SCIM leaves an empty list out. Left out here too, it would let an old
                    # user record keep the last member in the group.
                    group["attributes"].setdefault("members", [])
                else:
                    group["attributes"].pop("members", None)
        elif source == "search":
            for user in _usable(records):
                user["attributes"]["groups"] = self._groups_of(http, str(user["externalId"]))

    def _groups_of(self, http: HttpClient, user_id: str) -> list[Any]:
        filter_ = f"members.value eq {json_codec.dumps(user_id).decode()}"
        listing = Listing(http, _PATHS[GROUP], self.settings.paging, filter_)

        def read(cursor: str | None) -> Batch:
            position = from_cursor(Position, cursor) if cursor else None
            page = listing.read(position, _GROUPS_PER_SEARCH)
            return page.resources, _cursor_after(page)

        try:
            groups = to_records(list(every_item(read, "a user's groups")))
        except FilterRefused as refusal:
            raise PermanentUpstreamError(
                f"The upstream cannot search groups by member. {refusal.message}"
            ) from None
        return [group["externalId"] for group in _usable(groups)]


def _cursor_after(page: ListPage) -> str | None:
    return to_cursor(page.following) if page.following else None


def _usable(records: list[Any]) -> list[RawRecord]:
    return [record for record in records if isinstance(record, dict) and record["externalId"]]


def _get_record(
    http: HttpClient, resource_type: str, external_id: str, absent: tuple[int, ...]
) -> RawRecord | None:
    reply = http.get(http.url(f"{_PATHS[resource_type]}/{segment(external_id)}"), absent)
    if not reply.ok:
        return None
    drop_passwords(reply)
    records = _usable(to_records([reply.json]))
    if not records:
        raise UpstreamError(f"The reply from {http.place(reply)} is not a SCIM resource.")
    return records[0]
