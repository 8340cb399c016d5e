"""A run that must wait hands its worker back, and is otherwise a run under way."""

from datetime import timedelta

import pytest
from sqlalchemy import func, select, update

from app.accounts.models import AuditEntry
from app.accounts.workspaces import set_suspended
from app.collections.configs import find_config
from app.collections.models import KeptWork, Run
from app.connectors.store import ConnectorChanges
from app.core.clock import now
from app.core.database import db
from app.core.jobs import timer_instants
from app.runs.controls import cancel_run, request_preview
from app.runs.execution import end_expired_runs
from app.runs.queue import request_run, resume_timer_id
from app.runs.reconfiguring import reconfigure_connector
from app.runs.schedules import restore_timers
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.mirrored import Mirrored, execute
from tests.support.runs import all_runs, outcomes, pages_asked
from tests.support.waiting import Quota, end_wait, through_waits, wipe_redis


@pytest.fixture
def waiting(mirror, upstream):
    """A run that has stored the first of three pages, and must wait 800 seconds."""
    upstream.add_users(30)
    upstream.throttle(retry_after=800, page=2)
    mirror.configure(pageSize=10)
    assert mirror.sync().waiting
    return all_runs()[0]


def count(model, **columns):
    return db.session.scalar(select(func.count()).select_from(model).filter_by(**columns))


def test_one_worker_syncs_on_while_a_run_and_a_preview_are_rate_limited(
    mirror, upstream, processes
):
    upstream.throttle(retry_after=800, times=None)
    mirror.trigger()
    request_preview(mirror.connector, "user")
    with FaultyUpstream() as healthy:
        other = Mirrored("command", healthy.command_settings(), name="Other")
        other.trigger()
        processes.worker()

        processes.wait_until(lambda: outcomes(connector_id=other.id) == [("success", 1)])

    assert [run.waiting for run in all_runs(connector_id=mirror.id)] == [True, True]


def test_a_waiting_run_is_running_and_goes_on_as_the_same_attempt(waiting, mirror, upstream):
    assert (waiting.status, mirror.status().state) == ("running", "running")
    assert waiting.rate_limited_until > now() + timedelta(seconds=700)
    assert not execute(mirror.app)
    an_hour = timedelta(hours=1)
    began_earlier = {"started_at": Run.started_at - an_hour, "lease_expires_at": now() - an_hour}
    db.session.execute(update(Run).values(began_earlier))
    end_wait(waiting.id)
    assert end_expired_runs() == 0

    run = mirror.finish(waiting.id)

    assert (run.status, run.attempt, run.stats["added"], run.note) == ("success", 1, 30, None)
    assert (run.started_at, run.rate_limited_until) == (waiting.started_at - an_hour, None)
    assert run.stats["durationMs"] >= 3_600_000
    assert pages_asked(upstream) == [1, 2, 2, 3]
    assert (count(AuditEntry, event="sync_started"), count(KeptWork)) == (1, 0)


def test_a_timer_ends_the_wait(mirror, upstream, processes):
    upstream.throttle(retry_after=5.1)
    processes.scheduler(SYNCSTEAD_HEARTBEAT_SECONDS="600")
    processes.wait_until_ready()
    mirror.trigger()
    worker = processes.worker()

    processes.wait_until(lambda: outcomes() == [("success", 1)])
    assert "gave up its worker" in worker.log


def test_the_heartbeat_sets_the_timer_again_after_redis_was_wiped(waiting):
    wipe_redis()

    restore_timers()

    assert timer_instants()[resume_timer_id(waiting)] >= waiting.due_at


@pytest.mark.parametrize(
    ("kind", "seconds", "waits"), [("list", 400, 2), ("list", 10, 20), ("token", 400, 2)]
)
def test_the_bounds_on_waiting_count_across_hand_backs(
    in_workspace, upstream, kind, seconds, waits
):
    mirror = Mirrored("scim", upstream.scim_settings(oauth=True))
    upstream.throttle(retry_after=seconds, times=None, kind=kind)

    run, waited = through_waits(mirror, mirror.trigger(), mirror.trigger)

    assert (run.status, run.error_cause, waited) == ("error", "rate_limited", waits)


def test_the_pauses_after_failures_count_across_hand_backs(mirror, upstream):
    upstream.fail(500)
    upstream.on_request(lambda _: len(upstream.requests) % 2 and upstream.throttle(retry_after=10))

    run, _ = through_waits(mirror, mirror.trigger())

    assert (run.error_cause, len(upstream.requests)) == ("server_error", 7)


def test_requests_during_the_wait_queue_behind_it(waiting, mirror, upstream):
    mirror.trigger("group")
    for trigger in ("schedule", "webhook", "manual"):
        request_run(find_config(mirror.id, "user"), trigger)
    db.session.commit()

    assert not execute(mirror.app)
    end_wait(waiting.id)
    while execute(mirror.app):
        pass

    asked = [(request.resource_type, request.page) for request in upstream.requests]
    resumed, later = [("user", n) for n in (1, 2, 2, 3)], [("user", n) for n in (1, 2, 3)]
    assert asked == [*resumed, ("group", 1), *later]
    assert outcomes() == [("success", 1)] * 3


def test_a_waiting_run_can_be_cancelled(waiting, mirror):
    assert count(KeptWork) == 1

    run = cancel_run(waiting.id)

    assert (run.status, run.waiting, run.rate_limited_until) == ("cancelled", False, None)
    assert count(KeptWork) == 0
    assert mirror.sync().status == "success"


def test_a_pause_or_a_new_mapping_leaves_it_waiting_but_new_rules_start_it_again(waiting, mirror):
    reconfigure_connector(mirror.connector, ConnectorChanges(paused=True))
    mirror.configure(profileMapping={"title": "job"})
    assert (all_runs()[0].waiting, execute(mirror.app)) == (True, False)

    mirror.configure(filterRules={"maxRecords": 5})

    assert mirror.finish(waiting.id).stats["truncated"]


def test_in_a_suspended_workspace_it_is_queued_and_still_keeps_to_its_time(waiting, mirror):
    set_suspended("default", True)
    end_expired_runs()
    assert outcomes() == [("queued", 1)]

    set_suspended("default", False)

    assert not execute(mirror.app)
    end_wait(waiting.id)
    assert mirror.finish(waiting.id).stats["added"] == 30


def test_a_cursor_that_survives_no_wait_fails_the_run(mirror, upstream):
    upstream.add_users(30)
    mirror.configure(pageSize=10)
    quota = Quota(upstream, 2)

    run, waits = through_waits(
        mirror, mirror.trigger(), quota.renew, lambda: upstream.expire_cursor(page=None)
    )

    assert (run.status, run.error_cause, waits) == ("error", "cursor_expired", 3)


def test_a_paging_loop_is_noticed_although_no_turn_sees_a_page_twice(mirror, upstream):
    upstream.add_users(40)
    upstream.repeat_first_page = True
    mirror.configure(pageSize=10)
    quota = Quota(upstream, 1)

    run, _ = through_waits(mirror, mirror.trigger(), quota.renew, most=10)

    assert (run.status, run.error_cause) == ("error", "broken_paging")
