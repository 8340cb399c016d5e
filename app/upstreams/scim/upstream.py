"""The `scim` kind of upstream: its settings, users, groups and their memberships."""

from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from app.core import clock, json_codec
from app.records.hidden_members import MEMBERS_HIDDEN
from app.records.json_salvage import Flaw
from app.records.member_types import MEMBER_TYPES, types_of
from app.records.profiles.scim import read_user
from app.records.profiles.standard import StandardProfile
from app.records.record import GROUP, USER, id_if_usable, sound_records
from app.upstreams.base import Page, PageRequest, RawRecord, UpstreamContext
from app.upstreams.errors import IncrementalRefused, PermanentUpstreamError, UpstreamError
from app.upstreams.http.client import Auth, HttpClient
from app.upstreams.http.credentials import CredentialSettings
from app.upstreams.http.fields import ADVANCED, BaseUrl
from app.upstreams.http.paging import Batch, every_item, from_cursor
from app.upstreams.http.texts import page_of
from app.upstreams.http.upstream import HttpUpstream
from app.upstreams.lazy_records import first_of
from app.upstreams.scim.mapping import LONG_LIST, records_of, to_records
from app.upstreams.scim.members import UnlistedMembers
from app.upstreams.scim.pager import FilterRefused, Pager, PagingStyle, Position
from app.upstreams.scim.resources import PATHS, record_in, url_of

_LONG_AGO = datetime(1971, 1, 1, tzinfo=UTC)
_GROUPS_PER_SEARCH = 100
_USERS_SAMPLED = 100
_RECORDS_TRIED = 3
_GONE = (404, 410)
_ANY_BUT_401 = (400, *range(402, 600))


class ScimSettings(CredentialSettings):
    base_url: BaseUrl = Field(
        title="Base URL",
        description="The address before /Users, such as https://id.example.com/scim/v2.",
    )
    paging: PagingStyle = Field(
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
    fetch_each_group: bool = Field(
        False,
        title="Fetch each group singly",
        description=(
            "For a server whose list leaves out some members, such as nested groups. It costs a "
            "request for each group."
        ),
        json_schema_extra=ADVANCED,
    )

    @model_validator(mode="after")
    def _fetches_groups_only_for_their_members(self) -> Self:
        if self.fetch_each_group and self.memberships != "groups":
            raise ValueError("fetchEachGroup reads groups' members, so memberships must be groups")
        return self


class ScimUpstream(HttpUpstream[ScimSettings]):
    type_name = "scim"
    label = "SCIM 2.0"
    description = "Any SCIM server, such as Slack, Atlassian, Databricks or AWS Identity Center."
    settings_model = ScimSettings
    resource_types = (USER, GROUP)
    optional_types = (GROUP,)
    standard_profile = StandardProfile(read_user, names_managers_exactly=True)
    accept = "application/scim+json, application/json"

    def __init__(self, settings: ScimSettings, context: UpstreamContext) -> None:
        super().__init__(settings, context)
        self._unlisted_members = UnlistedMembers(settings.paging, settings.fetch_each_group)
        self._gives_singly: dict[str, bool] = {}

    def base_url(self) -> str:
        return self.settings.base_url

    def make_auth(self, resource_type: str) -> Auth:
        return self.settings.make_auth(self.context)

    def can_list_changes(self, resource_type: str) -> bool:
        # Joining or leaving a group does not move a user's modification time.
        return resource_type == GROUP or self.settings.memberships == "groups"

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        position = from_cursor(Position, request.cursor) if request.cursor else None
        kind, since = request.resource_type, request.modified_since
        # If memberships take further requests, a record can change while its text does not.
        self_contained = self.settings.memberships != ("search" if kind == USER else "groups")
        pager = self._pager(http, kind, since, request.accepts_texts and self_contained)
        try:
            page = pager.read(position, request.page_size)
            if since and not position and not page.resources:
                self._check_that_the_filter_works(http, kind)
        except FilterRefused as refusal:
            raise IncrementalRefused(
                f"The upstream refused the filter on meta.lastModified. {refusal.message}"
            ) from None
        if since and not position and kind == USER:
            self._check_that_no_users_groups_changed(http, since)
        totals: dict[str, Any] = {"total": page.stated_total, "total_estimate": page.total}
        if self_contained:
            read = partial(self._self_contained_records, http, kind)
            return page_of(page.resources, read, page.next_cursor, LONG_LIST, **totals)
        return Page(self._completed_records(http, kind, page.resources), page.next_cursor, **totals)

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        reply = http.get(url_of(http, resource_type, external_id), _GONE)
        if not reply.ok:
            self._require_single_fetches(http, resource_type)
            return None
        record = record_in(http, reply)
        self._settle_memberships(http, resource_type, [record])
        return record

    def _self_contained_records(self, http: HttpClient, kind: str, some: list[Any]) -> list[Any]:
        records = to_records(some)
        self._settle_memberships(http, kind, records)
        return records

    def _completed_records(self, http: HttpClient, kind: str, resources: list[Any]) -> list[Any]:
        """With the memberships that take further requests."""
        records = records_of(resources)
        if kind == GROUP:
            wanted = [
                group
                for group in sound_records(records)
                if not self._unlisted_members.needs_fetch(group)
                or not self.skips_members(kind, group)
            ]
            self._unlisted_members.fill_in(http, wanted)
        self._settle_memberships(http, kind, records)
        return records

    def _require_single_fetches(self, http: HttpClient, resource_type: str) -> None:
        """A wrong base URL, or a server without this route, answers 404 for every resource."""
        if resource_type not in self._gives_singly:
            listed = self._pager(http, resource_type, None).first(_RECORDS_TRIED).ids()
            urls = [url_of(http, resource_type, id_) for id_ in listed[:_RECORDS_TRIED] if id_]
            statuses = (http.get(url, _ANY_BUT_401).status for url in urls)
            self._gives_singly[resource_type] = not urls or any(s not in _GONE for s in statuses)
        if not self._gives_singly[resource_type]:
            raise PermanentUpstreamError(
                f"The upstream answers 404 for each single {resource_type}, "
                "even one that it lists.",
                cause="unsupported",
            )

    def _pager(
        self, http: HttpClient, resource_type: str, since: datetime | None, as_texts: bool = False
    ) -> Pager:
        # Whole seconds, rounded down, are the one form that every server reads.
        instant = clock.iso(since.replace(microsecond=0)) if since else None
        filter_ = instant and f'meta.lastModified ge "{instant}"'
        return Pager(http, PATHS[resource_type], self.settings.paging, filter_, as_texts)

    def _check_that_the_filter_works(self, http: HttpClient, resource_type: str) -> None:
        """Some servers answer a filter that they cannot apply with an empty list, for ever."""
        matched = self._pager(http, resource_type, _LONG_AGO).first(1)
        if matched.resources or matched.following:
            return
        if self._pager(http, resource_type, None).first(1).resources:
            raise FilterRefused("It matches nothing, whatever the date.")

    def _check_that_no_users_groups_changed(self, http: HttpClient, since: datetime) -> None:
        """Joining or leaving a group changes a user's `groups`, but not its modification time."""
        # If the server will not say whether a group has changed, one may have.
        with suppress(UpstreamError):
            if not self._pager(http, GROUP, since).first(1).resources:
                return
        resources = self._pager(http, USER, None).first(_USERS_SAMPLED).resources
        users = first_of(page_of(resources, to_records, None).records, _USERS_SAMPLED)
        if any("groups" in user["attributes"] for user in sound_records(users)):
            raise IncrementalRefused(
                "Groups may have changed, which changes their users' `groups` without moving "
                "those users' meta.lastModified."
            )

    def _settle_memberships(self, http: HttpClient, resource_type: str, records: list[Any]) -> None:
        source = self.settings.memberships
        if resource_type == GROUP:
            for group in sound_records(records):
                if source == "groups" and MEMBERS_HIDDEN not in group["attributes"]:
                    # SCIM omits an empty list. Without an explicit one, an outdated user's
                    # `groups` would keep the last member in the group.
                    group["attributes"]["members"] = group["attributes"].get("members") or []
                else:
                    for name in ("members", MEMBER_TYPES):
                        group["attributes"].pop(name, None)
        elif source == "search":
            for user in sound_records(records):
                user["attributes"]["groups"] = self._groups_of(http, str(user["externalId"]))

    def _groups_of(self, http: HttpClient, user_id: str) -> list[Any]:
        filter_ = f"members.value eq {json_codec.dumps(user_id).decode()}"
        pager = Pager(http, PATHS[GROUP], self.settings.paging, filter_)

        def read(cursor: str | None) -> Batch:
            position = from_cursor(Position, cursor) if cursor else None
            page = pager.read(position, _GROUPS_PER_SEARCH)
            return records_of(page.resources), page.next_cursor

        try:
            groups = list(every_item(read, "a user's groups"))
        except FilterRefused as refusal:
            raise PermanentUpstreamError(
                f"The upstream cannot search groups by member. {refusal.message}",
                cause="unsupported",
            ) from None
        # A flaw gets the user rejected, so that it is never stored with a group missing.
        return [
            id_if_usable(group) or Flaw("one of its groups has no usable id")
            for group in groups
            if not _nests_a_namesake(group, user_id)
        ]


def _nests_a_namesake(group: Any, user_id: str) -> bool:
    """A search by id also finds the groups that contain a group with the user's id."""
    return any(
        types_of({user_id}, one["attributes"])[user_id] == GROUP for one in sound_records([group])
    )
