"""Jobs and timers that the release left in Redis are run by today's workers.

No scheduler runs, since its heartbeat would make up for a job that failed.
"""

import pytest
from rq import Queue
from rq_scheduler import Scheduler

from app.core.clock import now
from app.core.jobs import Timers
from tests.support.api_client import api_client
from tests.support.sources import Shop, Source, products, run_sql


class Released:
    """Queues as the release did, in place of what today's code has queued."""

    def __init__(self, app, environment):
        self.redis, self.prefix = app.extensions["redis"], environment["SYNCSTEAD_REDIS_PREFIX"]

    def enqueue(self, queue_name, function, *arguments):
        queue = Queue(self.prefix + queue_name, connection=self.redis)
        queue.empty()
        queue.enqueue_call(function, args=arguments, timeout=-1, result_ttl=0)

    def set_timer(self, job_id, function, *arguments):
        timers = Scheduler(connection=self.redis)
        timers.scheduled_jobs_key = self.prefix + Scheduler.scheduled_jobs_key
        queue_name = self.prefix + "short"
        timers.enqueue_at(now(), function, *arguments, job_id=job_id, queue_name=queue_name)


@pytest.fixture
def released(app, environment):
    return Released(app, environment)


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def directory(admin, upstream):
    upstream.add_users(2)
    return Source(admin, "directory", "command", upstream.command_settings())


def test_the_job_of_a_run(released, directory, processes):
    directory.configure("user")
    released.enqueue("syncs", "app.sync.execution.execute_next_run")

    processes.worker()

    assert processes.wait_until(directory.live) == {"u-1", "u-2"}


def test_the_timer_of_a_schedule(app, released, directory, processes):
    directory.configure("user", enabled=False)
    directory.configure("user", enabled=True, cronSchedule="@yearly")
    run_sql(app, "UPDATE connector_sync_config SET next_sync_at = now()")
    timer = f"cr-sync-{directory.id}-user"
    released.set_timer(timer, "app.sync.schedules.timer_rang", directory.id)
    with app.app_context():
        Timers().ring_due()

    processes.worker("short")

    assert processes.wait_until(lambda: directory.runs("trigger")) == ["schedule"]


def test_the_job_of_a_push(released, admin, processes):
    shop = Shop(admin)
    shop.delta(products(1))
    released.enqueue("short", "app.ingest.push.drain.drain", shop.id)

    processes.worker("short")

    assert processes.wait_until(shop.live) == {"p-1"}


def test_the_job_of_a_webhook_without_data(released, directory, processes):
    directory.event("created", "u-2")
    released.enqueue("short", "app.ingest.webhooks.refetch.refetch", directory.id)

    processes.worker("short")

    assert processes.wait_until(directory.live) == {"u-2"}


def test_a_turn_of_the_clean_up(app, released, processes):
    released.enqueue("short", "app.ops.cleanup.clean_up", "runs", "7", "0.5")

    processes.worker("short")

    done = "SELECT rows_deleted FROM cleanup_result WHERE task = 'runs'"
    assert processes.wait_until(lambda: run_sql(app, done)) == [(7,)]
