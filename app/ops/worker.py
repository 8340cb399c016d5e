"""An RQ worker that stops within seconds, and outlives restarts of Redis and PostgreSQL."""

import gc
import sys
import threading
from contextlib import nullcontext
from functools import partial
from typing import Any

from flask import Flask, current_app
from redis import RedisError
from rq import SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.utils import import_attribute

from app.core.jobs import SHORT, job_queue, shutting_down
from app.core.redis_store import redis_client
from app.ops.dispatcher import delivering
from app.ops.lanes import side_lanes
from app.ops.liveness import report_alive, report_stopped
from app.ops.process import attempting, log_failure, prepare_process

# How long one wait for a job lasts, and so how soon an idle worker notices that it should stop.
_DEQUEUE_SECONDS = 1
_RECONNECT_SECONDS = 1
# With Python's default of 5 ms, each answer from PostgreSQL would wait that long for the thread
# that parses the next page.
_THREAD_SWITCH_SECONDS = 0.0002
# A page is thousands of objects that are all freed with it. At Python's default of 700, they
# would be searched for cycles many times over.
_OBJECTS_PER_COLLECTION = 100_000
# Jobs and timers in Redis outlive an upgrade, and name their function as it was called then.
_MOVED_FUNCTIONS = {
    "app.sync.execution.execute_next_run": "app.runs.execution.execute_next_run",
    "app.sync.schedules.timer_rang": "app.runs.schedules.timer_rang",
}


class _Job(Job):
    @property
    def func(self) -> Any:
        name = self.func_name or ""
        name = _MOVED_FUNCTIONS.get(name, name)
        lane = current_app.extensions["lanes"].get(name)
        return partial(lane.take, name) if lane else import_attribute(name)


class _Worker(SimpleWorker):
    """Runs jobs in its own process: a fork for each would have to connect anew."""

    app: Flask
    job_class = _Job

    @property
    def dequeue_timeout(self) -> int:
        return _DEQUEUE_SECONDS

    @property
    def connection_timeout(self) -> int:
        """RQ's own would apply to the whole pool, and let a silent Redis hold up every page."""
        return _DEQUEUE_SECONDS + 1

    def _install_signal_handlers(self) -> None:
        """RQ's own would wait for a run of many hours to end. Ours have it handed back."""

    def subscribe(self) -> None:
        """Nothing sends this worker RQ's commands, and listening would take a connection."""

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if shutting_down.is_set() and pipeline is None:
            raise StopRequested
        try:
            super().heartbeat(timeout, pipeline)
        except RedisError:
            # `work` below starts a new one, which registers itself in the Redis that comes back.
            raise StopRequested from None

    def execute_job(self, *arguments: Any) -> None:
        with attempting(self.app, "note the end of a job"):
            super().execute_job(*arguments)

    def handle_exception(self, job: Job, *exc_info: Any) -> None:
        log_failure(f"finish the job {job.description}", exc_info[1])


def work(app: Flask, queue_name: str) -> None:
    """Serves one queue until SIGTERM or SIGINT."""
    prepare_process(app)
    sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    reporter = threading.Thread(target=_keep_reporting, args=(app, queue_name), daemon=True)
    reporter.start()
    subscriptions = delivering(app) if queue_name == SHORT else nullcontext()
    with side_lanes(app) as app.extensions["lanes"], subscriptions:
        while not shutting_down.is_set():
            with attempting(app, "take jobs"):
                worker = _Worker([job_queue(queue_name)], connection=redis_client())
                worker.app = app
                worker.work(logging_level="WARNING")
            shutting_down.wait(_RECONNECT_SECONDS)
    reporter.join(_RECONNECT_SECONDS)


def _keep_reporting(app: Flask, role: str) -> None:
    while not shutting_down.is_set():
        with attempting(app, "report this worker alive"):
            report_alive(role)
        shutting_down.wait(app.config["SETTINGS"].heartbeat_seconds)
    with attempting(app, "report this worker stopped"):
        report_stopped()
