from datetime import datetime
from typing import Any, Literal
from uuid import UUID

from flask import Response
from pydantic import Field

from app.accounts.permissions import READ, UPDATE
from app.api.connectors import CONNECTOR
from app.collections import lookup
from app.connectors.store import get_connector
from app.core.paging import Paged
from app.mirror.models import HistoryEntry
from app.mirror.read import export
from app.mirror.read.bookmarks import Bookmark, Continued
from app.mirror.read.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.web.inputs import ConnectorReference, PageQuery, QueryString, ResourceType
from app.web.outputs import PagedList, View, json_response, streamed
from app.web.routing import ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Resources", __name__)

_RESOURCE = "/api/resources/<resource_id>"


class Filters(QueryString):
    type: ResourceType | None = None
    search: str = Field(
        "", description="A literal substring of name, email or external id, in any letter case."
    )
    stale: bool | None = Field(None, description="Without it, both stale and live resources.")

    @property
    def wanted(self) -> Query:
        return Query(self.search, self.stale)


class ListQuery(PageQuery, Filters):
    pass


class ExportQuery(Filters):
    format: Literal["csv", "jsonl", "xlsx"] = Field(
        "csv",
        description="`csv` has all attributes in one cell; `xlsx` has a column for each field.",
    )


class LookupQuery(QueryString):
    refresh: bool = Field(False, description="Ask the upstream, whatever is cached or mirrored.")
    stale: bool = Field(False, description="Give a stale resource rather than none.")


class MembershipQuery(PageQuery):
    transitive: bool = Field(False, description="Follow nested groups.")
    cursor: str = Field(
        "",
        description="An answer's `nextCursor`, for the page after it. `page` then has no effect.",
    )

    @property
    def after(self) -> Bookmark | None:
        return Bookmark.from_cursor(self.cursor) if self.cursor else None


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


class MembershipList(PagedList[ResourceView]):
    next_cursor: str | None = Field(description="Null on the last page.")


class LookupView(_RecordView):
    id: UUID | None = Field(description="Null if only the upstream has it.")
    created_at: datetime | None
    updated_at: datetime | None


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


@blueprint.operation(f"GET {CONNECTOR}/resources", READ, returns=PagedList[ResourceView])
def list_resources(connector_id: ConnectorReference, query: ListQuery) -> Paged[dict[str, Any]]:
    """List and search resources, by display name"""
    reader = Reader()
    collections = reader.connector(connector_id).of_type(query.type)
    return reader.present_page(reader.matching(collections, query.wanted, query.paging))


@blueprint.operation(
    f"GET {CONNECTOR}/resources/<resource_type>/<text:external_id>",
    READ,
    returns=LookupView,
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
    wanted = lookup.Lookup(resource_type, external_id, query.refresh, query.stale)
    reader, own_id, answer = Reader(), current_bearer().named_connector_id, None
    # Checking the token has shown whose connector this is, so a hit needs no transaction.
    if own_id and not query.refresh:
        answer = reader.cached(own_id, resource_type, external_id)
    answer = answer or lookup.look_up(connector_id, wanted)
    response = json_response(reader.present(answer.resource))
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
    """Export resources as a stream of CSV or JSON Lines, or as an Excel workbook"""
    reader = Reader()
    connector = reader.connector(connector_id)
    chunks = reader.export(connector.of_type(query.type), query.wanted, query.format)
    stem = connector.own.slug if connector.own else "shared"
    file_name = f"{stem}-{query.type or 'resources'}.{query.format}"
    return Response(
        streamed(chunks),
        content_type=export.MEDIA_TYPES[query.format],
        headers={"Content-Disposition": f'attachment; filename="{file_name}"'},
    )


@blueprint.operation(f"GET {_RESOURCE}", READ, returns=ResourceView)
def get_resource(resource_id: UUID) -> dict[str, Any]:
    """Get a mirrored resource by its id"""
    reader = Reader()
    return reader.present(reader.get(resource_id))


@blueprint.operation(f"GET {_RESOURCE}/history", READ, returns=PagedList[HistoryView])
def list_history(resource_id: UUID, query: PageQuery) -> Paged[HistoryEntry]:
    """List a resource's changes, newest first"""
    return Reader().history(resource_id, query.paging)


@blueprint.operation(f"GET {_RESOURCE}/members", READ, returns=MembershipList)
def list_members(resource_id: UUID, query: MembershipQuery) -> dict[str, Any]:
    """List a group's live members"""
    reader = Reader()
    group = reader.get(resource_id, brief=True)
    return _listed(reader, reader.members_of(group, query.transitive, query.paging, query.after))


@blueprint.operation(f"GET {_RESOURCE}/groups", READ, returns=MembershipList)
def list_groups(resource_id: UUID, query: MembershipQuery) -> dict[str, Any]:
    """List the live groups that a resource is in"""
    reader = Reader()
    member = reader.get(resource_id, brief=True)
    return _listed(reader, reader.groups_of(member, query.transitive, query.paging, query.after))


def _listed(reader: Reader, found: Continued[ResourceRow]) -> dict[str, Any]:
    return {
        "data": reader.present_page(found).items,
        "page": found.paging.page,
        "pageSize": found.paging.page_size,
        "total": found.total,
        "nextCursor": found.bookmark and found.bookmark.as_cursor(),
    }
