"""Threads beside the short worker's own, for jobs that pushes must not have to wait for.

A job that is handed to one has left Redis. If the process dies, the heartbeat queues it again.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from flask import Flask
from rq.utils import import_attribute

from app.collections.guard.mass_changes import ABANDONED_JOB
from app.collections.shaping.reshaping import RESHAPE_JOB
from app.core.jobs import SHORT, wake
from app.ingest.webhooks.refetch import REFETCH_JOB
from app.ingest.webhooks.waiting import WAITING_JOB
from app.mirror.write.rosters import ROSTER_JOB
from app.ops.cleanup import CLEANUP_JOB
from app.ops.process import attempting
from app.runs.deleting import DELETION_JOB

# Threads, by the jobs that share them. Those that wait do so without a database connection.
_LANES = {
    (REFETCH_JOB,): 16,
    (WAITING_JOB,): 4,
    (ROSTER_JOB,): 1,
    (RESHAPE_JOB, ABANDONED_JOB, DELETION_JOB, CLEANUP_JOB): 1,
}


class Lane:
    """Runs one copy of a job at a time, so that one slow connector fills only one thread."""

    def __init__(self, app: Flask, threads: int) -> None:
        self._app = app
        self._threads = ThreadPoolExecutor(threads)
        self._lock = threading.Lock()
        # The jobs that it has taken, each with whether it was asked for since it last began.
        self._is_wanted: dict[tuple[str, ...], bool] = {}

    def take(self, *job: str) -> None:
        """`job` is the function's path and its arguments."""
        with self._lock:
            if job not in self._is_wanted:
                self._threads.submit(self._run, job)
            self._is_wanted[job] = True

    def close(self) -> None:
        """Once the process is stopping, each job that is left only queues itself again."""
        self._threads.shutdown()

    def _run(self, job: tuple[str, ...]) -> None:
        with self._lock:
            self._is_wanted[job] = False
        with attempting(self._app, f"finish the job {job[0]}"):
            import_attribute(job[0])(*job[1:])
        with self._lock:
            is_wanted = self._is_wanted.pop(job)
        if is_wanted:
            # By way of the queue, so that the others go first, and another process may take it.
            with attempting(self._app, f"queue the job {job[0]}"):
                wake(SHORT, *job)


@contextmanager
def side_lanes(app: Flask) -> Iterator[dict[str, Lane]]:
    """The lanes, by the path of each job's function."""
    lanes = {jobs: Lane(app, threads) for jobs, threads in _LANES.items()}
    try:
        yield {job: lane for jobs, lane in lanes.items() for job in jobs}
    finally:
        for lane in lanes.values():
            lane.close()
