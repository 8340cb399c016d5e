"""Following a run to its end from a command, and executing it there if no worker does."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from uuid import UUID

from flask import current_app

from app.accounts.workspaces import current_workspace
from app.collections.models import QUEUED, Run
from app.core.database import current_workspace_id, db, release_connection, workspace_scope
from app.core.errors import Conflict, NotFound, WorkspaceSuspended
from app.core.jobs import SYNCS, shutting_down
from app.ops.liveness import missing_roles
from app.runs import controls as runs
from app.runs.execution import end_expired_runs, execute_next_run
from app.runs.queue import startable_runs

_WORKERS_HEAD_START_SECONDS = 3


def see_through(run_id: UUID, on_progress: Callable[[Run], None]) -> Run:
    """Returns the run once it is over. A thread does the work, leaving Ctrl-C to this one."""
    context = current_app.app_context()
    workspace_id = current_workspace_id()

    def work() -> None:
        with context, workspace_scope(workspace_id):
            _work_towards(run_id)

    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        try:
            while wait([working], timeout=0.2).not_done:
                on_progress(runs.get_run(run_id))
                release_connection()
        except BaseException:
            shutting_down.set()
            raise
        working.result()
    return runs.get_run(run_id)


def cancel_unfinished(run_ids: list[UUID]) -> None:
    # Ctrl-C may have interrupted a statement.
    db.session.rollback()
    for run_id in run_ids:
        with suppress(Conflict, NotFound):
            runs.cancel_run(run_id)


def _work_towards(run_id: UUID) -> None:
    # Workers go first: they have the deployment's settings and network, which a terminal may lack.
    head_start = 0 if SYNCS in missing_roles() else _WORKERS_HEAD_START_SECONDS
    patience_ends = time.monotonic() + head_start
    while not shutting_down.is_set() and not (run := runs.wait_for_run(run_id, 0.1)).is_over:
        if run.status == QUEUED and current_workspace().suspended_at is not None:
            raise WorkspaceSuspended("This workspace is suspended, so it runs no syncs.")
        if time.monotonic() >= patience_ends and (next_id := _next_on_the_way_to(run)):
            execute_next_run(only=next_id)
        release_connection()
        end_expired_runs()


def _next_on_the_way_to(run: Run) -> UUID | None:
    """A connector's runs go in turn, so without a worker those ahead must be done here too."""
    if run.preview:
        return run.id
    in_line = (one for one in startable_runs() if one.connector_id == run.connector_id)
    return next((one.id for one in in_line if not one.preview), None)
