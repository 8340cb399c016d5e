"""Recovers lost runs, timers and wake-ups. It works without Redis, and in several processes."""

from collections.abc import Callable

from flask import Flask

from app.core.clock import now
from app.core.database import db, maintenance_scope, release_connection
from app.core.jobs import SYNCS, job_queue, wake
from app.ingest import upkeep
from app.mirror.write.search_upkeep import merge_search_entries
from app.ops import cleanup
from app.ops.abandoned_losses import wake_for_abandoned
from app.ops.alerts.announcing import announce_changes
from app.ops.process import attempting
from app.ops.reshaping.job import wake_for_tasks
from app.ops.reshaping.older_release import reshape_what_it_wrote
from app.ops.roster_upkeep import wake_for_rosters
from app.runs.deleting import wake_for_deletions
from app.runs.execution import end_expired_runs
from app.runs.queue import NEXT_RUN_JOB, startable_runs
from app.runs.schedules import fire_due_schedules, restore_timers


def _wake_workers_for_runs() -> None:
    with maintenance_scope():
        startable = len(startable_runs())
        release_connection()
    for _ in range(startable - job_queue(SYNCS).count):
        wake(SYNCS, NEXT_RUN_JOB)


_STEPS: dict[str, Callable[[], object]] = {
    "end the runs of lost workers": end_expired_runs,
    "start scheduled runs": lambda: fire_due_schedules(now()),
    "restore the schedules' timers": restore_timers,
    "wake workers for queued runs": _wake_workers_for_runs,
    "wake workers for pushes and webhooks": upkeep.wake_pending,
    "catch up with what an older release wrote": reshape_what_it_wrote,
    "wake workers to derive profiles, scrub and erase": wake_for_tasks,
    "wake workers for losses that were left undecided": wake_for_abandoned,
    "wake workers to finish deletions": wake_for_deletions,
    "wake workers to keep large groups' rosters": wake_for_rosters,
    "look for alerts": announce_changes,
    "start the clean-up": cleanup.wake_if_due,
    "merge the search index's new entries": lambda: merge_search_entries(db.engine),
}


def beat(app: Flask) -> None:
    """One step's failure does not keep the others from running."""
    for purpose, step in _STEPS.items():
        with attempting(app, purpose):
            step()
