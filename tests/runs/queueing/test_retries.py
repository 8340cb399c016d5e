"""Attempts, their back-off, and what resumes a listing."""

from datetime import timedelta

import pytest

from app.collections.configs import find_config
from app.core.clock import now
from app.core.database import db, workspace_scope
from app.runs.queue import request_run
from tests.support.mirrored import execute
from tests.support.runs import all_runs, outcomes, pages_asked

AT_ONCE = pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")


def fail_page_two(upstream, times=None):
    """In a way that ends the attempt without the HTTP client's own pauses."""
    upstream.reply({"success": False, "error": "the database is busy"}, page=2, times=times)


@pytest.fixture
def failed_once(mirror, upstream):
    upstream.add_users(30)
    fail_page_two(upstream, times=1)
    mirror.configure(pageSize=10)
    assert mirror.sync().status == "error"
    upstream.requests.clear()
    return all_runs()[1]


def request(mirror, trigger):
    run_id = request_run(find_config(mirror.id, "user"), trigger).id
    db.session.commit()
    return run_id


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="1", SYNCSTEAD_HEARTBEAT_SECONDS="600")
def test_three_attempts_back_off_by_their_own_timers_and_the_last_is_final(
    mirror, upstream, processes
):
    upstream.add_users(30)
    fail_page_two(upstream)
    processes.scheduler()
    processes.worker()
    processes.wait_until_ready()

    mirror.configure(pageSize=10)
    processes.wait_until(lambda: all_runs(final=True), seconds=40)

    first, second, third = runs = all_runs()
    assert [(run.status, run.attempt, run.final) for run in runs] == [
        ("error", 1, False),
        ("error", 2, False),
        ("error", 3, True),
    ]
    assert second.started_at - first.ended_at > timedelta(seconds=0.9)
    assert third.started_at - second.ended_at > timedelta(seconds=1.9)
    assert pages_asked(upstream) == [1, 2, 2, 2]
    assert len(mirror.live_ids()) == 10


def test_refused_credentials_are_not_retried(mirror, upstream):
    upstream.token = "another token"

    assert mirror.sync().final

    assert outcomes() == [("error", 1)]


def test_a_retry_is_not_taken_before_it_is_due(mirror, failed_once):
    assert failed_once.due_at > now() + timedelta(seconds=20)
    assert not execute(mirror.app)


@AT_ONCE
def test_a_retry_resumes_from_the_stored_page_and_keeps_the_first_start(
    mirror, upstream, failed_once
):
    retry = mirror.finish(failed_once.id)

    assert (retry.status, retry.stats["added"], pages_asked(upstream)) == ("success", 30, [2, 3])
    assert mirror.collection().last_complete_pass_at < all_runs()[0].ended_at


@AT_ONCE
def test_a_retry_whose_cursor_has_expired_lists_from_the_start(mirror, upstream, failed_once):
    upstream.expire_cursor(page=2)

    assert mirror.finish(failed_once.id).status == "success"

    assert pages_asked(upstream) == [2, 1, 2, 3]
    assert (len(mirror.live_ids()), mirror.stale_ids()) == (30, set())


def test_a_person_who_joins_a_retry_makes_it_due_now_and_afresh(mirror, upstream, failed_once):
    assert mirror.trigger() == failed_once.id

    run = mirror.finish(failed_once.id)

    assert (run.status, run.trigger, run.attempt) == ("success", "manual", 1)
    assert pages_asked(upstream) == [1, 2, 3]
    assert (run.stats["added"], run.stats["unchanged"]) == (20, 10)


def test_a_schedule_that_joins_a_retry_keeps_its_wait_and_its_place(mirror, failed_once):
    assert request(mirror, "schedule") == failed_once.id

    retry = all_runs()[1]
    assert (retry.due_at, retry.attempt) == (failed_once.due_at, 2)
    assert retry.checkpoint["listing"]["pages"] == 1


@AT_ONCE
def test_a_signal_that_joins_a_retry_has_page_one_read_again(mirror, upstream, failed_once):
    assert request(mirror, "webhook") == failed_once.id

    assert mirror.finish(failed_once.id).status == "success"
    assert pages_asked(upstream) == [1, 2, 3]


@AT_ONCE
def test_a_signal_is_not_lost_to_a_retry_that_resumes_past_its_change(
    mirror, upstream, workspace_id
):
    upstream.add_users(30)
    mirror.configure(pageSize=10)

    def signal(_request):
        with mirror.app.app_context(), workspace_scope(workspace_id):
            request(mirror, "webhook")

    upstream.on_request(signal, page=2, times=1)
    fail_page_two(upstream, times=1)
    assert mirror.sync().status == "error"

    assert mirror.finish(all_runs()[1].id).status == "success"
    assert pages_asked(upstream) == [1, 2, 1, 2, 3]
