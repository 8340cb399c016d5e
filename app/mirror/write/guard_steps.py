"""What the guard, or a person, has decided for many resources: stored at once, done in batches.

A collection's steps are taken in the order of their making, so a decision covers only what was
held before it. Whoever makes or takes one has locked the collection.
"""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import delete, exists, select

from app.core.clock import now
from app.core.database import current_scope, db
from app.mirror.models import (
    APPROVE,
    DECISIONS,
    DISMISS,
    FLAG,
    HELD,
    JUDGE,
    LEAVING,
    UNSEEN,
    Collection,
    GuardStep,
)
from app.mirror.write import held_changes
from app.mirror.write.departures import BATCH, change_some_flags, stale_some_flagged
from app.mirror.write.plan import Origin
from app.mirror.write.removals import write_flags


def queue_step(collection: Collection, action: str, **details: Any) -> None:
    step = GuardStep(
        collection_id=collection.id,
        connector_id=collection.connector_id,
        workspace_id=collection.workspace_id,
        action=action,
        initiator=current_scope().initiator,
        details=details,
    )
    db.session.add(step)
    db.session.flush()


def take_step(collection: Collection) -> bool:
    """Does one batch of the oldest step. Returns whether there was one.

    It may leave held changes DECIDED, which `ChangeGuard.write_some` then writes.
    """
    oldest = select(GuardStep).filter_by(collection_id=collection.id).order_by(GuardStep.id)
    if (step := db.session.scalar(oldest.limit(1))) is None:
        return False
    if not _do_some(collection, step):
        db.session.execute(delete(GuardStep).filter_by(id=step.id))
    return True


def has_steps(collection_id: UUID) -> bool:
    return bool(db.session.scalar(select(exists().where(GuardStep.collection_id == collection_id))))


def decisions_under_way(collection_ids: Sequence[UUID]) -> dict[UUID, str]:
    """APPROVE, DISMISS or DROP, for each collection whose hold is decided but not yet gone."""
    query = select(GuardStep.collection_id, GuardStep.action).where(
        GuardStep.collection_id.in_(collection_ids), GuardStep.action.in_(DECISIONS)
    )
    return dict(db.session.execute(query.order_by(GuardStep.id.desc())).all())


def _do_some(collection: Collection, step: GuardStep) -> bool:
    """Returns whether more may be left."""
    if step.action == FLAG:
        write_flags(collection, step.id)
        return False
    if step.action == JUDGE:
        return held_changes.decide_some(collection, step.made_at, **step.details or {})
    if step.action == APPROVE:
        origin = Origin("approval", step.initiator, now())
        if stale_some_flagged(collection.id, HELD, origin) == BATCH:
            return True
        return held_changes.approve_some(collection, step.made_at)
    flags = (HELD,) if step.action == DISMISS else (HELD, LEAVING)
    if any(change_some_flags(collection.id, flag, UNSEEN) == BATCH for flag in flags):
        return True
    return held_changes.drop_some(collection, step.made_at)
