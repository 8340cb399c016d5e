"""A cursor notices by itself that the database was put back from a copy."""

import pytest

from app.core.database import db, maintenance_scope
from app.ops.retention import TASKS
from tests.support.api_client import client_with, create_token
from tests.support.feed import Reader, error_of
from tests.support.sources import run_sql

STALE = (410, "sync_stale")


@pytest.fixture
def token(app, workspace_id):
    return create_token(app, workspace_id, "admin")


def move_to(restored, token, source, *readers):
    source.app = restored
    for reader in readers:
        reader.client = client_with(restored, token)


@pytest.mark.parametrize("later_writes", [0, 1, 5])
def test_only_a_cursor_that_knows_of_an_undone_write_is_stale(
    app, hr, token, back_up, later_writes
):
    hr.put("user", "a", "b")
    before, after = (Reader(client_with(app, token), "hr.user") for _ in range(2))
    before.catch_up()
    restored = back_up()
    hr.put("user", "c")
    after.catch_up()

    move_to(restored, token, hr, before, after)
    for version in range(later_writes):
        hr.put("user", "a", version=version)

    assert error_of(after.request()) == STALE
    before.catch_up()
    assert before.held == hr.mirrored("user")


def test_a_reader_in_mid_snapshot_knows_of_the_writes_that_moved_records_past_it(
    app, hr, token, back_up
):
    hr.put("user", "a", "b", "c")
    restored = back_up()
    hr.put("user", "a", version=2)
    reader = Reader(client_with(app, token), "hr.user", limit=1)
    reader.page()

    move_to(restored, token, hr, reader)
    hr.put("user", "d", "e")

    assert error_of(reader.request()) == STALE


def test_a_restore_shows_where_the_lost_writes_left_no_marks(app, hr, token, back_up):
    hr.put("user", "a")
    run_sql(app, "DELETE FROM feed_mark")
    restored = back_up()
    hr.put("user", "b")
    run_sql(app, "DELETE FROM feed_mark")
    reader = Reader(client_with(app, token), "hr.user")
    reader.catch_up()

    move_to(restored, token, hr, reader)
    hr.put("user", "c", "d")

    assert error_of(reader.request()) == STALE


@pytest.mark.environment(SYNCSTEAD_FEED_RETENTION="0s")
def test_a_cursor_outlives_its_mark(app, admin, hr):
    hr.put("user", "a")
    hr.put("user", "b")
    reader = Reader(admin, "hr.user")
    reader.catch_up()
    with app.app_context(), maintenance_scope():
        assert TASKS["feed_marks"]() == 2
        db.session.commit()
    hr.put("user", "c")

    assert reader.catch_up() == [("upsert", "c")]
