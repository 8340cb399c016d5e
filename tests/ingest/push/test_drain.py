from contextlib import contextmanager

import psycopg
import pytest

from app.accounts.workspaces import set_suspended
from app.core.jobs import SHORT, job_queue
from app.ingest.push.drain import MAX_ATTEMPTS
from tests.support.mirrored import wait_until
from tests.support.processes import QUICK, Processes
from tests.support.sources import Shop, products, run_sql

pytestmark = pytest.mark.environment(**QUICK)

BLOCKED = """
SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()
"""


@contextmanager
def steps_held_up(environment):
    """A step can read its page, but not write its resources."""
    with psycopg.connect(environment["DATABASE_URL"]) as connection:
        connection.execute("LOCK connector_resource IN SHARE MODE")
        yield


def forget_redis(app, environment):
    redis = app.extensions["redis"]
    if keys := redis.keys(environment["SYNCSTEAD_REDIS_PREFIX"] + "*"):
        redis.delete(*keys)


def waiting_wakes(app):
    with app.app_context():
        return [job.args[0] for job in job_queue(SHORT).jobs]


def test_accepted_jobs_outlive_a_killed_worker_and_an_emptied_redis(shop, environment):
    first = shop.full(products(*range(300)), snapshotId="s")
    last = shop.close(products(*range(300, 400)), total=400)
    with Processes(environment) as processes:
        with steps_held_up(environment):
            doomed = processes.worker("short")
            processes.wait_until(lambda: run_sql(shop.app, BLOCKED))
            doomed.kill()
        forget_redis(shop.app, environment)
        assert shop.job(first)["status"] == "running"

        processes.worker("short")
        processes.scheduler()
        processes.wait_until(lambda: shop.job(last)["status"] == "success")

    assert [shop.job(job)["stats"]["added"] for job in (first, last)] == [300, 100]
    assert (shop.job(last)["warning"], shop.count()) == (None, 400)


def test_a_frozen_worker_that_lost_its_session_repeats_nothing(shop, environment):
    first, second = shop.delta(products(1, version=1)), shop.delta(products(1, version=2))
    with Processes(environment) as processes:
        with steps_held_up(environment):
            frozen = processes.worker("short")
            processes.wait_until(lambda: run_sql(shop.app, BLOCKED))
            frozen.freeze()
            shop.drain()
            assert shop.job(second)["status"] == "queued"
            # What the worker's own limit on idle transactions does, after a lease's length.
            run_sql(shop.app, BLOCKED.replace("SELECT", "SELECT pg_terminate_backend(pid, 30000)"))
        shop.drain()
        frozen.thaw()
        third = shop.delta(products(2))
        processes.wait_until(lambda: shop.job(third)["status"] == "success")

    assert [shop.job(job)["succeeded"] for job in (first, second)] == [1, 1]
    assert shop.resources()["p-1"]["attributes"] == {"version": 2}


def test_two_workers_keep_the_order_of_jobs_that_keep_coming(shop, environment):
    with Processes(environment) as processes:
        processes.worker("short"), processes.worker("short")
        processes.wait_until_ready()
        jobs = [shop.delta(products(1, version=version)) for version in range(20)]
        processes.wait_until(lambda: shop.job(jobs[-1])["status"] == "success")
    assert [shop.job(job)["stats"]["updated"] for job in jobs] == [0] + [1] * 19


def test_a_job_that_keeps_failing_ends_in_error_and_spoils_its_snapshot(shop):
    shop.finish(shop.full(products(1, 2, 3)))
    broken = shop.full(products(1), snapshotId="s")
    run_sql(shop.app, "UPDATE push_outbox SET content = 'not compressed'")
    closing = shop.close(products(2), total=2)

    wait_until(lambda: shop.finish(closing)["status"] == "success")

    job = shop.job(broken)
    assert (job["status"], job["failed"]) == ("error", 1)
    assert f"failed {MAX_ATTEMPTS} times" in job["error"]
    assert shop.stale() == set()


def test_a_job_that_keeps_killing_its_worker_is_given_up(shop):
    deadly = shop.delta(products(1))
    run_sql(shop.app, "UPDATE push_job SET attempts = %(used)s", used=MAX_ATTEMPTS)
    shop.finish(shop.delta(products(2)))
    assert (shop.job(deadly)["status"], shop.live()) == ("error", {"p-2"})


@pytest.mark.environment(SYNCSTEAD_HEARTBEAT_SECONDS="600")
def test_a_backlog_takes_one_place_in_the_queue_and_goes_to_its_end_after_a_slice(shop, admin):
    other = Shop(admin, "other")
    jobs = [shop.delta(products(number)) for number in range(3)]
    other.delta(products(1))
    assert waiting_wakes(shop.app) == [shop.id, other.id]

    shop.drain(seconds=0)

    assert [shop.job(job)["status"] for job in jobs] == ["success", "queued", "queued"]
    assert waiting_wakes(shop.app)[1:] == [other.id, shop.id]


def test_a_suspended_workspaces_jobs_wait(shop):
    def suspend(suspended):
        with shop.app.app_context():
            set_suspended("default", suspended)

    accepted = shop.delta(products(1))
    suspend(True)
    shop.drain()
    assert run_sql(shop.app, "SELECT status FROM push_job") == [("queued",)]
    suspend(False)
    assert shop.finish(accepted)["status"] == "success"


def test_deleting_a_connector_takes_its_waiting_jobs_along(shop):
    shop.finish(shop.full(products(1), snapshotId="s"))
    shop.delta(products(2))
    assert shop.admin.delete(shop.path).status_code == 204
    shop.drain()
    for table in ("push_job", "push_outbox", "push_snapshot", "push_source", "connector_resource"):
        assert run_sql(shop.app, f"SELECT count(*) FROM {table}") == [(0,)]
