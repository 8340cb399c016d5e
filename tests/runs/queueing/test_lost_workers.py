"""Workers that are killed or frozen in mid-run."""

import pytest
from sqlalchemy.exc import OperationalError

from app.core.clock import now
from app.core.database import db, sql
from app.runs.controls import cancel_run
from tests.support.faulty_upstream import user
from tests.support.processes import QUICK
from tests.support.runs import (
    all_runs,
    outcomes,
    pages_asked,
    pages_stored,
    stall_on_page_two,
    table_locked,
)

pytestmark = pytest.mark.environment(**QUICK)

SHORT_LEASE = {"SYNCSTEAD_LEASE_SECONDS": "3"}
RETRIED = [("error", 1), ("success", 2)]


def freeze_with_the_lock(mirror, upstream, processes):
    frozen, gate = stall_on_page_two(mirror, upstream, processes, **SHORT_LEASE)
    # A page's transaction takes the collection's lock before it comes to this table.
    with table_locked(processes.environment, "listing_page") as has_waiters:
        gate.release()
        processes.wait_until(has_waiters)
        frozen.freeze()
    with pytest.raises(OperationalError, match="could not obtain lock"):
        sql("SELECT FROM collection FOR NO KEY UPDATE NOWAIT")
    db.session.rollback()
    return frozen


def test_a_killed_workers_run_is_resumed_and_page_one_does_not_go_stale(
    mirror, upstream, processes
):
    upstream.add_users(31)
    mirror.sync()
    upstream.remove("user", "u-31")
    upstream.requests.clear()
    worker, _ = stall_on_page_two(mirror, upstream, processes, **SHORT_LEASE)

    worker.kill()
    processes.worker()
    processes.scheduler()
    processes.wait_until(lambda: outcomes()[1:] == RETRIED)

    _, lost, retry = all_runs()
    assert (lost.error_code, lost.final, retry.trigger) == ("lease_expired", False, "retry")
    # The missing user is confirmed by a second listing.
    assert pages_asked(upstream) == [1, 2, 2, 3, 1, 2, 3]
    assert (retry.stats["unchanged"], retry.stats["staled"]) == (30, 1)
    assert mirror.stale_ids() == {"u-31"}


def test_a_worker_frozen_past_its_lease_writes_nothing_and_then_works_again(
    mirror, upstream, processes
):
    frozen, gate = stall_on_page_two(mirror, upstream, processes, **SHORT_LEASE)
    frozen.freeze()
    gate.release()
    processes.scheduler()
    processes.wait_until(lambda: outcomes() == [("error", 1), ("queued", 2)])
    # With the retry gone, nothing newer in the mirror stands in the way of the frozen one's page.
    cancel_run(all_runs()[1].id)

    frozen.thaw()
    processes.wait_until(lambda: "given to another worker" in frozen.log)

    assert (len(mirror.live_ids()), mirror.collection().feed_position) == (10, 10)
    mirror.trigger()
    processes.wait_until(lambda: all_runs(status="success"))
    assert len(mirror.live_ids()) == 30


def test_a_worker_that_wakes_after_its_successor_has_gone_on_reports_no_fault(
    mirror, upstream, processes
):
    frozen, gate = stall_on_page_two(mirror, upstream, processes, **SHORT_LEASE)
    frozen.freeze()
    gate.release()
    last_page = upstream.hold(page=3, times=None)
    processes.scheduler()
    processes.worker()
    processes.wait_until(lambda: pages_stored() == 2)

    frozen.thaw()
    processes.wait_until(lambda: "given to another worker" in frozen.log)
    last_page.release()

    processes.wait_until(lambda: outcomes() == RETRIED)
    assert "Traceback" not in frozen.log


def test_a_worker_frozen_with_the_collections_lock_holds_it_no_longer_than_its_lease(
    mirror, upstream, processes
):
    frozen = freeze_with_the_lock(mirror, upstream, processes)
    frozen_at = now()
    upstream.put("user", user(15, title="newer"))

    processes.worker()
    processes.scheduler()
    processes.wait_until(lambda: outcomes() == RETRIED)
    # Sooner than the limit on idle transactions, which would free the lock too.
    assert (all_runs()[1].ended_at - frozen_at).total_seconds() < 30
    frozen.thaw()
    processes.wait_until(lambda: any("run_id" in line for line in frozen.log_lines()))

    assert mirror.resource("user", "u-15").attributes == {"title": "newer"}
    assert (len(mirror.live_ids()), mirror.collection().feed_position) == (30, 30)
    assert frozen.stop() == 0
    assert outcomes() == RETRIED


def test_cancelling_a_frozen_workers_run_does_not_leave_it_the_lock(mirror, upstream, processes):
    frozen = freeze_with_the_lock(mirror, upstream, processes)
    frozen_at = now()

    cancel_run(all_runs()[0].id)
    mirror.trigger()
    processes.scheduler(**SHORT_LEASE)
    processes.worker()

    processes.wait_until(lambda: outcomes() == [("cancelled", 1), ("success", 1)])
    assert (all_runs()[1].ended_at - frozen_at).total_seconds() < 28
    assert frozen.is_alive


def test_a_worker_that_waits_on_a_slow_upstream_keeps_its_lease(mirror, upstream, processes):
    processes.scheduler()
    _, gate = stall_on_page_two(mirror, upstream, processes, **SHORT_LEASE)
    first_expiry = all_runs()[0].lease_expires_at

    processes.wait_until(lambda: (now() - first_expiry).total_seconds() > 1)
    gate.release()

    processes.wait_until(lambda: all_runs(status="success"))
    assert outcomes() == [("success", 1)]
