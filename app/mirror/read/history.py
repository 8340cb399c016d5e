"""Reading history. A creation has no stored entry, so it is derived from the resource's row."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import (
    ColumnElement,
    Select,
    any_,
    cast,
    false,
    func,
    literal,
    or_,
    select,
    union_all,
)
from sqlalchemy.dialects.postgresql import JSON
from sqlalchemy.orm import aliased
from sqlalchemy.orm.attributes import set_committed_value

from app.core.clock import CLOCK_MARGIN
from app.core.database import db
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, paginate
from app.mirror.log.differences import kept_changes
from app.mirror.models import FeedMark, HistoryEntry, Resource
from app.mirror.read.joined_and_left import Changed, with_names
from app.mirror.read.pending import pending_rules
from app.records.attribute_rules import AttributeRules

Condition = ColumnElement[bool]

_CREATED = "created"
_LATEST_COUNT = 6
# Of those who joined, and of those who left, in one row of a table of changes.
_NAMED_IN_A_ROW = Paging(page_size=5)
_LAST_POSITION = 2**63 - 1


def _with_creations(entries: Condition, resources: Condition) -> type[HistoryEntry]:
    """Stored entries, and the creations of resources that still exist, as one table.

    A first load would otherwise write every record twice.
    """
    stored = select(*HistoryEntry.__table__.c).where(entries)
    columns: dict[str, Any] = {
        "seq": Resource.serial,
        "resource_id": Resource.id,
        "external_id": Resource.external_id.collate("default"),
        "action": literal(_CREATED),
        "source": Resource.created_by_source,
        "source_id": Resource.created_by,
        "changes": cast(literal("[]"), JSON),
        "occurred_at": Resource.created_at,
    }
    names = HistoryEntry.__table__.c.keys()
    derived = select(*(columns[n] if n in columns else getattr(Resource, n) for n in names))
    return aliased(HistoryEntry, union_all(stored, derived.where(resources)).subquery())


def latest(collection_ids: Sequence[UUID]) -> Sequence[HistoryEntry]:
    """The newest few changes across these collections, with names; see `with_names`."""
    in_history, in_resources = (_among_newest(m, collection_ids) for m in (HistoryEntry, Resource))
    # The others were created earlier than their position says.
    entry = _with_creations(in_history, in_resources & (Resource.created_at == Resource.updated_at))
    newest = select(entry).order_by(entry.occurred_at.desc(), entry.seq.desc())
    found = _page(newest, Paging(page_size=_LATEST_COUNT)).items
    add_names(found, _NAMED_IN_A_ROW, _NAMED_IN_A_ROW)
    return found


def of_resource(resource_id: UUID, workspace_id: UUID, paging: Paging) -> Paged[HistoryEntry]:
    """Newest first, ending with its creation. Only for the workspace's own resources."""
    is_own = (Resource.id == resource_id) & (Resource.workspace_id == workspace_id)
    entry = _with_creations(HistoryEntry.resource_id == resource_id, is_own)
    found = _page(select(entry).order_by(entry.seq.desc()), paging)
    if not found.total:
        raise NotFound("There is no such resource.")
    return found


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
    entry = _with_creations(
        in_history & HistoryEntry.source_id.in_(source_ids),
        in_resources & Resource.created_by.in_(source_ids),
    )
    in_order = select(entry).order_by(entry.action == _CREATED, entry.collection_id, entry.seq)
    found = _page(in_order, paging)
    add_names(found.items, _NAMED_IN_A_ROW, _NAMED_IN_A_ROW)
    return found


def position_before(collection_id: UUID, instant: datetime) -> int:
    """A feed position that every change since that time is above."""
    marks = select(FeedMark.position).filter_by(collection_id=collection_id)
    earlier = marks.where(FeedMark.made_at < instant - CLOCK_MARGIN)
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


def _changed(entry: HistoryEntry) -> Changed:
    return Changed(entry.resource_id, entry.seq, entry.occurred_at, entry.changes)


def _page(query: Select[HistoryEntry], paging: Paging) -> Paged[HistoryEntry]:
    pending = pending_rules()
    page = paginate(query, paging)
    for entry in page.items:
        # Not by assignment, which the session would write back.
        set_committed_value(entry, "changes", _shown(entry, pending))
        # After a commit the session would load it again, and a creation has no row to load.
        db.session.expunge(entry)
    return page


def _shown(entry: HistoryEntry, pending: Mapping[UUID, AttributeRules]) -> list[Any]:
    """Its changes, without the attributes that a scrub has yet to remove."""
    rules = pending.get(entry.collection_id)
    return kept_changes(entry.changes, rules) if rules else entry.changes


def _among_newest(
    model: type[HistoryEntry | Resource], collection_ids: Sequence[UUID]
) -> Condition:
    """Reads only each collection's highest positions."""
    conditions = []
    for collection_id in collection_ids:
        own = aliased(model)
        newest = select(own.seq).filter_by(collection_id=collection_id).order_by(own.seq.desc())
        positions = func.array(newest.limit(_LATEST_COUNT).scalar_subquery())
        conditions.append((model.collection_id == collection_id) & (model.seq == any_(positions)))
    return or_(false(), *conditions)
