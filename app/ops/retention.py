"""What is deleted once it is old. Each task deletes one batch and returns its number of rows.

They run in the maintenance scope, and their caller commits.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Select,
    Text,
    cast,
    delete,
    exists,
    func,
    select,
    tuple_,
    update,
)
from sqlalchemy import inspect as inspect_model
from sqlalchemy.orm import InstrumentedAttribute, aliased

from app.accounts.models import ANSWER_LIFETIME, RECEIPT_LIFETIME, FormReceipt
from app.collections.config_fields import ConfigFields
from app.collections.models import ERROR, QUEUED, RUNNING, SUCCESS, Run, SyncConfig
from app.core.clock import now, parse_duration
from app.core.database import Model, db
from app.core.settings import current_settings
from app.ingest import upkeep
from app.ingest.models import SnapshotPart
from app.mirror.collections import lock_collection
from app.mirror.log.trimming import trim_log
from app.mirror.models import Collection, FeedMark, HistoryEntry, ListingPage, Resource, Tombstone
from app.mirror.write.departures import purge_some
from app.mirror.write.plan import Origin
from app.ops.alerts.models import PENDING, Delivery
from app.ops.models import LiveProcess
from app.outbound.subscriptions.models import Attempt
from app.runs.captures import delete_unused_contents
from app.runs.models import CapturedPage

_BATCH = 1000


def _captured_pages() -> int:
    """Also those of runs that are about to go, which would otherwise all go in one transaction."""
    return _delete_some(CapturedPage, CapturedPage.expires_at <= now()) or _delete_some(
        CapturedPage, CapturedPage.run_id.in_(select(Run.id).where(*_run_is_expired()))
    )


def _runs() -> int:
    return _delete_some(Run, *_run_is_expired())


def _run_cutoff() -> datetime:
    return now() - current_settings().run_retention


def _run_is_expired() -> list[ColumnElement[bool]]:
    """Never a collection's last complete pass, nor the run from which its status is read."""
    later = aliased(Run)
    has_later_outcome = exists().where(
        later.collection_id == Run.collection_id,
        later.queued_at > Run.queued_at,
        later.status.in_((SUCCESS, ERROR)),
        ~later.preview,
    )
    return [
        Run.ended_at < _run_cutoff(),
        Run.preview | Run.status.not_in((SUCCESS, ERROR)) | has_later_outcome,
        ~exists().where(Collection.last_complete_pass_by == cast(Run.id, Text)),
    ]


def _listing_pages() -> int:
    """A listing that lost its pages would find its records missing, so age is no test here.

    A page commits together with its owner's note of the listing, and this is one statement: it
    sees both or neither.
    """
    of_an_open_run = exists().where(
        Run.status.in_((QUEUED, RUNNING)),
        Run.checkpoint["listing"]["id"].astext == cast(ListingPage.listing_id, Text),
    )
    of_an_open_snapshot = exists().where(SnapshotPart.id == ListingPage.listing_id)
    return _delete_some(ListingPage, ~of_an_open_run, ~of_an_open_snapshot)


def _stale_resources() -> int:
    oldest_stale = (
        select(Resource.collection_id, SyncConfig.stale_retention, func.min(Resource.stale_since))
        .outerjoin(SyncConfig, SyncConfig.collection_id == Resource.collection_id)
        .where(Resource.stale_since.is_not(None))
        .group_by(Resource.collection_id, SyncConfig.stale_retention)
    )
    for collection_id, retention, oldest in db.session.execute(oldest_stale).all():
        stale_before = now() - parse_duration(retention or ConfigFields().stale_retention)
        if oldest is not None and oldest <= stale_before:
            return purge_some(collection_id, stale_before, Origin("cleanup", None, now()))
    return 0


def _tombstones() -> int:
    return _trim_feed(Tombstone, Tombstone.deleted_at, "tombstones_purged_to")


def _history() -> int:
    return _trim_feed(HistoryEntry, HistoryEntry.occurred_at, "history_purged_to")


def _trim_feed(
    model: type[Tombstone | HistoryEntry], age: InstrumentedAttribute[Any], purged_to: str
) -> int:
    """The mark rises in the same transaction, so no follower can miss a row unawares."""
    expired = age < now() - current_settings().feed_retention
    collection_id = db.session.scalar(select(model.collection_id).where(expired).limit(1))
    if collection_id is None:
        return 0
    collection = lock_collection(collection_id)
    batch = _in_batch(model, expired, model.collection_id == collection_id)
    deleting = delete(model).where(batch).returning(model.seq)
    positions = db.session.connection().scalars(deleting).all()
    setattr(collection, purged_to, max([getattr(collection, purged_to), *filter(None, positions)]))
    return len(positions)


def _feed_marks() -> int:
    """Oldest first: a cursor whose own mark is gone must not find an earlier one in its place."""
    expired = FeedMark.made_at < now() - current_settings().feed_retention
    collection_id = db.session.scalar(select(FeedMark.collection_id).where(expired).limit(1))
    is_own = FeedMark.collection_id == collection_id
    oldest = select(FeedMark.position).where(is_own, expired).order_by(FeedMark.position)
    up_to = max(db.session.scalars(oldest.limit(_BATCH)), default=0)
    deleting = delete(FeedMark).where(is_own, FeedMark.position <= up_to)
    return db.session.connection().execute(deleting).rowcount


def _subscription_deliveries() -> int:
    return _delete_some(Attempt, Attempt.sent_at < now() - current_settings().payload_retention)


def _alert_deliveries() -> int:
    expired = Delivery.created_at < _run_cutoff()
    return _delete_some(Delivery, expired, Delivery.status != PENDING)


def _form_receipts() -> int:
    outdated = (FormReceipt.created_at < now() - ANSWER_LIFETIME, FormReceipt.answer != b"")
    dropping = update(FormReceipt).where(_in_batch(FormReceipt, *outdated)).values(answer=b"")
    return db.session.connection().execute(dropping).rowcount or _delete_some(
        FormReceipt, FormReceipt.created_at < now() - RECEIPT_LIFETIME
    )


def _dead_processes() -> int:
    return _delete_some(LiveProcess, LiveProcess.alive_until < func.now())


def _delete_some(model: type[Model], *conditions: ColumnElement[bool]) -> int:
    deleting = delete(model).where(_in_batch(model, *conditions))
    return db.session.connection().execute(deleting).rowcount


def _in_batch(model: type[Model], *conditions: ColumnElement[bool]) -> ColumnElement[bool]:
    key = inspect_model(model).primary_key
    batch: Select[Any] = select(*key).where(*conditions).limit(_BATCH).correlate(None)
    return tuple_(*key).in_(batch)


# Rows go before the rows that they refer to.
TASKS: dict[str, Callable[[], int]] = {
    "captured_pages": _captured_pages,
    "runs": _runs,
    "captured_contents": delete_unused_contents,
    "snapshots": upkeep.delete_abandoned_snapshots,
    "push_jobs": lambda: upkeep.delete_old_jobs(_run_cutoff()),
    "upload_drafts": upkeep.delete_abandoned_drafts,
    "webhook_deliveries": lambda: upkeep.delete_old_deliveries(_run_cutoff()),
    "listing_pages": _listing_pages,
    "stale_resources": _stale_resources,
    "tombstones": _tombstones,
    "history": _history,
    "feed_marks": _feed_marks,
    "changes": lambda: trim_log(now() - current_settings().feed_retention),
    "subscription_deliveries": _subscription_deliveries,
    "alert_deliveries": _alert_deliveries,
    "form_receipts": _form_receipts,
    "dead_processes": _dead_processes,
}
