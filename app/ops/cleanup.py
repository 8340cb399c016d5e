"""The clean-up job. It works in short turns, so that other short jobs get theirs in between."""

import logging
import time
from dataclasses import dataclass
from datetime import timedelta

from flask import current_app
from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from app.core.clock import now
from app.core.database import db, maintenance_scope, release_connection, sql
from app.core.jobs import SHORT, wake
from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage
from app.core.settings import current_settings
from app.ops.models import CleanupResult
from app.ops.process import attempting
from app.ops.retention import TASKS

log = logging.getLogger(__name__)

_INTERVAL = timedelta(hours=1)
_TURN_SECONDS = 2.0
# While this key lasts, a job is under way. After a crash or a failure, its expiry starts the next.
_UNDER_WAY = "cleanup-under-way"
_UNDER_WAY_SECONDS = 60


@dataclass
class _Progress:
    task: str
    rows: int = 0
    seconds: float = 0


def wake_if_due() -> None:
    if _due_tasks() and redis_client().set(prefixed(_UNDER_WAY), 1, _UNDER_WAY_SECONDS, nx=True):
        wake(SHORT, CLEANUP_JOB)


def clean_up(task: str = "", rows: str = "0", seconds: str = "0") -> None:
    """Runs the tasks that are due. The arguments say where an earlier turn left off."""
    turn_ends = time.monotonic() + _TURN_SECONDS
    names = list(TASKS)
    remaining = names[names.index(task) :] if task in names else names
    undone = _due_tasks().intersection(remaining)
    for name in sorted(undone, key=names.index):
        progress = _Progress(name, int(rows), float(seconds)) if name == task else _Progress(name)
        with attempting(current_app, f"clean up {name}"), maintenance_scope():
            if not _work_on(progress, turn_ends):
                _take_another_turn(progress)
                return
            _record_success(progress)
            undone.remove(name)
    if not undone:
        with tolerating_redis_outage("note the end of the clean-up"):
            redis_client().delete(prefixed(_UNDER_WAY))


CLEANUP_JOB = f"{__name__}.{clean_up.__name__}"


def _due_tasks() -> set[str]:
    settings = current_settings()
    retentions = (settings.feed_retention, settings.payload_retention, settings.run_retention)
    recent = CleanupResult.succeeded_at > now() - min(_INTERVAL, *retentions)
    done = set(db.session.scalars(select(CleanupResult.task).where(recent)))
    release_connection()
    return TASKS.keys() - done


def _work_on(progress: _Progress, turn_ends: float) -> bool:
    """Returns whether the task is finished."""
    while True:
        began = time.monotonic()
        sql("SET LOCAL lock_timeout = '10s'")
        deleted = TASKS[progress.task]()
        db.session.commit()
        progress.rows += deleted
        progress.seconds += time.monotonic() - began
        if not deleted or time.monotonic() > turn_ends:
            return not deleted


def _take_another_turn(progress: _Progress) -> None:
    redis_client().set(prefixed(_UNDER_WAY), 1, _UNDER_WAY_SECONDS)
    wake(SHORT, CLEANUP_JOB, progress.task, str(progress.rows), str(progress.seconds))


def _record_success(progress: _Progress) -> None:
    row = {
        "task": progress.task,
        "succeeded_at": now(),
        "duration_seconds": progress.seconds,
        "rows_deleted": progress.rows,
    }
    db.session.execute(
        insert(CleanupResult).values(row).on_conflict_do_update(None, ["task"], set_=row)
    )
    db.session.commit()
    if progress.rows:
        log.info("Cleaned up %s: %d in %.1f s", progress.task, progress.rows, progress.seconds)
