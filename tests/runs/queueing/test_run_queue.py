"""The queue's rules, with several workers and many callers."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest
from sqlalchemy import update
from sqlalchemy.exc import IntegrityError

from app.collections.models import Run
from app.connectors.store import get_connector
from app.core.clock import now
from app.core.database import db, workspace_scope
from app.core.jobs import SYNCS, job_queue
from app.runs.controls import request_preview, trigger_connector, trigger_run
from tests.support.faulty_upstream import FaultyUpstream, group
from tests.support.mirrored import Mirrored, execute
from tests.support.runs import all_runs, outcomes, stall_on_page_two

LEASE = {"lease_holder": "someone", "lease_expires_at": now()}


def trigger_at_once(mirror, workspace_id, count):
    """Gives the ids of the runs that the callers were told of. One of them asks for a full run."""

    def trigger(number):
        with mirror.app.app_context(), workspace_scope(workspace_id):
            return trigger_run(get_connector(mirror.id), "user", full=number == count // 2).id

    with ThreadPoolExecutor(count) as pool:
        return set(pool.map(trigger, range(count)))


def test_fifty_triggers_at_once_share_one_run_which_one_of_them_makes_full(mirror, workspace_id):
    mirror.configure(strategy="incremental", enabled=False)

    run_ids = trigger_at_once(mirror, workspace_id, 50)

    [run] = all_runs()
    assert (run_ids, run.strategy) == ({run.id}, "full")


def test_fifty_triggers_during_a_run_queue_one_more_which_waits_its_turn(
    mirror, upstream, processes, workspace_id
):
    _, gate = stall_on_page_two(mirror, upstream, processes)
    processes.worker()
    processes.wait_until_ready()

    assert len(trigger_at_once(mirror, workspace_id, 50)) == 1
    assert outcomes() == [("running", 1), ("queued", 1)]
    gate.release()

    processes.wait_until(lambda: outcomes() == [("success", 1), ("success", 1)])


def test_two_workers_sync_two_connectors_at_once_but_one_collection_of_each(
    mirror, upstream, processes
):
    with FaultyUpstream() as other_upstream:
        other = Mirrored("command", other_upstream.command_settings(), name="Other")
        gates = [upstream.hold(), other_upstream.hold()]
        for resource_type in ("user", "role", "group"):
            mirror.configure(resource_type)
            other.configure(resource_type)
        processes.worker()
        processes.worker()

        processes.wait_until(lambda: all(gate.reached.is_set() for gate in gates))
        for gate in gates:
            gate.release()
        processes.wait_until(lambda: outcomes() == [("success", 1)] * 6)

    for connector_id in (mirror.id, other.id):
        runs = sorted(all_runs(connector_id=connector_id), key=lambda run: run.started_at)
        assert [run.resource_type for run in runs] == ["group", "user", "role"]
        assert all(earlier.ended_at <= later.started_at for earlier, later in pairwise(runs))


def test_users_filtered_by_group_arrive_in_the_first_sync_since_groups_go_first(
    mirror, upstream, processes
):
    upstream.add_users(5)
    upstream.put("group", group(1, members=["u-2", "u-4"]))
    mirror.configure("user", filterRules={"memberOfSyncedGroups": True})
    mirror.configure("group")
    trigger_connector(mirror.connector)

    processes.worker()
    processes.worker()

    processes.wait_until(lambda: outcomes() == [("success", 1)] * 2)
    assert mirror.live_ids() == {"u-2", "u-4"}


def test_groups_that_are_asked_for_again_and_again_do_not_starve_users(mirror):
    mirror.configure("user")
    for _ in range(2):
        mirror.trigger("group")
        db.session.rollback()
        assert execute(mirror.app)

    assert outcomes(resource_type="user") == [("success", 1)]


def test_no_job_timeout_can_end_a_long_run(mirror):
    mirror.trigger()

    assert [job.timeout for job in job_queue(SYNCS).jobs] == [-1]


def test_a_preview_runs_beside_its_connectors_run(mirror, upstream, processes):
    stall_on_page_two(mirror, upstream, processes)

    request_preview(mirror.connector, "user")
    processes.worker()

    processes.wait_until(lambda: outcomes() == [("running", 1), ("success", 1)])


def test_the_database_refuses_a_second_queued_run_of_a_collection(mirror):
    mirror.sync()
    mirror.trigger()
    requeue = update(Run).values(status="queued", started_at=None, ended_at=None)

    with pytest.raises(IntegrityError, match="one_queued_per_collection"):
        db.session.execute(requeue)


def test_the_database_refuses_a_second_running_run_of_a_connector(mirror):
    mirror.trigger("user")
    mirror.trigger("group")

    with pytest.raises(IntegrityError, match="one_running_per_connector"):
        db.session.execute(update(Run).values(status="running", started_at=now(), **LEASE))


def test_the_database_ties_a_runs_status_to_its_other_columns(mirror):
    mirror.trigger()
    ended = {"started_at": now(), "ended_at": now()}
    for constraint, columns in [
        ("status_fits_timestamps", {"started_at": now()}),
        ("status_fits_timestamps", {"status": "running", **LEASE}),
        ("status_fits_timestamps", {"status": "running", **ended, **LEASE}),
        ("status_fits_timestamps", {"status": "success", "started_at": now()}),
        ("status_fits_timestamps", {"status": "cancelled"}),
        ("status_fits_timestamps", {"status": "paused"}),
        ("lease_while_running", {"status": "running", "started_at": now()}),
        ("lease_while_running", {"status": "success", **ended, **LEASE}),
        ("error_has_message", {"status": "error", **ended}),
    ]:
        with pytest.raises(IntegrityError, match=constraint):
            db.session.execute(update(Run).values(columns))
        db.session.rollback()
