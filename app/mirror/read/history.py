"""Reading history. A creation has no stored entry, so it is derived from the resource's row."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Select, or_, select
from sqlalchemy.orm import load_only
from sqlalchemy.orm.attributes import set_committed_value

from app.core.database import db, sql
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, count_rows, paginate
from app.mirror.log.history import kept_changes
from app.mirror.models import FeedMark, HistoryEntry, Resource
from app.mirror.read.joined_and_left import Changed, with_names
from app.mirror.read.pending import pending_rules
from app.records.attribute_rules import AttributeRules

_CREATION_COLUMNS = load_only(
    Resource.collection_id,
    Resource.serial,
    Resource.external_id,
    Resource.display_name,
    Resource.created_at,
    Resource.created_by,
    Resource.created_by_source,
)
_LATEST_COUNT = 6
# Of those who joined, and of those who left, in one row of a table of changes.
_NAMED_IN_A_ROW = Paging(page_size=5)
# More than the clocks of two machines should ever differ by.
_CLOCK_MARGIN = timedelta(minutes=10)
_LAST_POSITION = 2**63 - 1

# Reads only each collection's highest positions. Equal times mean unchanged since creation.
_LATEST = """
SELECT collection.id AS collection_id, change.*
FROM unnest(%(ids)s::uuid[]) AS collection(id), LATERAL (
    (SELECT resource_id, display_name, action, changes, occurred_at, seq FROM resource_history
     WHERE collection_id = collection.id ORDER BY seq DESC LIMIT %(count)s)
    UNION ALL
    SELECT id, display_name, 'created', '[]', created_at, seq FROM (
        SELECT id, display_name, created_at, updated_at, seq FROM connector_resource
        WHERE collection_id = collection.id ORDER BY seq DESC LIMIT %(count)s
    ) newest WHERE created_at = updated_at
) change
ORDER BY occurred_at DESC, seq DESC LIMIT %(count)s
"""


class LatestChange(NamedTuple):
    collection_id: UUID
    resource_id: UUID
    display_name: str
    action: str
    changes: list[Any]
    occurred_at: datetime
    seq: int


def latest(collection_ids: Sequence[UUID]) -> list[LatestChange]:
    """The newest few changes across these collections, with names; see `with_names`."""
    pending = pending_rules()
    rows = sql(_LATEST, {"ids": list(collection_ids), "count": _LATEST_COUNT})
    found = [row._replace(changes=_shown(row, pending)) for row in map(LatestChange._make, rows)]
    named = with_names([_changed(row) for row in found], _NAMED_IN_A_ROW, _NAMED_IN_A_ROW)
    return [row._replace(changes=changes) for row, changes in zip(found, named, strict=True)]


def of_resource(resource_id: UUID, workspace_id: UUID, paging: Paging) -> Paged[HistoryEntry]:
    """Newest first, ending with its creation. Only for the workspace's own resources."""
    query = select(HistoryEntry).where(HistoryEntry.resource_id == resource_id)
    changes = _page(query.order_by(HistoryEntry.seq.desc()), paging)
    own = select(Resource).filter_by(id=resource_id, workspace_id=workspace_id)
    resource = db.session.scalar(own.options(_CREATION_COLUMNS))
    if resource is None:
        if not changes.total:
            raise NotFound("There is no such resource.")
        return changes
    on_this_page = paging.offset <= changes.total < paging.offset + paging.page_size
    creation = [_creation(resource)] if on_this_page else []
    return Paged([*changes.items, *creation], changes.total + 1, paging)


def entry_at(resource_id: UUID, workspace_id: UUID, seq: int) -> HistoryEntry:
    own = select(HistoryEntry).filter_by(resource_id=resource_id, workspace_id=workspace_id)
    found = _page(own.filter_by(seq=min(seq, _LAST_POSITION)), Paging()).items
    if not found:
        raise NotFound("There is no such change. It may be older than history is kept for.")
    return found[0]


def by_sources(
    above_positions: Mapping[UUID, int], source_ids: Sequence[str], paging: Paging
) -> Paged[HistoryEntry]:
    """What these runs or jobs did: changes in their order, then the additions that still exist.

    It looks above a position in each collection. The changes have names; see `with_names`.
    """
    in_history, in_resources = (
        or_(*((model.collection_id == id_) & (model.seq > n) for id_, n in above_positions.items()))
        for model in (HistoryEntry, Resource)
    )
    changed = select(HistoryEntry).where(in_history, HistoryEntry.source_id.in_(source_ids))
    changes = _page(changed.order_by(HistoryEntry.collection_id, HistoryEntry.seq), paging)
    add_names(changes.items, _NAMED_IN_A_ROW, _NAMED_IN_A_ROW)
    added = select(Resource).where(in_resources, Resource.created_by.in_(source_ids))
    rest = added.order_by(Resource.collection_id, Resource.seq).options(_CREATION_COLUMNS)
    rest = rest.offset(max(0, paging.offset - changes.total))
    additions = db.session.scalars(rest.limit(paging.page_size - len(changes.items)))
    total = changes.total + count_rows(added)
    return Paged([*changes.items, *map(_creation, additions)], total, paging)


def position_before(collection_id: UUID, instant: datetime) -> int:
    """A feed position that every change since that time is above."""
    marks = select(FeedMark.position).filter_by(collection_id=collection_id)
    earlier = marks.where(FeedMark.made_at < instant - _CLOCK_MARGIN)
    return db.session.scalar(earlier.order_by(FeedMark.position.desc()).limit(1)) or 0


def add_names(entries: Sequence[HistoryEntry], joined: Paging, left: Paging) -> None:
    named = with_names([_changed(entry) for entry in entries], joined, left)
    for entry, changes in zip(entries, named, strict=True):
        set_committed_value(entry, "changes", changes)


def reduce_changes(
    entries: Sequence[HistoryEntry], reduced: Callable[[list[Any]], list[Any]]
) -> None:
    for entry in entries:
        set_committed_value(entry, "changes", reduced(entry.changes))


def _changed(entry: HistoryEntry | LatestChange) -> Changed:
    return Changed(entry.resource_id, entry.seq, entry.occurred_at, entry.changes)


def _page(query: Select[HistoryEntry], paging: Paging) -> Paged[HistoryEntry]:
    pending = pending_rules()
    page = paginate(query, paging)
    for entry in page.items:
        # Not by assignment, which the session would write back.
        set_committed_value(entry, "changes", _shown(entry, pending))
    return page


def _shown(entry: HistoryEntry | LatestChange, pending: Mapping[UUID, AttributeRules]) -> list[Any]:
    """Its changes, without the attributes that a scrub has yet to remove."""
    rules = pending.get(entry.collection_id)
    return kept_changes(entry.changes, rules) if rules else entry.changes


def _creation(resource: Resource) -> HistoryEntry:
    return HistoryEntry(
        collection_id=resource.collection_id,
        seq=resource.serial,
        resource_id=resource.id,
        external_id=resource.external_id,
        display_name=resource.display_name,
        action="created",
        source=resource.created_by_source,
        source_id=resource.created_by,
        changes=[],
        occurred_at=resource.created_at,
    )
