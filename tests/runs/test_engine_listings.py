"""Full runs, and listings that misbehave."""

import threading

import pytest
from sqlalchemy import event

from app.core.database import db, sql
from app.runs.controls import get_run
from tests.support.faulty_upstream import user
from tests.support.mirrored import Mirrored


def ids(*numbers):
    return {f"u-{number}" for number in numbers}


def counts(run, *names):
    return tuple(run.stats[name] for name in names)


@pytest.fixture(params=["command", "scim"])
def either(request, in_workspace, upstream):
    """25 users, mirrored in three pages through each protocol."""
    mirror = Mirrored(request.param, getattr(upstream, f"{request.param}_settings")())
    upstream.add_users(25)
    mirror.configure(pageSize=10, removalGuard=None)
    assert mirror.sync().stats["added"] == 25
    return mirror


def test_a_run_adds_updates_and_marks_stale(either, upstream):
    upstream.put("user", user(26))
    upstream.put("user", user(2) | {"displayName": "Renamed"})
    upstream.remove("user", "u-3")

    run = either.sync()

    assert run.status == "success"
    assert counts(run, "added", "updated", "unchanged", "staled") == (1, 1, 23, 1)
    assert counts(run, "totalUpstreamRecords", "pagesProcessed") == (25, 3)
    assert either.stale_ids() == ids(3)
    assert either.resource("user", "u-2").display_name == "Renamed"
    assert (either.collection().live_count, either.collection().stale_count) == (25, 1)


def test_an_unchanged_pass_writes_no_resource_yet_advances_synced_at(either):
    versions = "SELECT id, xmin::text, ctid::text FROM connector_resource ORDER BY id"
    before, synced_before = sql(versions).all(), either.resource("user", "u-1").synced_at

    run = either.sync()

    assert run.stats["unchanged"] == 25
    assert sql(versions).all() == before
    assert either.resource("user", "u-1").synced_at > synced_before
    assert either.collection().feed_position == 25


def test_a_record_that_returns_is_the_same_resource_at_a_new_position(either, upstream):
    original = either.resource("user", "u-3").id
    upstream.remove("user", "u-3")
    either.sync()
    stale_position = either.resource("user", "u-3").seq
    upstream.put("user", user(3))

    run = either.sync()

    returned = either.resource("user", "u-3")
    assert counts(run, "added", "updated") == (0, 1)
    assert (returned.id, returned.stale_since) == (original, None)
    assert returned.seq > stale_position


def test_stale_resources_are_purged_after_their_retention(either, upstream):
    upstream.remove("user", "u-3")
    assert counts(either.sync(), "staled", "removed") == (1, 0)
    either.configure(staleRetention="0s")

    assert counts(either.sync(), "staled", "removed") == (0, 1)

    assert either.resource("user", "u-3") is None
    assert sql("SELECT external_id FROM resource_tombstone").scalars().all() == ["u-3"]
    assert sql("SELECT count(*) FROM resource_search").scalar() == 24


def test_short_and_empty_pages_with_a_cursor_do_not_end_the_listing(mirror, upstream):
    upstream.add_users(10)
    upstream.max_page_size, upstream.empty_pages = 3, {2, 3}

    assert mirror.sync().stats["added"] == 10


@pytest.mark.parametrize("switch", ["loop_cursors", "repeat_first_page"])
def test_a_listing_that_goes_in_circles_fails_and_stales_nothing(mirror, upstream, switch):
    upstream.add_users(50)
    mirror.configure(pageSize=10, removalGuard=None)
    mirror.sync()
    setattr(upstream, switch, True)

    run = mirror.sync()

    assert (run.status, run.final) == ("error", True)
    assert "loop" in run.error
    assert not mirror.stale_ids()


@pytest.mark.parametrize("total", [3, 27])
def test_a_wrong_total_does_not_end_the_listing(either, upstream, total):
    upstream.total = total

    assert counts(either.sync(), "unchanged", "staled") == (25, 0)


def test_a_scim_listing_far_short_of_its_total_fails(in_workspace, upstream):
    mirror = Mirrored("scim", upstream.scim_settings())
    upstream.add_users(25)
    upstream.total = 100

    run = mirror.sync()

    assert run.status == "error"
    assert "100" in run.error


@pytest.mark.environment(SYNCSTEAD_UPSTREAM_TIMEOUT_SECONDS="0.5")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda upstream: upstream.fail(500, page=2), "500"),
        (lambda upstream: upstream.cut_off(page=2), "cut off"),
        (lambda upstream: upstream.hang(page=2), "second"),
        (lambda upstream: upstream.login_page(page=2), "HTML"),
    ],
    ids=["500", "cut off", "hang", "login page"],
)
def test_a_failing_second_page_keeps_the_first_and_stales_nothing(mirror, upstream, fault, cause):
    upstream.add_users(25)
    mirror.configure(pageSize=10, removalGuard=None)
    mirror.sync()
    upstream.put("user", user(1) | {"displayName": "On page one"})
    fault(upstream)

    run = mirror.sync()

    assert run.status == "error"
    assert cause in run.error
    assert mirror.resource("user", "u-1").display_name == "On page one"
    assert not mirror.stale_ids()
    assert mirror.status().as_json()["lastSyncError"] == run.error


@pytest.mark.environment(SYNCSTEAD_LEASE_SECONDS="2")
def test_a_rate_limit_longer_than_the_lease_is_sat_out(mirror, upstream):
    upstream.add_users(25)
    mirror.configure(pageSize=10)
    upstream.throttle(retry_after="3", page=2)

    run = mirror.sync()

    assert (run.status, run.stats["added"]) == ("success", 25)


def test_an_access_token_that_expires_in_mid_run_is_renewed(in_workspace, upstream):
    mirror = Mirrored("scim", upstream.scim_settings(oauth=True))
    upstream.add_users(25)
    mirror.configure(pageSize=10)
    upstream.on_request(
        lambda _: len(upstream.requests_of("list")) == 2 and upstream.expire_tokens()
    )

    assert mirror.sync().stats["added"] == 25
    assert len(upstream.requests_of("token")) == 2


def test_an_expired_cursor_starts_the_listing_again(mirror, upstream):
    upstream.add_users(25)
    mirror.configure(pageSize=10)
    upstream.expire_cursor(page=2)

    run = mirror.sync()

    assert (run.status, run.stats["added"]) == ("success", 25)
    assert "again" in run.note


def test_refused_credentials_are_not_retried(mirror, upstream):
    upstream.token = "another"

    run = mirror.sync()

    assert (run.error_code, run.final) == ("credentials_refused", True)
    assert mirror.status().queued is None


@pytest.mark.parametrize("change", ["added", "updated", "unchanged", "staled"])
def test_the_number_of_queries_does_not_grow_with_the_page(in_workspace, upstream, change):
    def queries_for(size):
        mirror = Mirrored("command", upstream.command_settings(supports_get=False))
        mirror.configure(removalGuard=None, payloadCapture="none")
        users = [user(n) | {"attributes": {"groups": ["g-1"]}} for n in range(size)]
        upstream.list_instead([] if change == "added" else users, times=1)
        mirror.sync()
        if change == "updated":
            users = [record | {"attributes": {"groups": ["g-2"]}} for record in users]
        upstream.list_instead([] if change == "staled" else users, times=1)
        run_id, statements = mirror.trigger(), []

        def note(connection, cursor, statement, *rest):
            if threading.current_thread() is threading.main_thread():
                statements.append(statement)

        event.listen(db.engine, "before_cursor_execute", note)
        mirror.finish(run_id)
        event.remove(db.engine, "before_cursor_execute", note)
        assert get_run(run_id).stats[change] == size
        return len(statements)

    assert queries_for(400) == queries_for(4)
