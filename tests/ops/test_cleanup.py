"""What the clean-up job deletes, and above all what it keeps."""

from datetime import timedelta

import pytest
from sqlalchemy import select, update

from app.collections.models import Run
from app.core.clock import now
from app.core.database import db, sql
from app.core.jobs import SHORT, job_queue
from app.mirror.models import HistoryEntry, ListingPage, Resource, Tombstone
from app.ops.alerts.destinations import send_test
from app.ops.alerts.models import Delivery
from app.ops.cleanup import clean_up, wake_if_due
from app.ops.models import CleanupResult, LiveProcess
from app.ops.retention import TASKS
from app.runs.controls import cancel_run
from app.runs.models import CapturedPage
from app.runs.reconfiguring import delete_config
from tests.support.cleanup import backdate, clean_up_now
from tests.support.faulty_upstream import user
from tests.support.processes import QUICK
from tests.support.runs import all_runs, pages_asked, table_locked


def count(table):
    db.session.rollback()
    return sql(f"SELECT count(*) FROM {table}").scalar()


def results():
    db.session.rollback()
    return {result.task: result for result in db.session.scalars(select(CleanupResult))}


def test_nothing_goes_before_its_time(app, mirror, upstream):
    upstream.add_users(5)
    mirror.configure(staleRetention="0s")
    mirror.sync()
    upstream.remove("user", "u-1")
    mirror.sync()
    mirror.configure(staleRetention="7d")
    upstream.remove("user", "u-2")
    mirror.sync()
    backdate(Run.ended_at, days=89)
    backdate(Resource.stale_since, Resource.external_id == "u-2", days=6)
    backdate(Tombstone.deleted_at, days=179)
    backdate(HistoryEntry.occurred_at, days=179)

    assert clean_up_now(app) == {}


def test_expired_pages_go_and_their_runs_stay(app, mirror, upstream):
    upstream.add_users(3)
    mirror.configure(pageSize=1, payloadCapture="all")
    mirror.sync()
    backdate(CapturedPage.expires_at, CapturedPage.number < 3, seconds=1)

    assert clean_up_now(app) == {"captured_pages": 2, "captured_contents": 2}
    assert (count("captured_page"), count("sync_run")) == (1, 1)


def test_old_runs_go_but_for_the_last_complete_pass_and_the_latest_outcome(app, mirror, upstream):
    upstream.add_users(3)
    mirror.configure(strategy="incremental")
    mirror.sync()
    complete_pass = mirror.sync(full=True).id
    assert mirror.sync().strategy == "incremental"
    upstream.fail(401, times=1)
    latest_outcome = mirror.sync().id
    mirror.preview()
    cancel_run(mirror.trigger())
    queued = mirror.trigger()
    backdate(Run.ended_at, Run.status != "queued", days=91)
    audit_entries = count("audit_log")

    assert clean_up_now(app) == {"captured_pages": 3, "runs": 4}

    assert [run.id for run in all_runs()] == [complete_pass, latest_outcome, queued]
    assert mirror.status().state == "error"
    assert count("audit_log") == audit_entries


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
def test_pages_that_a_retry_will_resume_stay_however_old_and_abandoned_ones_go(
    app, mirror, upstream
):
    upstream.add_users(30)
    mirror.configure(pageSize=10, removalGuard=None)
    mirror.sync()
    upstream.fail(401, page=2, times=1)
    mirror.sync()
    upstream.reply({"success": False, "error": "busy"}, page=2, times=1)
    mirror.sync()
    backdate(ListingPage.observed_at, days=400)
    upstream.requests.clear()

    assert clean_up_now(app) == {"listing_pages": 1}

    def clean_up_in_mid_run(_request):
        assert clean_up_now(app) == {}

    upstream.on_request(clean_up_in_mid_run, page=3)
    assert mirror.finish(all_runs()[-1].id).status == "success"
    assert pages_asked(upstream) == [2, 3]
    assert mirror.stale_ids() == set()


def test_stale_resources_go_by_their_own_collections_retention(app, mirror, upstream):
    for resource_type, retention in [("user", "1d"), ("role", "30d"), ("badge", "30d")]:
        upstream.put(resource_type, user(1), user(2))
        mirror.configure(resource_type, staleRetention=retention)
        mirror.sync(resource_type)
        upstream.remove(resource_type, "u-1")
        mirror.sync(resource_type)
    delete_config(mirror.connector, "badge")
    backdate(Resource.stale_since, Resource.external_id == "u-1", days=8)

    assert clean_up_now(app) == {"stale_resources": 2}

    assert [mirror.stale_ids(name) for name in ("user", "role", "badge")] == [set(), {"u-1"}, set()]
    assert (mirror.live_ids(), mirror.collection().stale_count) == ({"u-2"}, 0)
    assert count("resource_tombstone") == 2


def test_tombstones_and_history_go_in_batches_and_raise_their_collections_marks(
    app, mirror, upstream
):
    upstream.add_users(1102)
    mirror.configure(staleRetention="0s", removalGuard=None)
    mirror.sync()
    mirror.sync("group")
    upstream.clear("user")
    mirror.sync()
    head = mirror.collection().feed_position
    backdate(Tombstone.deleted_at, Tombstone.seq < head, days=181)
    backdate(HistoryEntry.occurred_at, HistoryEntry.seq < head - 1, days=181)

    assert clean_up_now(app) == {"tombstones": 1101, "history": 2202}

    users = mirror.collection()
    assert (users.tombstones_purged_to, users.history_purged_to) == (head - 1, head - 2)
    assert mirror.collection("group").tombstones_purged_to == 0


def test_old_deliveries_and_dead_processes_go(app, in_workspace, receiver):
    destination_id = receiver.subscribe().destination.id
    old, waiting, _ = (send_test(destination_id).id for _ in range(3))
    db.session.execute(
        update(Delivery).filter_by(id=waiting).values(status="pending", due_at=now())
    )
    for name, minutes in [("dead", -1), ("alive", 10)]:
        until = now() + timedelta(minutes=minutes)
        db.session.add(LiveProcess(name=name, role="short", alive_until=until))
    backdate(Delivery.created_at, Delivery.id.in_([old, waiting]), days=91)

    assert clean_up_now(app) == {"alert_deliveries": 1, "dead_processes": 1}
    assert db.session.scalars(select(LiveProcess.name)).all() == ["alive"]


def test_heartbeats_queue_one_job_and_none_within_the_hour(app, in_workspace):
    wake_if_due()
    wake_if_due()
    assert job_queue(SHORT).count == 1

    clean_up_now(app)
    job_queue(SHORT).empty()
    backdate(CleanupResult.succeeded_at, minutes=59)
    wake_if_due()
    assert job_queue(SHORT).count == 0

    backdate(CleanupResult.succeeded_at, CleanupResult.task == "runs", minutes=61)
    wake_if_due()
    assert job_queue(SHORT).count == 1


def test_a_task_that_fails_records_no_success_and_stops_no_other(app, in_workspace):
    sql("ALTER TABLE captured_page RENAME TO misplaced")
    db.session.commit()

    with app.app_context():
        clean_up()

    assert results().keys() == TASKS.keys() - {"captured_pages", "captured_contents"}


@pytest.mark.environment(**QUICK)
def test_real_processes_clean_up_in_several_turns_and_add_up_what_each_did(
    in_workspace, processes, environment
):
    sql(
        "INSERT INTO listing_page SELECT gen_random_uuid(), 1, syncstead_workspace(),"
        " gen_random_uuid(), now(), '{}', '{}' FROM generate_series(1, 2500)"
    )
    db.session.commit()
    with table_locked(environment, "listing_page") as has_waiters:
        processes.scheduler()
        processes.worker("short")
        processes.wait_until(has_waiters)
        turn_is_over_at = now() + timedelta(seconds=2)
        processes.wait_until(lambda: now() > turn_is_over_at)

    processes.wait_until(lambda: results().keys() == TASKS.keys())

    result = results()["listing_pages"]
    assert (result.rows_deleted, count("listing_page")) == (2500, 0)
    assert result.duration_seconds > 2
