"""Runs that are stopped on purpose: by SIGTERM, a cancel or a suspension."""

import pytest

from app.accounts.workspaces import set_suspended
from app.core.database import db
from app.ops.liveness import missing_roles
from app.runs.controls import cancel_run
from tests.support.mirrored import Mirrored, execute
from tests.support.processes import QUICK
from tests.support.runs import (
    all_runs,
    outcomes,
    pages_asked,
    pages_stored,
    stall_on_page_two,
    table_locked,
)


def test_sigterm_hands_back_a_run_whose_upstream_hangs(mirror, upstream, processes):
    worker, _ = stall_on_page_two(mirror, upstream, processes)

    assert worker.stop(within_seconds=20) == 0
    assert outcomes() == [("queued", 1)]

    processes.worker()
    processes.wait_until(lambda: outcomes() == [("success", 1)])
    assert pages_asked(upstream) == [1, 2, 2, 3]
    assert all_runs()[0].stats["added"] == 30


def test_sigterm_hands_back_a_run_that_sits_out_a_short_rate_limit(mirror, upstream, processes):
    upstream.add_users(30)
    upstream.throttle(retry_after=4, page=2, times=None)
    mirror.configure(pageSize=10)
    worker = processes.worker()
    processes.wait_until(lambda: pages_stored() and all_runs()[0].rate_limited_until)

    assert worker.stop(within_seconds=20) == 0

    [run] = all_runs()
    assert (run.status, run.attempt, run.rate_limited_until) == ("queued", 1, None)
    upstream.heal()
    assert mirror.finish(run.id).stats["added"] == 30


def test_sigterm_hands_back_a_run_that_waits_for_a_lock(mirror, upstream, processes, environment):
    worker, gate = stall_on_page_two(mirror, upstream, processes)
    with table_locked(environment, "listing_page") as has_waiters:
        gate.release()
        processes.wait_until(has_waiters)

        assert worker.stop(within_seconds=20) == 0

    assert outcomes() == [("queued", 1)]
    assert mirror.finish(all_runs()[0].id).stats["added"] == 30


def test_a_run_handed_back_gives_way_to_the_one_queued_behind_it(mirror, upstream, processes):
    worker, _ = stall_on_page_two(mirror, upstream, processes)
    waiting = mirror.trigger()

    assert worker.stop() == 0

    assert outcomes() == [("cancelled", 1), ("queued", 1)]
    assert mirror.finish(waiting).status == "success"
    assert len(mirror.live_ids()) == 30


def test_idle_processes_stop_cleanly_and_say_that_they_are_gone(in_workspace, processes):
    started = [processes.worker(), processes.worker("short"), processes.scheduler()]
    processes.wait_until_ready()
    assert missing_roles() == []
    db.session.rollback()

    assert [process.stop() for process in started] == [0, 0, 0]

    assert missing_roles() == ["syncs", "short", "scheduler"]
    assert [line for p in started for line in p.log_lines() if line["level"] != "info"] == []


def test_a_cancel_frees_the_worker_and_marks_nothing_stale(mirror, upstream, processes):
    upstream.add_users(31)
    mirror.sync()
    upstream.remove("user", "u-31")
    stall_on_page_two(mirror, upstream, processes)

    cancel_run(all_runs()[1].id)
    other = Mirrored("command", upstream.command_settings(), name="Other")
    other.trigger()

    processes.wait_until(lambda: all_runs(connector_id=other.id, status="success"))
    assert outcomes(connector_id=mirror.id) == [("success", 1), ("cancelled", 1)]
    assert len(mirror.live_ids()) == 31


@pytest.mark.environment(**QUICK)
def test_a_suspended_workspaces_run_waits_and_then_resumes(mirror, upstream, processes):
    processes.scheduler()
    stall_on_page_two(mirror, upstream, processes)

    set_suspended("default", True)
    processes.wait_until(lambda: outcomes() == [("queued", 1)])
    assert not execute(mirror.app)
    assert pages_asked(upstream) == [1, 2]

    set_suspended("default", False)
    processes.wait_until(lambda: outcomes() == [("success", 1)])
    assert pages_asked(upstream) == [1, 2, 2, 3]
