"""What the heartbeat, the clean-up and the metrics need of pushes, uploads and webhooks.

Each deletion removes one batch, in the caller's transaction. Call it until it returns 0.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, delete, exists, func, select
from sqlalchemy.orm import aliased

from app.connectors.slices import wake_connectors
from app.core.clock import now
from app.core.database import db, maintenance_scope
from app.ingest.models import (
    PushJob,
    Refetch,
    SnapshotPart,
    UploadDraft,
    WaitingEvent,
    WebhookDelivery,
)
from app.ingest.push.jobs import DRAIN_JOB
from app.ingest.push.snapshots import discard, warn_of_unsettled
from app.ingest.webhooks.refetch import REFETCH_JOB
from app.ingest.webhooks.waiting import WAITING_JOB
from app.mirror.collections import lock_collections

_ABANDONED_AFTER = timedelta(days=1)
_DRAFTS_AT_ONCE = 5


@dataclass(frozen=True)
class Backlog:
    jobs: int
    items: int
    oldest_accepted_at: datetime | None
    refetches: int


def backlog() -> Backlog:
    """The accepted work that is not yet done, in the current scope."""
    items = func.coalesce(func.sum(PushJob.total - PushJob.succeeded - PushJob.failed), 0)
    refetches = select(func.count()).select_from(Refetch).scalar_subquery()
    query = select(func.count(), items, func.min(PushJob.accepted_at), refetches)
    return Backlog(*db.session.execute(query.where(PushJob.ended_at.is_(None))).one())


def wake_pending() -> None:
    wake_connectors(DRAIN_JOB, PushJob, PushJob.ended_at.is_(None))
    wake_connectors(WAITING_JOB, WaitingEvent)
    wake_connectors(REFETCH_JOB, Refetch, Refetch.due_at <= now())


def delete_old_deliveries(before: datetime, limit: int = 1000) -> int:
    return _delete_some(WebhookDelivery, WebhookDelivery.received_at < before, limit)


def delete_old_jobs(before: datetime, limit: int = 1000) -> int:
    """A connector's latest job stays, so that its page can still show how that ended."""
    later = aliased(PushJob)
    superseded = exists().where(
        later.connector_id == PushJob.connector_id, later.accepted_at > PushJob.accepted_at
    )
    return _delete_some(PushJob, (PushJob.ended_at < before) & superseded, limit)


def delete_abandoned_drafts(limit: int = 1000) -> int:
    abandoned = UploadDraft.created_at < now() - _ABANDONED_AFTER
    return _delete_some(UploadDraft, abandoned, min(limit, _DRAFTS_AT_ONCE))


def delete_abandoned_snapshots(limit: int = 1000) -> int:
    """Deletes all of a snapshot's types at once. A later batch starts a new, incomplete one."""
    sibling = aliased(SnapshotPart)
    extended_lately = exists().where(
        sibling.connector_id == SnapshotPart.connector_id,
        sibling.name == SnapshotPart.name,
        sibling.extended_at > now() - _ABANDONED_AFTER,
    )
    more_is_waiting = exists().where(
        PushJob.connector_id == SnapshotPart.connector_id, PushJob.ended_at.is_(None)
    )
    abandoned = select(SnapshotPart).where(~extended_lately, ~more_is_waiting)
    with maintenance_scope():
        first = db.session.scalar(abandoned.limit(1))
        if first is None:
            return 0
        collections = {c.id: c for c in lock_collections(first.connector_id)}
        query = abandoned.filter_by(connector_id=first.connector_id)
        query = query.order_by(SnapshotPart.name, SnapshotPart.started_at).limit(limit)
        parts = db.session.scalars(query.with_for_update(of=SnapshotPart)).all()
        for part in parts:
            last_pass_at = collections[part.collection_id].last_complete_pass_at
            if last_pass_at is None or last_pass_at < part.started_at:
                warn_of_unsettled(part, "a snapshot was begun and never closed", "push")
        discard(parts)
    return len(parts)


def _delete_some(
    model: type[WebhookDelivery | PushJob | UploadDraft], condition: ColumnElement[bool], limit: int
) -> int:
    some = select(model.id).where(condition).limit(limit).correlate(None)
    with maintenance_scope():
        return db.session.connection().execute(delete(model).where(model.id.in_(some))).rowcount
