"""The run queue, kept in PostgreSQL. Every request for a run comes through `request_run`."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from uuid import UUID

from sqlalchemy import ColumnElement, exists, or_, select
from sqlalchemy.orm import aliased

from app.accounts.models import Workspace
from app.collections.configs import groups_first, lock_config
from app.collections.models import FULL, QUEUED, RUNNING, Run, SyncConfig
from app.collections.stats import Stats
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import after_commit, current_scope, db
from app.core.errors import NotFound
from app.core.jobs import SYNCS, wake, wake_at
from app.mirror.collections import pin_collections
from app.mirror.models import Collection
from app.records.record import GROUP

# The job names no run but takes whichever is next, so a surplus job is harmless.
NEXT_RUN_JOB = "app.runs.execution.execute_next_run"

# The triggers of runs that no person asked for.
UNASKED = ("retry", "schedule", "webhook")
# These triggers want the upstream as it is now, so they do not resume an earlier listing.
_AFRESH = ("manual", "webhook")


def request_run(config: SyncConfig, trigger: str, full: bool = False) -> Run:
    """Queues a run, or joins the queued one, in the caller's transaction."""
    if lock_config(config.collection_id) is None:
        raise NotFound("The sync config has been deleted.")
    run = locked_queued_run(config.collection_id)
    if run is None:
        run = Run(
            collection_id=config.collection_id,
            connector_id=config.connector_id,
            resource_type=config.resource_type,
            strategy=FULL if full else config.strategy,
            trigger=trigger,
            initiator=current_scope().initiator,
            stats=Stats().model_dump(),
        )
        db.session.add(run)
        db.session.flush()
        wake_worker()
    else:
        _join(run, trigger, full)
    return run


def _join(run: Run, trigger: str, full: bool) -> None:
    if trigger in _AFRESH or (full and run.strategy != FULL):
        run.checkpoint = None
    if full:
        run.strategy = FULL
    if trigger == "manual" and (run.trigger in UNASKED or run.due_at > now()):
        # It is that person's run now, which pausing the connector leaves alone.
        run.trigger, run.initiator = trigger, current_scope().initiator
        run.attempt, run.first_attempt_id, run.due_at = 1, None, min(run.due_at, now())
        wake_worker()


def request_enabled_runs(connector: Connector, trigger: str, full: bool = False) -> list[Run]:
    """One for each enabled collection, groups first. While paused, only manual triggers count."""
    if not connector.kind.pulled or (connector.paused and trigger != "manual"):
        return []
    pin_collections(Collection.connector_id == connector.id)
    enabled = groups_first(select(SyncConfig).filter_by(connector_id=connector.id, enabled=True))
    return [request_run(config, trigger, full) for config in db.session.scalars(enabled).all()]


def locked_queued_run(collection_id: UUID) -> Run | None:
    query = select(Run).filter_by(collection_id=collection_id, status=QUEUED, preview=False)
    return db.session.scalar(query.with_for_update().execution_options(populate_existing=True))


def wake_worker() -> None:
    after_commit(partial(wake, SYNCS, NEXT_RUN_JOB))


def wake_worker_at(due_at: datetime, collection_id: UUID) -> None:
    after_commit(partial(wake_at, due_at, f"cr-retry-{collection_id}", SYNCS, NEXT_RUN_JOB))


def startable_runs(limit: int = 100) -> list[Run]:
    """Longest waiting first: the previews, and each idle connector's next run."""
    waiting = db.session.scalars(
        select(Run).where(*_could_start()).order_by(Run.due_at).limit(limit)
    ).all()
    connector_ids = dict.fromkeys(run.connector_id for run in waiting if not run.preview)
    previews = [run for run in waiting if run.preview]
    runs = [run for id_ in connector_ids if (run := _next_of_connector(id_))]
    return sorted([*previews, *runs], key=lambda run: run.due_at)


def _could_start() -> Sequence[ColumnElement[bool]]:
    other = aliased(Run)
    connector_is_busy = exists().where(
        other.connector_id == Run.connector_id, other.status == RUNNING, ~other.preview
    )
    suspended = select(Workspace.id).where(Workspace.suspended_at.is_not(None))
    return (
        Run.status == QUEUED,
        Run.due_at <= now(),
        Run.workspace_id.not_in(suspended),
        or_(Run.preview, ~connector_is_busy),
    )


def _next_of_connector(connector_id: UUID) -> Run | None:
    """Groups go first, but only once per wait: a busy group schedule must not starve the rest."""
    query = select(Run).where(*_could_start(), Run.connector_id == connector_id, ~Run.preview)
    waiting = db.session.scalars(query.order_by(Run.due_at)).all()
    groups = next((run for run in waiting if run.resource_type == GROUP), None)
    if groups is None or groups is waiting[0]:
        return waiting[0] if waiting else None
    had_their_turn = exists().where(
        Run.collection_id == groups.collection_id,
        Run.started_at > waiting[0].due_at,
        ~Run.preview,
    )
    return waiting[0] if db.session.scalar(select(had_their_turn)) else groups
