"""The way out of the mirror: flagged as absent, then stale, then purged. A batch at a time."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from sqlalchemy import ColumnElement, func, select, update

from app.core.database import db
from app.mirror.collections import lock_collection
from app.mirror.models import HELD, Collection, Resource
from app.mirror.plan import Batch, Origin
from app.mirror.write import apply

_BATCH = 1000


def stale_some_flagged(collection_id: UUID, absence: str, origin: Origin) -> int:
    """Gives how many it marked; call it until that is none. One seen since has lost its flag."""
    ids = _next_batch(lock_collection(collection_id), Resource.absence == absence)
    return len(apply(collection_id, origin, Batch(settled_ids=ids)).staled) if ids else 0


def purge_some(collection_id: UUID, stale_before: datetime, origin: Origin) -> int:
    """Gives how many it purged; call it until that is none."""
    collection = lock_collection(collection_id)
    # Without statistics for a new collection, the planner would read all of it to find nothing.
    if not collection.stale_count:
        return 0
    ids = _next_batch(collection, Resource.stale_since <= stale_before)
    return len(apply(collection_id, origin, Batch(purged_ids=ids)).deleted) if ids else 0


def change_flags(collection_id: UUID, old: str, new: str) -> int:
    lock_collection(collection_id)
    flagged = update(Resource).filter_by(collection_id=collection_id, absence=old)
    return db.session.connection().execute(flagged.values(absence=new)).rowcount


def held_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    query = select(Resource.collection_id, func.count()).where(
        Resource.absence == HELD, Resource.collection_id.in_(collection_ids)
    )
    return {row[0]: row[1] for row in db.session.execute(query.group_by(Resource.collection_id))}


def _next_batch(locked: Collection, condition: ColumnElement[bool]) -> Sequence[str]:
    query = select(Resource.external_id).where(Resource.collection_id == locked.id, condition)
    return db.session.scalars(query.limit(_BATCH)).all()
