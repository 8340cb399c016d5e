"""How resources leave the mirror: flagged as absent, then stale, then purged, in batches."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from sqlalchemy import (
    ColumnElement,
    SQLColumnExpression,
    any_,
    func,
    literal,
    select,
    tuple_,
    type_coerce,
    update,
)

from app.core.database import db
from app.core.paging import count_rows
from app.mirror.collections import lock_collection
from app.mirror.models import HELD, REJECTED, Collection, Resource
from app.mirror.write.apply import apply
from app.mirror.write.plan import Origin, Plan

BATCH = 1000
IS_INACTIVE = Resource.profile["active"].astext.is_not_distinct_from("false")


def is_flagged(
    collection_id: UUID | SQLColumnExpression[UUID], absence: str
) -> ColumnElement[bool]:
    """A row comparison, which only the index of flags can serve. With a plain `collection_id =`,
    the planner would scan all of a collection that it has no statistics for."""
    pair = tuple_(literal(absence), type_coerce(collection_id, Resource.collection_id.type))
    in_range = tuple_(Resource.absence, Resource.collection_id).between(pair, pair)
    return (Resource.absence == absence) & in_range


def stale_some_flagged(collection_id: UUID, absence: str, origin: Origin) -> int:
    """Returns how many it marked stale. Call it until that is 0."""
    plan = Plan(lock_collection(collection_id), origin, is_settlement=True)
    plan.mark_stale(_next_batch(is_flagged(collection_id, absence)))
    apply(plan)
    return len(plan.staled)


def purge_some(collection_id: UUID, stale_before: datetime, origin: Origin) -> int:
    """Returns how many it purged. Call it until that is 0."""
    plan = Plan(lock_collection(collection_id), origin, is_settlement=True)
    if not plan.collection.stale_count:
        return 0
    plan.delete(_next_batch(_is_stale_since(collection_id, stale_before)))
    apply(plan)
    return len(plan.deleted)


def count_stale_since(collection: Collection, stale_before: datetime) -> int:
    """How many `purge_some` would purge."""
    if not collection.stale_count:
        return 0
    return count_rows(select(Resource.id).where(_is_stale_since(collection.id, stale_before)))


def _is_stale_since(collection_id: UUID, stale_before: datetime) -> ColumnElement[bool]:
    # The subquery makes the planner assume a collection of average size, not one of a single row.
    is_own = Resource.collection_id == select(literal(collection_id)).scalar_subquery()
    return is_own & (Resource.stale_since <= stale_before)


def change_some_flags(collection_id: UUID, old: str, new: str) -> int:
    """Of a locked collection. Returns how many it changed: more may be left if that is BATCH."""
    some = select(Resource.id).where(is_flagged(collection_id, old)).limit(BATCH).correlate(None)
    flagged = update(Resource).where(Resource.id == any_(func.array(some.scalar_subquery())))
    return db.session.connection().execute(flagged.values(absence=new)).rowcount


def count_flagged(collection_id: UUID, absence: str) -> int:
    return _flagged_counts([collection_id], absence).get(collection_id, 0)


def held_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    return _flagged_counts(collection_ids, HELD)


def rejected_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    return _flagged_counts(collection_ids, REJECTED)


def count_not_inactive(collection: Collection) -> int:
    """Of the live resources. Scans the collection."""
    live = select(Resource.id).filter_by(collection_id=collection.id, stale_since=None)
    return count_rows(live.where(~IS_INACTIVE))


def first_flagged_ids(collection_id: UUID, absence: str, limit: int) -> Sequence[str]:
    # OFFSET 0 keeps the planner from scanning the index of external ids to save the sort.
    flagged = select(Resource.external_id).where(is_flagged(collection_id, absence)).offset(0)
    external_id = flagged.subquery().c.external_id
    return db.session.scalars(select(external_id).order_by(external_id).limit(limit)).all()


def _flagged_counts(collection_ids: Sequence[UUID], absence: str) -> dict[UUID, int]:
    some = select(func.count()).select_from(Resource).where(is_flagged(Collection.id, absence))
    query = select(Collection.id, some.scalar_subquery()).where(Collection.id.in_(collection_ids))
    return {collection_id: count for collection_id, count in db.session.execute(query) if count}


def _next_batch(*conditions: ColumnElement[bool]) -> Sequence[str]:
    return db.session.scalars(select(Resource.external_id).where(*conditions).limit(BATCH)).all()
