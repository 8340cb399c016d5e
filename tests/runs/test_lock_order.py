"""Whatever waits for a connector's collections holds nothing that their holder needs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from uuid import UUID

import psycopg
import pytest

from app.core.clock import now
from app.runs.schedules import fire_due_schedules
from tests.support.api_client import api_client, sync
from tests.support.mirrored import execute, wait_until
from tests.support.sources import Shop, Source, products, run_sql


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def directory(admin, upstream):
    source = Source(admin, "directory", "command", upstream.command_settings())
    upstream.add_users(25)
    sync(admin, source.id, "group", cronSchedule="@hourly")
    sync(admin, source.id, pageSize=10, payloadCapture="all", cronSchedule="@hourly")
    return source


# A deletion would not wait for a lock, but let go of all its own and try again.
SLOW_SWEEP = """
CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    WHILE NOT pg_try_advisory_xact_lock(1) LOOP PERFORM pg_sleep(0.05); END LOOP;
    RETURN NULL;
END $$;
CREATE TRIGGER linger BEFORE DELETE ON resource_history EXECUTE FUNCTION linger()
"""


def waiting(environment):
    query = (
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND wait_event_type IN ('Lock', 'Timeout')"
    )
    with psycopg.connect(environment["DATABASE_URL"]) as connection:
        return connection.execute(query).fetchone()[0]


@contextmanager
def deletion_under_way(environment, source, pool):
    """It has locked the collections, and goes on once one more is waiting for it."""
    run_sql(source.app, SLOW_SWEEP)
    with psycopg.connect(environment["DATABASE_URL"]) as blocker:
        blocker.execute("SELECT pg_advisory_xact_lock(1)")
        deletion = pool.submit(source.admin.delete, source.path)
        wait_until(lambda: waiting(environment) == 1)
        yield
        wait_until(lambda: waiting(environment) == 2)
    assert deletion.result().status_code == 204


def fire_schedules(source):
    with source.app.app_context():
        fire_due_schedules(now() + timedelta(hours=2))


# A 409 says that something changed meanwhile. A deadlock would give one of the two a 503.
GONE = (404, 409)
REQUESTS = {
    "trigger": lambda s: s.admin.post(f"{s.path}/sync-config/user/trigger", json={}),
    "preview": lambda s: s.admin.post(f"{s.path}/sync-config/user/preview", json={}),
    "save": lambda s: s.admin.put(f"{s.path}/sync-config/user", json={"pageSize": 5}),
    "unconfigure": lambda s: s.admin.delete(f"{s.path}/sync-config/user"),
    "add a type": lambda s: s.admin.put(f"{s.path}/sync-config/device", json={}),
    "rename": lambda s: s.admin.patch(s.path, json={"name": "Renamed"}),
    "signal": lambda s: s.send({"action": "updated"}),
    "refetch": lambda s: s.event("updated", "u-1"),
    "event": lambda s: s.event("updated", "u-1", {"displayName": "New"}),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_that_meets_a_deletion_finds_the_connector_gone(environment, directory, name):
    with ThreadPoolExecutor() as pool, deletion_under_way(environment, directory, pool):
        acting = pool.submit(REQUESTS[name], directory)
    assert acting.result().status_code in GONE


def test_a_rename_and_a_new_type_that_wait_for_one_writer_both_succeed(environment, directory):
    with ThreadPoolExecutor() as pool, psycopg.connect(environment["DATABASE_URL"]) as writer:
        writer.execute("SELECT syncstead_enter(NULL, NULL, true)")
        writer.execute("SELECT FROM collection FOR NO KEY UPDATE")
        renaming = pool.submit(REQUESTS["rename"], directory)
        wait_until(lambda: waiting(environment) == 1)
        adding = pool.submit(REQUESTS["add a type"], directory)
        wait_until(lambda: waiting(environment) == 2)
    assert (renaming.result().status_code, adding.result().status_code) == (200, 200)


def test_a_schedule_that_meets_a_deletion_starts_nothing(environment, directory):
    with ThreadPoolExecutor() as pool, deletion_under_way(environment, directory, pool):
        firing = pool.submit(fire_schedules, directory)
    firing.result()
    assert run_sql(directory.app, "SELECT count(*) FROM sync_run") == [(0,)]


def test_a_push_that_meets_a_deletion_finds_the_connector_gone(environment, admin):
    shop = Shop(admin)
    shop.finish(shop.delta(products(1)))
    with ThreadPoolExecutor() as pool, deletion_under_way(environment, shop, pool):
        pushing = pool.submit(shop.delta, products(2))
    assert pushing.result().status_code in GONE


@pytest.mark.parametrize("at", ["a captured page", "its end", "its failure"])
def test_a_run_that_meets_a_deletion_just_ends(environment, directory, upstream, caplog, at):
    upstream.remove("user", "u-25")
    if at == "its failure":
        upstream.fail(401, page=1)
    gate = upstream.hold(kind="get") if at == "its end" else upstream.hold(page=1)
    trigger = f"{directory.path}/sync-config/user/trigger"
    run_id = UUID(directory.admin.post(trigger, json={"wait": False}).json["runId"])
    with ThreadPoolExecutor() as pool:
        working = pool.submit(execute, directory.app, run_id)
        gate.wait_until_reached()
        with deletion_under_way(environment, directory, pool):
            gate.release()
    assert working.result()
    assert "database was unavailable" not in caplog.text
