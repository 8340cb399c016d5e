"""The way out of the mirror: flagged as absent, then stale, then purged. A batch at a time."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from sqlalchemy import (
    ColumnElement,
    SQLColumnExpression,
    func,
    literal,
    select,
    tuple_,
    type_coerce,
    update,
)

from app.core.database import db
from app.mirror.collections import lock_collection
from app.mirror.models import HELD, REJECTED, Collection, Resource
from app.mirror.write.apply import apply
from app.mirror.write.plan import Batch, Origin

_BATCH = 1000


def is_flagged(
    collection_id: UUID | SQLColumnExpression[UUID], absence: str
) -> ColumnElement[bool]:
    """Only the index of flags can serve this pair. Given `collection_id =`, the planner would read
    all of a collection that it has no statistics for."""
    pair = tuple_(literal(absence), type_coerce(collection_id, Resource.collection_id.type))
    in_range = tuple_(Resource.absence, Resource.collection_id).between(pair, pair)
    return (Resource.absence == absence) & in_range


def stale_some_flagged(collection_id: UUID, absence: str, origin: Origin) -> int:
    """Gives how many it marked; call it until that is none. One seen since has lost its flag."""
    lock_collection(collection_id)
    ids = _next_batch(is_flagged(collection_id, absence))
    return len(apply(collection_id, origin, Batch(settled_ids=ids)).staled) if ids else 0


def purge_some(collection_id: UUID, stale_before: datetime, origin: Origin) -> int:
    """Gives how many it purged; call it until that is none."""
    if not lock_collection(collection_id).stale_count:
        return 0
    # Behind a subquery, a new collection is taken for one of average size, not for a single row.
    is_own = Resource.collection_id == select(literal(collection_id)).scalar_subquery()
    ids = _next_batch(is_own, Resource.stale_since <= stale_before)
    return len(apply(collection_id, origin, Batch(purged_ids=ids)).deleted) if ids else 0


def change_flags(collection_id: UUID, old: str, new: str) -> int:
    lock_collection(collection_id)
    flagged = update(Resource).where(is_flagged(collection_id, old))
    return db.session.connection().execute(flagged.values(absence=new)).rowcount


def held_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    return _flagged_counts(collection_ids, HELD)


def rejected_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    return _flagged_counts(collection_ids, REJECTED)


def first_flagged_ids(collection_id: UUID, absence: str, limit: int) -> Sequence[str]:
    # Behind the offset, or the planner would walk all external ids in their order.
    flagged = select(Resource.external_id).where(is_flagged(collection_id, absence)).offset(0)
    external_id = flagged.subquery().c.external_id
    return db.session.scalars(select(external_id).order_by(external_id).limit(limit)).all()


def _flagged_counts(collection_ids: Sequence[UUID], absence: str) -> dict[UUID, int]:
    some = select(func.count()).select_from(Resource).where(is_flagged(Collection.id, absence))
    query = select(Collection.id, some.scalar_subquery()).where(Collection.id.in_(collection_ids))
    return {collection_id: count for collection_id, count in db.session.execute(query) if count}


def _next_batch(*conditions: ColumnElement[bool]) -> Sequence[str]:
    return db.session.scalars(select(Resource.external_id).where(*conditions).limit(_BATCH)).all()
