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
from app.mirror.collections import readable_connector
from app.mirror.log import history
from app.mirror.models import HistoryEntry, Resource
from app.mirror.read import cache, export, memberships
from app.mirror.read import query as resources
from app.mirror.read.query import ResourceFilter, resource_json
from app.web.inputs import ConnectorReference, PageQuery, Query, ResourceType
from app.web.outputs import PagedList, View, streamed
from app.web.routing import ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Resources", __name__)

_RESOURCE = "/api/resources/<resource_id>"


class Filters(Query):
    type: ResourceType | None = None
    search: str = Field(
        "", description="A literal substring of name, email or external id, in any letter case."
    )
    stale: bool | None = Field(None, description="Without it, both stale and live resources.")

    @property
    def wanted(self) -> ResourceFilter:
        return ResourceFilter(self.search, self.stale)


class ListQuery(PageQuery, Filters):
    pass


class ExportQuery(Filters):
    format: Literal["csv", "jsonl"] = "csv"


class LookupQuery(Query):
    refresh: bool = Field(False, description="Ask the upstream, whatever is cached or mirrored.")
    stale: bool = Field(False, description="Give a stale resource rather than none.")


class MembershipQuery(PageQuery):
    transitive: bool = Field(False, description="Follow nested groups.")


class _RecordView(View):
    connector_id: UUID
    resource_type: str
    external_id: str
    display_name: str
    email: str | None
    attributes: dict[str, Any]
    sync_hash: str
    stale_since: datetime | None
    synced_at: datetime = Field(description="When the upstream last confirmed it.")


class ResourceView(_RecordView):
    id: UUID
    created_at: datetime
    updated_at: datetime


class LookupView(_RecordView):
    id: UUID | None = Field(description="Null if only the upstream has it.")
    created_at: datetime | None
    updated_at: datetime | None


class HistoryView(View):
    occurred_at: datetime
    action: str = Field(description="created, updated, staled, restored, deleted or purged.")
    source: str = Field(description="What made the change, such as a run, a webhook or a push.")
    source_id: str | None = Field(description="That run's, webhook's or job's id.")
    changes: list[dict[str, Any]] = Field(
        description="Each has `field`, `old` and `new`; for a set of ids, `added` and `removed`."
    )


def as_documents(found: Paged[Resource]) -> Paged[dict[str, Any]]:
    return Paged([resource_json(resource) for resource in found.items], found.total, found.paging)


@blueprint.operation(f"GET {CONNECTOR}/resources", READ, returns=PagedList[ResourceView])
def list_resources(connector_id: ConnectorReference, query: ListQuery) -> Paged[dict[str, Any]]:
    """List and search resources, by display name"""
    collections = readable_connector(connector_id).of_type(query.type)
    return as_documents(resources.list_resources(collections, query.wanted, query.paging))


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
    answer = _cached(wanted) or lookup.look_up(connector_id, wanted)
    headers = {"X-Cache": "hit" if answer.hit else "miss"}
    return Response(answer.body, headers=headers, mimetype="application/json")


def _cached(wanted: lookup.Lookup) -> cache.Answer | None:
    """Spares a hit its transaction: checking the token has shown whose connector this is."""
    connector_id = current_bearer().named_connector_id
    if connector_id is None or wanted.refresh:
        return None
    key = cache.cache_key(connector_id, wanted.resource_type, wanted.external_id)
    return cache.cached(connector_id, key)


@blueprint.operation(f"DELETE {CONNECTOR}/cache", UPDATE)
def clear_cache(connector_id: ConnectorReference) -> None:
    """Clear a connector's cached lookups"""
    lookup.clear_cache(get_connector(connector_id))


@blueprint.operation(
    f"GET {CONNECTOR}/export", READ, returns={200: tuple(export.MEDIA_TYPES.values())}
)
def export_resources(connector_id: ConnectorReference, query: ExportQuery) -> Response:
    """Export resources as a stream of CSV or JSON Lines"""
    connector = readable_connector(connector_id)
    chunks = export.export_resources(connector.of_type(query.type), query.wanted, query.format)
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
    return resource_json(resources.get_resource(resource_id))


@blueprint.operation(f"GET {_RESOURCE}/history", READ, returns=PagedList[HistoryView])
def list_history(resource_id: UUID, query: PageQuery) -> Paged[HistoryEntry]:
    """List a resource's changes, newest first"""
    return history.resource_history(resource_id, query.paging)


@blueprint.operation(f"GET {_RESOURCE}/members", READ, returns=PagedList[ResourceView])
def list_members(resource_id: UUID, query: MembershipQuery) -> Paged[dict[str, Any]]:
    """List a group's live members"""
    group = resources.get_resource(resource_id)
    return as_documents(memberships.members_of(group, query.transitive, query.paging))


@blueprint.operation(f"GET {_RESOURCE}/groups", READ, returns=PagedList[ResourceView])
def list_groups(resource_id: UUID, query: MembershipQuery) -> Paged[dict[str, Any]]:
    """List the live groups that a resource is in"""
    member = resources.get_resource(resource_id)
    return as_documents(memberships.groups_of(member, query.transitive, query.paging))
