"""Accepting and finding the jobs that pushes and uploads become."""

from collections.abc import Container, Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy import Select, cast, func, select
from sqlalchemy.dialects.postgresql import JSONPATH, insert
from sqlalchemy.orm import defer
from sqlalchemy.orm.attributes import set_committed_value

from app.collections.freshness import note_success
from app.collections.shaping.unmapped import warnings_without_values
from app.collections.stats import Stats
from app.connectors.models import Connector
from app.connectors.slices import wake_once
from app.core.clock import now
from app.core.database import action, after_commit, current_scope, db
from app.core.errors import Conflict, NotFound
from app.core.paging import Paged, Paging, paginate
from app.ingest.models import FULL, OutboxPage, PushJob, PushSource, WaitingEvent
from app.mirror.collections import ensure_collection, pin_collections
from app.mirror.models import Collection, HistoryEntry
from app.mirror.read.pending import pending_rules
from app.mirror.read.reader import Reader

DRAIN_JOB = "app.ingest.push.drain.drain"
# How many of a job's failed items a list gives. A page of whole jobs could hold a million.
LISTED_ERRORS = 10

_TICK = timedelta(microseconds=1)


@action()
def prepare_job(connector: Connector, job: PushJob) -> None:
    """Points the job at its collection, making that if need be.

    Not part of `accept_job`, because making a collection takes a lock that the whole workspace
    shares, and storing a large job takes seconds.
    """
    job.connector_id = connector.id
    job.collection_id = ensure_collection(connector, job.resource_type).id


@action()
def accept_job(job: PushJob, pages: Iterable[bytes]) -> PushJob:
    """Stores a prepared job and its outbox. For a repeated idempotency key, returns the first."""
    pin_collections(Collection.id == job.collection_id)
    source = update_source(job.connector_id)
    if first := _first_with_key(job):
        return first
    # Another machine's clock may be ahead of this one's.
    previous = source.last_accepted_at
    job.accepted_at = source.last_accepted_at = max(now(), previous + _TICK) if previous else now()
    job.initiator, job.stats = current_scope().initiator, Stats().model_dump()
    db.session.add(job)
    db.session.flush()
    for number, content in enumerate(pages):
        db.session.execute(insert(OutboxPage).values(job_id=job.id, number=number, content=content))
    after_commit(partial(wake_once, DRAIN_JOB, job.connector_id))
    return job


def update_source(connector_id: UUID, **columns: Any) -> PushSource:
    """Upserts the source's row, which stays locked until the commit."""
    row = {"connector_id": connector_id, **columns}
    upsert = insert(PushSource).values(row)
    upsert = upsert.on_conflict_do_update(index_elements=["connector_id"], set_=row)
    options = {"populate_existing": True}
    return db.session.scalars(upsert.returning(PushSource), execution_options=options).one()


def get_job(job_id: UUID, connector_id: UUID | None = None) -> PushJob:
    pending = pending_rules()
    job = db.session.scalar(_readable_jobs().filter_by(id=job_id))
    if job is None or connector_id not in (None, job.connector_id):
        raise NotFound("There is no such job.")
    _hide_unscrubbed([job], pending)
    return job


def list_jobs(
    connector_id: UUID, paging: Paging, status: str | None = None, resource_type: str | None = None
) -> Paged[PushJob]:
    """Newest first. Each has only the first of its `errors`."""
    query = _readable_jobs().filter_by(connector_id=connector_id).options(defer(PushJob.errors))
    if status:
        query = query.filter_by(status=status)
    if resource_type:
        query = query.filter_by(resource_type=resource_type)
    pending = pending_rules()
    jobs = paginate(query.order_by(PushJob.accepted_at.desc()), paging)
    _hide_unscrubbed(jobs.items, pending)
    _load_first_errors(jobs.items)
    return jobs


def changes_of(job: PushJob, paging: Paging) -> Paged[HistoryEntry]:
    if job.dry_run:
        return Paged([], 0, paging)
    reader, collection_ids = Reader(), [job.collection_id]
    if job.kind == FULL and job.final:
        # Closing a snapshot settles every resource type in it.
        collection_ids = [one.id for one in reader.connector(job.connector_id).collections]
    return reader.changes_since(collection_ids, str(job.id), job.accepted_at, paging)


def oldest_unapplied(collection: Collection) -> datetime | None:
    """When the collection's oldest unfinished job, or waiting event, was accepted."""
    jobs = select(func.min(PushJob.accepted_at)).filter_by(
        collection_id=collection.id, ended_at=None
    )
    events = select(func.min(WaitingEvent.arrived_at)).filter_by(collection_id=collection.id)
    oldest: datetime | None = db.session.scalar(
        select(func.least(jobs.scalar_subquery(), events.scalar_subquery()))
    )
    return oldest


def note_source_current(collection: Collection, instant: datetime) -> None:
    """Advances freshness, but not past the oldest job or event that is yet to be applied."""
    note_success(collection, min(instant, oldest_unapplied(collection) or instant))


def _readable_jobs() -> Select[PushJob]:
    if current_scope().narrowed_to is None:
        return select(PushJob)
    # A narrow token's policy goes by the collection, which the dry run of a first upload lacks.
    return select(PushJob).where(PushJob.collection_id.is_not(None))


def _load_first_errors(jobs: Iterable[PushJob]) -> None:
    by_id = {job.id: job for job in jobs}
    first = func.jsonb_path_query_array(
        PushJob.errors, cast(f"$[0 to {LISTED_ERRORS - 1}]", JSONPATH)
    )
    found = dict(db.session.execute(select(PushJob.id, first).where(PushJob.id.in_(by_id))).all())
    for job in by_id.values():
        set_committed_value(job, "errors", found.get(job.id, []))


def _hide_unscrubbed(jobs: Iterable[PushJob], pending: Container[UUID]) -> None:
    """Their warnings may quote an attribute that a scrub has yet to remove."""
    for job in jobs:
        if job.collection_id in pending:
            # Not by assignment, which the session would write back.
            set_committed_value(job, "warnings", warnings_without_values(job.warnings))


def _first_with_key(job: PushJob) -> PushJob | None:
    if job.idempotency_key is None:
        return None
    same_key = {"connector_id": job.connector_id, "idempotency_key": job.idempotency_key}
    first = db.session.scalar(select(PushJob).filter_by(**same_key))
    if first and first.request_digest != job.request_digest:
        raise Conflict(f"This Idempotency-Key was used for another request, the job {first.id}.")
    return first
