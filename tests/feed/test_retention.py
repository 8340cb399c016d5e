from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from app.core.database import db, maintenance_scope
from app.ops.retention import TASKS
from tests.support.api_client import api_client
from tests.support.feed import Reader, error_of
from tests.support.mirrored import wait_until
from tests.support.sources import run_sql

pytestmark = pytest.mark.environment(SYNCSTEAD_FEED_RETENTION="0s")

STALE = (410, "sync_stale")


def clean_up(app, task):
    with app.app_context(), maintenance_scope():
        assert TASKS[task]()
        db.session.commit()


def caught_up(client, aggregate="hr.user"):
    reader = Reader(client, aggregate)
    reader.catch_up()
    return reader


def test_only_a_cursor_that_missed_a_purged_tombstone_is_stale(app, admin, hr):
    hr.put("user", "a", "b", "c")
    late = caught_up(admin)
    hr.delete("user", "c")
    prompt = caught_up(admin)
    hr.put("user", "a", version=2)
    clean_up(app, "tombstones")
    clean_up(app, "history")

    assert error_of(late.request()) == STALE
    assert prompt.catch_up() == [("upsert", "a")]


def test_a_snapshot_minds_only_what_was_deleted_after_it_began(app, admin, hr):
    hr.put("user", *"abcde")
    hr.delete("user", "e")
    clean_up(app, "tombstones")
    reader = Reader(admin, "hr.user", limit=1)
    reader.page()
    reader.page()
    hr.delete("user", "a")
    clean_up(app, "tombstones")

    assert error_of(reader.request()) == STALE


def test_a_subjects_cursor_is_stale_once_history_that_it_needs_is_purged(app, workspace_id, hr):
    grants = [{"name": "hr.badge", "ownerAttribute": "userId"}]
    client = api_client(app, workspace_id, "feed", subject="ada", aggregates=grants)
    hr.put("badge", "a", "b", userId="ada")
    late = caught_up(client, "hr.badge")
    hr.put("badge", "a", userId="bob")
    prompt = caught_up(client, "hr.badge")
    clean_up(app, "history")
    hr.put("badge", "b", userId="bob")

    assert error_of(late.request()) == STALE
    assert prompt.catch_up() == [("delete", "b")]


def test_a_cursor_from_beyond_a_restored_database_is_stale(app, admin, hr):
    hr.put("user", "a", "b")
    reader = caught_up(admin)
    run_sql(app, "UPDATE collection SET feed_position = 1")

    assert error_of(reader.request()) == STALE


def test_a_clean_up_and_a_write_between_a_pulls_statements_cost_it_nothing(environment, admin, hr):
    hr.put("user", "a", "b")
    reader = caught_up(admin)
    hr.put("user", "a", version=2)
    hr.delete("user", "b")
    waiting = "SELECT FROM pg_locks WHERE relation = 'resource_tombstone'::regclass AND NOT granted"

    with ThreadPoolExecutor() as threads, psycopg.connect(environment["DATABASE_URL"]) as other:
        other.execute("SELECT syncstead_enter(NULL, NULL, true)")
        other.execute("LOCK resource_tombstone")
        pulled = threads.submit(reader.catch_up)
        wait_until(lambda: other.execute(waiting).rowcount)
        other.execute("DELETE FROM resource_tombstone")
        other.execute("UPDATE connector_resource SET seq = 5")
        other.execute("UPDATE collection SET tombstones_purged_to = 4, feed_position = 5")

    assert pulled.result() == [("upsert", "a"), ("delete", "b")]
    assert reader.catch_up() == [("upsert", "a")]
