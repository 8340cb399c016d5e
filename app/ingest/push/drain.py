"""Applies a connector's jobs in the order of their acceptance.

Each step is one transaction under the connector's advisory lock, and reads afresh what is left to
do. So a worker that is killed or frozen loses nothing and repeats nothing, and needs no lease.
The claim is on the connector, not on a row as with `claim_next`, since no job may overtake another.
"""

import logging
from datetime import timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import select

from app.collections.models import RUNNING
from app.connectors.slices import SLICE_SECONDS, Slice, work_one_slice
from app.core.clock import now
from app.core.database import after_commit, db, sql
from app.core.jobs import SHORT, wake_at
from app.core.retries import Backoff
from app.ingest.models import PushJob
from app.ingest.push.jobs import DRAIN_JOB
from app.ingest.push.steps import give_up, take_step

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 5
# Sooner than a run: there is no upstream to spare, and the later jobs are waiting.
_BACKOFF = Backoff(scale=0.1, max_attempts=MAX_ATTEMPTS)

_LOCK_KEY = "hashtextextended('syncstead push ' || %(connector)s, 0)"


def drain(connector_id: str, seconds: float = SLICE_SECONDS) -> None:
    work_one_slice(DRAIN_JOB, UUID(connector_id), _take_steps, seconds)


def _take_steps(connector_id: UUID, time_slice: Slice) -> bool:
    # The lock's holder checks again after releasing it, so no new job is overlooked.
    while _due_job(connector_id) and _try_lock(connector_id):
        if job_id := _begin_attempt(connector_id):
            _attempt(connector_id, job_id)
        if time_slice.is_over():
            return True
    return False


def _begin_attempt(connector_id: UUID) -> UUID | None:
    job, job_id = _due_job(connector_id), None
    if job and _BACKOFF.gives_up(job.attempts):
        give_up(job, f"Its worker stopped in the middle of it, {MAX_ATTEMPTS} times over.")
    elif job:
        job_id = job.id
        job.status, job.started_at = RUNNING, job.started_at or now()
        job.attempts += 1
    db.session.commit()
    return job_id


def _attempt(connector_id: UUID, job_id: UUID) -> None:
    try:
        if job := _locked_job(connector_id, job_id):
            take_step(job)
        db.session.commit()
    except Exception as error:
        db.session.rollback()
        if job := _locked_job(connector_id, job_id):
            log.exception("A step of the job %s failed", job_id)
            _retry_or_give_up(job, error)
        db.session.commit()


def _retry_or_give_up(job: PushJob, error: Exception) -> None:
    if _BACKOFF.gives_up(job.attempts):
        cause = type(error).__name__
        give_up(job, f"It failed {MAX_ATTEMPTS} times ({cause}). The worker's log has the details.")
        return
    job.retry_at = _BACKOFF.retry_at(job.attempts)
    timer = f"cr-push-{job.connector_id}"
    # A timer counts whole seconds, and must not fire early.
    fires_at = job.retry_at + timedelta(seconds=1)
    after_commit(partial(wake_at, fires_at, timer, SHORT, DRAIN_JOB, str(job.connector_id)))


def _due_job(connector_id: UUID) -> PushJob | None:
    query = select(PushJob).filter_by(connector_id=connector_id, ended_at=None)
    query = query.order_by(PushJob.accepted_at).limit(1)
    job = db.session.scalar(query.execution_options(populate_existing=True))
    return None if job is None or (job.retry_at and job.retry_at > now()) else job


def _try_lock(connector_id: UUID) -> bool:
    taken = sql(f"SELECT pg_try_advisory_xact_lock({_LOCK_KEY})", {"connector": connector_id})
    return bool(taken.scalar())


def _locked_job(connector_id: UUID, job_id: UUID) -> PushJob | None:
    """None if another worker has ended the job meanwhile, or its connector is deleted."""
    sql(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})", {"connector": connector_id})
    job = db.session.get(PushJob, job_id, populate_existing=True)
    return job if job and job.ended_at is None else None
