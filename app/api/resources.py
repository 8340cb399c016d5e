from datetime import datetime
from typing import Any, ClassVar, Literal
from uuid import UUID

from flask import Response
from pydantic import ConfigDict, Field

from app.accounts.permissions import READ, UPDATE
from app.api.connectors import CONNECTOR
from app.api.withholding import withholding_upstream_errors
from app.collections import lookup
from app.collections.freshness import Freshness
from app.collections.questions import Asked, collections_for, memberships_of, start_export
from app.connectors.store import get_connector
from app.core.errors import Invalid
from app.core.paging import Paged
from app.mirror.models import HistoryEntry
from app.mirror.read.bookmarks import Bookmark, Continued
from app.mirror.read.exports import export
from app.mirror.read.past.past_reader import reader_for
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.mirror.read.shown import Shown
from app.web.inputs import ConnectorReference, CursorQuery, PageQuery, ResourceType
from app.web.instants import Instant
from app.web.outputs import PagedList, View, json_response, streamed
from app.web.routing import ApiBlueprint, current_bearer
from app.web.selection import ActiveChoice, Filled, FreshEnough, Selection, Showing

blueprint = ApiBlueprint("Resources", __name__)

_RESOURCE = "/api/resources/<resource_id>"


class ListQuery(CursorQuery, Selection):
    pass


class WorkspaceQuery(ListQuery):
    taken_literally: ClassVar = (*ListQuery.taken_literally, "connector")
    is_live_by_default: ClassVar = True

    connector: Filled | None = Field(None, description="Only this one, by its UUID or slug.")


class ExportQuery(Selection):
    format: Literal["csv", "jsonl", "xlsx"] = Field(
        "csv",
        description="`csv` has all attributes in one cell; `xlsx` has a column for each field.",
    )


class LookupQuery(Showing, FreshEnough):
    refresh: bool = Field(False, description="Ask the upstream, whatever is cached or mirrored.")
    stale: bool = Field(False, description="Give a stale resource rather than none.")
    source: Literal["mirror"] | None = Field(None, description="Never ask the upstream.")


class ResourceQuery(Showing):
    taken_literally: ClassVar[tuple[str, ...]] = ("at",)

    at: Instant | None = Field(
        None, description="As Syncstead knew it then. Without an offset, it is in UTC."
    )


class MembershipQuery(CursorQuery, ResourceQuery, FreshEnough):
    taken_literally: ClassVar[tuple[str, ...]] = ("at", "maxAge")

    transitive: bool = Field(False, description="Follow nested groups.")

    @property
    def after(self) -> Bookmark | None:
        return Bookmark.from_cursor(self.cursor) if self.cursor else None


class MembersQuery(MembershipQuery):
    taken_literally: ClassVar = ("active", "at", "maxAge")

    active: ActiveChoice = None


class FreshnessView(View):
    level: Literal["never", "fresh", "warning", "outdated", "critical"]
    last_success_at: datetime | None
    overdue_seconds: int


class _RecordView(View):
    connector_id: UUID
    resource_type: str
    external_id: str
    display_name: str
    email: str | None
    attributes: dict[str, Any]
    profile: dict[str, Any] = Field(
        description="What it means, in the same fields for every upstream. A user has `active`, "
        "`userName`, `givenName`, `familyName`, `emails`, `title`, `department`, `employeeNumber` "
        "and `managerId`; a group, `description`. `profileMapping` may add more."
    )
    sync_hash: str
    stale_since: datetime | None
    synced_at: datetime = Field(description="When the upstream last confirmed it.")


class ResourceView(_RecordView):
    id: UUID
    created_at: datetime
    updated_at: datetime


class PartialView(View):
    """With `fields`, in the query or in the token: only those of a resource, and its `id`."""

    model_config = ConfigDict(extra="allow")

    id: UUID | None


class ListedView(ResourceView):
    manager: ResourceView | None = Field(None, description="Only with `expand=manager`.")


class ResourceList(View):
    data: list[ListedView | PartialView]
    page: int
    page_size: int
    total: int = Field(description="After a `cursor`, a query's total is that of its first page.")
    next_cursor: str | None = Field(description="Null on the last page.")
    freshness: FreshnessView = Field(description="The worst of the collections that it rests on.")


class LookupView(_RecordView):
    id: UUID | None = Field(description="Null if only the upstream has it.")
    created_at: datetime | None
    updated_at: datetime | None
    manager: ResourceView | None = Field(None, description="Only with `expand=manager`.")


class HistoryView(View):
    occurred_at: datetime
    action: str = Field(
        description="created, updated, staled, restored, deleted, purged or erased."
    )
    source: str = Field(description="What made the change, such as a run, a webhook or a push.")
    source_id: str | None = Field(description="That run's, webhook's or job's id.")
    changes: list[dict[str, Any]] = Field(
        description="Each has `field`, `old` and `new`; for a set of ids, `added` and `removed`."
    )


@blueprint.operation(f"GET {CONNECTOR}/resources", READ, returns=ResourceList, errors=[410])
def list_resources(connector_id: ConnectorReference, query: ListQuery) -> dict[str, Any]:
    """List, search and filter a connector's resources"""
    return _matching(collections_for(connector_id, query.type), query)


@blueprint.operation(
    "GET /api/resources", READ, returns=ResourceList, errors=[404, 410], strict=True
)
def list_all_resources(query: WorkspaceQuery) -> dict[str, Any]:
    """List, search and filter the resources of every connector, shared ones too"""
    return _matching(collections_for(query.connector, query.type), query)


@blueprint.operation(
    f"GET {CONNECTOR}/resources/<resource_type>/<text:external_id>",
    READ,
    returns=LookupView | PartialView,
    errors=[502],
)
def look_up(
    connector_id: ConnectorReference,
    resource_type: ResourceType,
    external_id: str,
    query: LookupQuery,
) -> Response:
    """Look one record up by its external id

    From Redis, else the mirror, else the upstream. The header `X-Cache` says `hit` or `miss`.
    """
    is_mirror_only = query.source == "mirror"
    if is_mirror_only and query.refresh:
        raise Invalid.field("refresh", "asks the upstream, which source=mirror rules out")
    if query.oldest is not None and not query.refresh:
        collections_for(connector_id, resource_type).freshness(max_age=query.oldest)
    wanted = lookup.Lookup(resource_type, external_id, query.refresh, query.stale, is_mirror_only)
    reader, own_id, answer = Reader(), current_bearer().named_connector_id, None
    # Checking the token has shown whose connector this is, so a hit needs no transaction.
    if own_id and not (query.refresh or is_mirror_only):
        answer = reader.cached(own_id, resource_type, external_id)
    with withholding_upstream_errors():
        answer = answer or lookup.look_up(connector_id, wanted)
    response = json_response(reader.present_all([answer.resource], query.shown)[0])
    response.headers["X-Cache"] = "hit" if answer.hit else "miss"
    return response


@blueprint.operation(f"DELETE {CONNECTOR}/cache", UPDATE)
def clear_cache(connector_id: ConnectorReference) -> None:
    """Clear a connector's cached lookups"""
    lookup.clear_cache(get_connector(connector_id))


@blueprint.operation(
    f"GET {CONNECTOR}/export", READ, returns={200: tuple(export.MEDIA_TYPES.values())}
)
def export_resources(connector_id: ConnectorReference, query: ExportQuery) -> Response:
    """Export resources as a stream of CSV or JSON Lines, or as an Excel workbook

    The audit log records it.
    """
    own = Reader().connector(connector_id).own
    file_name = f"{own.slug if own else 'shared'}-{query.type or 'resources'}.{query.format}"
    asked = collections_for(connector_id, query.type)
    asked.freshness(query.query, query.oldest)
    chunks = start_export(asked, query.query, query.shown, query.format)
    return Response(
        streamed(chunks),
        content_type=export.MEDIA_TYPES[query.format],
        headers={"Content-Disposition": f'attachment; filename="{file_name}"'},
    )


@blueprint.operation(f"GET {_RESOURCE}", READ, returns=ListedView | PartialView)
def get_resource(resource_id: UUID, query: ResourceQuery) -> dict[str, Any]:
    """Get a mirrored resource by its id"""
    reader = reader_for(resource_id, query.at, with_memberships=False)
    return reader.present_all([reader.get(resource_id)], query.shown)[0]


@blueprint.operation(f"GET {_RESOURCE}/history", READ, returns=PagedList[HistoryView])
def list_history(resource_id: UUID, query: PageQuery) -> Paged[HistoryEntry]:
    """List a resource's changes, newest first"""
    return Reader().history(resource_id, query.paging)


@blueprint.operation(f"GET {_RESOURCE}/members", READ, returns=ResourceList)
def list_members(resource_id: UUID, query: MembersQuery) -> dict[str, Any]:
    """List a group's live members"""
    reader = reader_for(resource_id, query.at)
    group = reader.get(resource_id, brief=True)
    freshness = memberships_of(group.connector_id).freshness(max_age=query.oldest)
    found = reader.members_of(
        group, query.transitive, query.paging, query.after, active=query.active
    )
    return _listed(reader, found, query.shown, freshness)


@blueprint.operation(f"GET {_RESOURCE}/groups", READ, returns=ResourceList)
def list_groups(resource_id: UUID, query: MembershipQuery) -> dict[str, Any]:
    """List the live groups that a resource is in"""
    reader = reader_for(resource_id, query.at)
    member = reader.get(resource_id, brief=True)
    freshness = memberships_of(member.connector_id).freshness(max_age=query.oldest)
    found = reader.groups_of(member, query.transitive, query.paging, query.after)
    return _listed(reader, found, query.shown, freshness)


def _matching(asked: Asked, query: ListQuery) -> dict[str, Any]:
    asked.check(query.query)
    freshness = asked.freshness(query.query, query.oldest)
    asked_of = asked.connector_id, query.type
    reader = Reader()
    found = reader.matching(asked.collections, query.query, query.paging, query.cursor, asked_of)
    return _listed(reader, found, query.shown, freshness)


def _listed(
    reader: Reader, found: Continued[ResourceRow], shown: Shown, freshness: Freshness
) -> dict[str, Any]:
    return {
        "data": reader.present_all(found.items, shown),
        "page": found.paging.page,
        "pageSize": found.paging.page_size,
        "total": found.total,
        "nextCursor": found.next_cursor,
        "freshness": freshness.as_json(),
    }
