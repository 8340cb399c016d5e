"""Waking workers. A job only points at work whose truth is a row, so losing one costs time only."""

import math
import threading
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from redis import RedisError
from rq import Queue
from rq.job import Job
from rq_scheduler import Scheduler

from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage

SYNCS = "syncs"
SHORT = "short"

# Leases decide when work is lost. No timeout may end a healthy run of many hours.
_NO_TIMEOUT = -1
_KEEP_FAILURES_SECONDS = 3600

# Set when this process has been asked to stop.
shutting_down = threading.Event()


class Interrupted(Exception):
    """The work must stop for now, through no fault of its own, and is taken up again later."""


def job_queue(name: str) -> Queue:
    return Queue(prefixed(name), connection=redis_client())


def wake(queue_name: str, function_path: str, *arguments: str) -> None:
    with tolerating_redis_outage("wake a worker"):
        _enqueue(job_queue(queue_name), function_path, arguments)


def wake_at(
    instant: datetime, job_id: str, queue_name: str, function_path: str, *arguments: str
) -> None:
    """Replaces any earlier timer with this `job_id`."""
    # rq-scheduler drops fractions of a second, and a job that came early would find nothing due.
    instant = datetime.fromtimestamp(math.ceil(instant.timestamp()), UTC)
    with tolerating_redis_outage("set a timer"):
        Timers().enqueue_at(
            instant, function_path, *arguments, job_id=job_id, queue_name=prefixed(queue_name)
        )


def cancel_timer(job_id: str) -> None:
    with tolerating_redis_outage("cancel a timer"):
        Timers().cancel(job_id)
        redis_client().delete(Job.key_for(job_id))


def timer_instants() -> dict[str, datetime]:
    """Every timer that is set, by its id. Raises RedisError."""
    timers: Any = redis_client().zrange(Timers().scheduled_jobs_key, 0, -1, withscores=True)
    return {name.decode(): datetime.fromtimestamp(score, UTC) for name, score in timers}


class Timers(Scheduler):  # type: ignore[misc]
    """rq-scheduler, given instants: its own cron parser knows no time zones."""

    def __init__(self) -> None:
        super().__init__(connection=redis_client(), interval=1)
        self.scheduled_jobs_key = prefixed(Scheduler.scheduled_jobs_key)

    def ring_due(self) -> None:
        """Takes no lock: of several schedulers, only the one that removes a timer runs its job."""
        # The heartbeat reports an outage, and does so less often than this is called.
        with suppress(RedisError):
            self.enqueue_jobs()

    def enqueue_job(self, job: Job) -> None:
        # A copy runs, because RQ deletes a finished job, and by then the id names the next timer.
        if self.connection.zrem(self.scheduled_jobs_key, job.id) and job.func_name:
            self.connection.delete(job.key)
            _enqueue(Queue(job.origin, connection=self.connection), job.func_name, job.args)


def _enqueue(queue: Queue, function_path: str, arguments: Any) -> None:
    queue.enqueue_call(
        function_path,
        args=arguments,
        timeout=_NO_TIMEOUT,
        result_ttl=0,
        failure_ttl=_KEEP_FAILURES_SECONDS,
    )
