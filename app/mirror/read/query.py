"""Reading resources: one, or a page of a list by display name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Select, false, func, or_, select, union_all

from app.core.clock import iso
from app.core.database import db, planning_without
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, count_rows
from app.core.text import is_storable
from app.mirror.collections import readable_collections
from app.mirror.models import Collection, Resource, SearchEntry
from app.mirror.read.search_text import SEPARATOR, fold

# Up to this many matches are quicker to sort than to find by walking the names in order.
_FEW_MATCHES = 10_000
_TRIGRAM = 3


@dataclass(frozen=True)
class ResourceFilter:
    search: str = ""
    stale: bool | None = None

    def conditions(self) -> list[ColumnElement[bool]]:
        """On the search table."""
        conditions = [] if self.stale is None else [SearchEntry.stale == self.stale]
        wanted = fold(self.search)
        if SEPARATOR in wanted or not is_storable(wanted):
            conditions.append(SearchEntry.resource_id.is_(None))
        elif len(wanted) >= _TRIGRAM:
            conditions.append(SearchEntry.haystack.contains(wanted, autoescape=True))
        elif wanted:
            # The trigram index cannot narrow these down, and reading all of it is slow.
            conditions.append(func.strpos(SearchEntry.haystack, wanted) > 0)
        return conditions


def resource_json(resource: Resource) -> dict[str, Any]:
    return {
        "id": str(resource.id),
        "connectorId": str(resource.connector_id),
        "resourceType": resource.resource_type,
        "externalId": resource.external_id,
        "displayName": resource.display_name,
        "email": resource.email,
        "attributes": resource.attributes,
        "syncHash": resource.sync_hash.hex(),
        "staleSince": resource.stale_since and iso(resource.stale_since),
        "syncedAt": iso(resource.synced_at),
        "createdAt": iso(resource.created_at),
        "updatedAt": iso(resource.updated_at),
    }


def get_resource(resource_id: UUID) -> Resource:
    query = readable_collections().join(Resource, Resource.collection_id == Collection.id)
    found = db.session.execute(
        query.add_columns(Resource).where(Resource.id == resource_id)
    ).first()
    if found is None:
        raise NotFound("There is no such resource.")
    resource: Resource = found[1]
    return resource


def find_resource(connector_id: UUID, resource_type: str, external_id: str) -> Resource | None:
    query = select(Resource).filter_by(
        connector_id=connector_id, resource_type=resource_type, external_id=external_id
    )
    return db.session.scalar(query)


def resources_in_order(ids: Sequence[UUID]) -> list[Resource]:
    found = {r.id: r for r in db.session.scalars(select(Resource).where(Resource.id.in_(ids)))}
    return [found[resource_id] for resource_id in ids if resource_id in found]


def list_resources(
    collections: Sequence[Collection], wanted: ResourceFilter, paging: Paging
) -> Paged[Resource]:
    total = _count(collections, wanted)
    if paging.offset >= total:
        return Paged([], total, paging)
    size = min(paging.page_size, total - paging.offset)
    # The far half is read from the end, so that the last page is as quick as the first.
    backwards = paging.offset > total / 2
    skip = total - paging.offset - size if backwards else paging.offset
    if wanted.search and total <= _FEW_MATCHES:
        entries = _matches(collections, wanted).cte().prefix_with("MATERIALIZED").select()
    else:
        heads = (
            _ordered(_entries(wanted).filter_by(collection_id=c.id), backwards).limit(skip + size)
            for c in collections
        )
        entries = union_all(*heads).subquery().select()
    ids = db.session.scalars(_ordered(entries, backwards).offset(skip).limit(size)).all()
    return Paged(resources_in_order(ids[::-1] if backwards else ids), total, paging)


def _count(collections: Sequence[Collection], wanted: ResourceFilter) -> int:
    if wanted.search:
        return _count_matches(collections, wanted)
    live = 0 if wanted.stale is True else sum(c.live_count for c in collections)
    stale = 0 if wanted.stale is False else sum(c.stale_count for c in collections)
    return live + stale


def _count_matches(collections: Sequence[Collection], wanted: ResourceFilter) -> int:
    # A plain index scan would visit the rows by name, which takes twice as long.
    with planning_without("indexscan"):
        return count_rows(_matches(collections, wanted))


def _entries(wanted: ResourceFilter) -> Select[Any, Any]:
    return select(SearchEntry.resource_id, SearchEntry.sort_key).where(*wanted.conditions())


def _matches(collections: Sequence[Collection], wanted: ResourceFilter) -> Select[Any, Any]:
    """Through the protected collection table, since a count reads no protected row otherwise.

    One subquery for each: the planner would take an array for ten collections, and read them all.
    """
    visible = (
        select(Collection.id).filter_by(id=c.id).scalar_subquery()
        for c in collections
        if c.live_count or c.stale_count
    )
    return _entries(wanted).where(or_(false(), *(SearchEntry.collection_id == v for v in visible)))


def _ordered(entries: Select[*tuple[Any, ...]], backwards: bool) -> Select[*tuple[Any, ...]]:
    keys = (entries.selected_columns.sort_key, entries.selected_columns.resource_id)
    return entries.order_by(*(key.desc() if backwards else key for key in keys))
