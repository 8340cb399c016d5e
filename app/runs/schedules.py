"""Cron schedules. The next time is a column. The timer in Redis only wakes a worker for it."""

import logging
from datetime import datetime, timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.exc import OperationalError

from app.accounts.models import Workspace
from app.collections.configs import groups_first, next_scheduled_time
from app.collections.cron import next_time
from app.collections.models import IS_WAITING, Run, SyncConfig
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import (
    after_commit,
    db,
    maintenance_scope,
    release_connection,
    workspace_scope,
)
from app.core.jobs import SHORT, cancel_timer, timer_instants, wake_at
from app.mirror.collections import pin_collections
from app.mirror.models import Collection
from app.runs.queue import request_run, resume_timer_id, wake_worker_for

log = logging.getLogger(__name__)

_TIMER_PREFIX = "cr-sync-"
_FULL_RUN_AT_LEAST_EVERY = timedelta(days=1)


def timer_id(config: SyncConfig) -> str:
    return f"{_TIMER_PREFIX}{config.connector_id}-{config.resource_type}"


def reschedule(config: SyncConfig, after: datetime) -> None:
    config.next_sync_at = next_scheduled_time(config, after)
    _set_timer(config)


def clear_timer(config: SyncConfig) -> None:
    after_commit(partial(cancel_timer, timer_id(config)))


def timer_rang(connector_id: str) -> None:
    """The timer's job. It fires all of the connector's due schedules, so that groups go first."""
    fire_due_schedules(now(), UUID(connector_id))
    restore_timers(UUID(connector_id))


def fire_due_schedules(at: datetime, connector_id: UUID | None = None) -> None:
    """Queues one run for each due schedule, however many times it missed or callers there are."""
    due = select(SyncConfig.workspace_id, SyncConfig.connector_id).distinct()
    due = due.where(SyncConfig.next_sync_at <= at)
    if connector_id is not None:
        due = due.where(SyncConfig.connector_id == connector_id)
    with maintenance_scope():
        connectors = db.session.execute(due.order_by(SyncConfig.connector_id)).all()
        release_connection()
    for workspace_id, due_connector_id in connectors:
        try:
            with workspace_scope(workspace_id):
                _fire(due_connector_id, at)
                db.session.commit()
        except OperationalError:
            raise
        except Exception:
            log.exception("Could not start the scheduled runs of connector %s", due_connector_id)


def restore_timers(connector_id: UUID | None = None) -> None:
    """Sets every timer that Redis lacks, or has for another time, and removes any other."""
    scheduled = select(SyncConfig).where(SyncConfig.next_sync_at.is_not(None))
    if connector_id is not None:
        scheduled = scheduled.where(SyncConfig.connector_id == connector_id)
    # Timers first: one is set after its config commits, so the query then sees each one's config.
    timers = timer_instants()
    with maintenance_scope():
        for config in db.session.scalars(scheduled).all():
            if timers.pop(timer_id(config), None) != config.next_sync_at:
                _set_timer(config)
        if connector_id is None:
            for run in db.session.scalars(select(Run).where(IS_WAITING, Run.due_at > now())):
                if resume_timer_id(run) not in timers:
                    wake_worker_for(run)
        db.session.commit()
    for left_over in timers:
        if left_over.startswith(f"{_TIMER_PREFIX}{connector_id or ''}"):
            cancel_timer(left_over)


def _fire(connector_id: UUID, at: datetime) -> None:
    pin_collections(Collection.connector_id == connector_id)
    query = select(SyncConfig).where(
        SyncConfig.connector_id == connector_id, SyncConfig.next_sync_at <= at
    )
    due = db.session.scalars(groups_first(query).with_for_update()).all()
    active = db.session.scalar(
        select(Connector.id)
        .join(Workspace)
        .where(Connector.id == connector_id, ~Connector.paused, Workspace.suspended_at.is_(None))
    )
    for config in due:
        if active:
            request_run(config, "schedule", full=_full_run_is_due(config, at))
        reschedule(config, at)


def _full_run_is_due(config: SyncConfig, at: datetime) -> bool:
    if config.full_cron_schedule and config.next_sync_at:
        just_before = config.next_sync_at - timedelta(seconds=1)
        full_at = next_time(config.full_cron_schedule, config.timezone, just_before)
        return full_at is not None and full_at <= at
    last_pass = config.collection.last_complete_pass_at
    return last_pass is None or at - last_pass > _FULL_RUN_AT_LEAST_EVERY


def _set_timer(config: SyncConfig) -> None:
    if config.next_sync_at is None:
        clear_timer(config)
        return
    job = (SHORT, f"{__name__}.{timer_rang.__name__}", str(config.connector_id))
    after_commit(partial(wake_at, config.next_sync_at, timer_id(config), *job))
