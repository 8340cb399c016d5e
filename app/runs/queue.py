"""The run queue, kept in PostgreSQL. Every request for a run comes through `request_run`."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import ColumnElement, exists, func, select
from sqlalchemy.orm import aliased, defer

from app.accounts.models import Workspace
from app.collections.configs import groups_first, lock_config
from app.collections.models import FULL, IS_WAITING, NOBODY, QUEUED, RUNNING, Run, SyncConfig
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

# How long runs that take turns keep a worker. As long, one that gave way goes behind the others.
_LONG_TURN = timedelta(seconds=20)
# An idle worker takes a run sooner than this.
_KEPT_WAITING_AFTER = timedelta(milliseconds=250)

_Other = aliased(Run)
IS_SUSPENDED = Run.workspace_id.in_(select(Workspace.id).where(Workspace.suspended_at.is_not(None)))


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


def wake_worker_for(waiting: Run) -> None:
    """When its wait is over."""
    if waiting.due_at <= now():
        wake_worker()
    else:
        timer = (waiting.due_at, resume_timer_id(waiting), SYNCS, NEXT_RUN_JOB)
        after_commit(partial(wake_at, *timer))


def resume_timer_id(waiting: Run) -> str:
    return f"cr-resume-{waiting.id}"


def startable_runs(limit: int = 100) -> list[Run]:
    """In their order: the previews, and each connector's waiting run or, if idle, its next."""
    return list(_in_order(limit))


def next_run(only: UUID | None = None) -> Run | None:
    """With `only`, that run, if it can start."""
    if only is None:
        return next(_in_order(limit=100), None)
    run = db.session.scalar(select(Run).where(Run.id == only, _could_start()))
    return run if run and _in_place_of(run) is run else None


def turn_seconds() -> float:
    """How long a run may have its worker before it must give way. Call it for all workspaces.

    A second, if one run is kept waiting, which may well be a short one. Turns grow with the
    backlog, or hundreds of runs would all begin and none end. The smallest backlog counts, so no
    workspace lengthens another's wait by more than a second.
    """
    kept_waiting = select(func.count().filter(~Run.gave_way)).select_from(Run)
    kept_waiting = kept_waiting.where(_could_start(), Run.due_at <= now() - _KEPT_WAITING_AFTER)
    counts = db.session.scalars(kept_waiting.group_by(Run.workspace_id)).all()
    if not counts:
        return math.inf
    backlogs = [count for count in counts if count]
    seconds = min(backlogs) + len(backlogs) - 1 if backlogs else math.inf
    return min(seconds, _LONG_TURN.total_seconds())


def _in_order(limit: int) -> Iterator[Run]:
    """Workspaces take turns: first those with the fewest workers, then the longest unserved."""
    just_gave_way = Run.gave_way & (Run.due_at > now() - _LONG_TURN)
    place = func.row_number().over(
        partition_by=Run.workspace_id, order_by=(just_gave_way, Run.due_at)
    )
    of_workspace = select().select_from(_Other).where(_Other.workspace_id == Run.workspace_id)
    workers = of_workspace.where(_Other.status == RUNNING, _Other.lease_holder != NOBODY)
    order = (
        just_gave_way,
        place,
        workers.add_columns(func.count()).scalar_subquery(),
        of_workspace.add_columns(func.max(_Other.turn_began_at)).scalar_subquery().nulls_first(),
        Run.due_at,
    )
    query = select(Run).where(_could_start()).order_by(*order).limit(limit)
    connector_ids = set()
    for run in db.session.scalars(query.options(defer(Run.rejections))).all():
        if run.preview:
            yield run
        elif run.connector_id not in connector_ids and (first := _in_place_of(run)):
            connector_ids.add(run.connector_id)
            yield first


def _could_start() -> ColumnElement[bool]:
    connector_is_busy = exists().where(
        _Other.connector_id == Run.connector_id, _Other.status == RUNNING, ~_Other.preview
    )
    may_begin = (Run.status == QUEUED) & (Run.preview | ~connector_is_busy)
    # The first condition repeats the others in the form that the index serves.
    is_unfinished = Run.status.in_((QUEUED, RUNNING))
    return is_unfinished & (may_begin | IS_WAITING) & (Run.due_at <= now()) & ~IS_SUSPENDED


def _in_place_of(run: Run) -> Run | None:
    """Groups go first, but only once per wait: a busy group schedule must not starve the rest."""
    if run.preview or run.waiting:
        return run
    query = select(Run).where(_could_start(), Run.connector_id == run.connector_id, ~Run.preview)
    queued = db.session.scalars(query.order_by(Run.due_at)).all()
    groups = next((one for one in queued if one.resource_type == GROUP), None)
    if groups is None or groups is queued[0]:
        return queued[0] if queued else None
    had_their_turn = exists().where(
        Run.collection_id == groups.collection_id,
        Run.started_at > queued[0].due_at,
        ~Run.preview,
    )
    return queued[0] if db.session.scalar(select(had_their_turn)) else groups
