import os
import pty
import re
import signal
import subprocess

import pytest
from sqlalchemy import select

from app.collections.config_fields import ConfigFields
from app.collections.models import Run
from app.connectors.store import NewConnector, create_connector
from app.core.database import db, sql
from app.runs.reconfiguring import save_config
from tests.support.commands import ForkedSyncstead
from tests.support.faulty_upstream import FaultyUpstream, group
from tests.support.processes import Processes


@pytest.fixture
def upstream(in_workspace):
    """Behind the connector `hr`, whose first runs are queued and have no worker."""
    with FaultyUpstream() as upstream:
        upstream.add_users(25)
        upstream.put("group", group(1, members=["u-1"]))
        new = NewConnector(name="hr", type="scim", settings=upstream.scim_settings())
        connector, _ = create_connector(new)
        for resource_type in ("group", "user"):
            config_fields = ConfigFields.model_validate({"pageSize": 10, "strategy": "incremental"})
            save_config(connector, resource_type, config_fields)
        yield upstream


def mirrored():
    return sql("SELECT count(*) FROM connector_resource").scalar()


def user_run_statuses():
    return db.session.scalars(select(Run.status).filter_by(resource_type="user")).all()


def test_with_no_worker_it_takes_up_its_run_again_after_a_long_wait(deployed, upstream):
    upstream.throttle(retry_after=5.1, page=2)

    assert "hr.user: 25 added (full" in deployed.output("sync", "hr")


def test_it_syncs_every_collection_with_no_worker_and_full_overrides_the_strategy(
    deployed, upstream
):
    groups, users = re.findall(r"^hr.*", deployed.output("sync", "hr"), re.M)
    assert groups.startswith("hr.group: 1 added (full")
    assert users.startswith("hr.user: 25 added (full")
    assert mirrored() == 26
    assert "hr.user: 25 unchanged (full" in deployed.output("sync", "hr", "user", "--full")


def test_a_dry_run_changes_nothing(deployed, upstream):
    assert "hr.user: 25 added (dry run" in deployed.output("sync", "hr", "user", "--dry-run")
    assert mirrored() == 0


def test_a_failure_exits_non_zero_with_its_cause_even_behind_another_queued_run(deployed, upstream):
    upstream.token = "another-token"
    line = deployed.refusal("sync", "hr", "user")
    assert line.startswith("hr.user failed: ")
    assert "401" in line


def test_a_terminal_shows_progress_and_ctrl_c_cancels_the_run(deployed, upstream):
    upstream.hold(page=2, resource_type="user")
    screen, terminal = pty.openpty()
    command = [*deployed.program, "sync", "hr", "user"]
    with subprocess.Popen(command, stderr=terminal, **deployed.options) as process:
        os.close(terminal)
        shown = b""
        while b"[#########---------------] 10 of 25" not in shown:
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
    os.close(screen)
    assert (process.returncode, user_run_statuses(), mirrored()) == (1, ["cancelled"], 11)


def test_a_running_worker_does_the_work_with_its_own_settings(upstream, environment):
    denied = ForkedSyncstead(environment | {"SYNCSTEAD_PRIVATE_UPSTREAMS": "deny"})
    with Processes(environment) as processes:
        processes.worker()
        processes.wait_until_ready()
        processes.wait_until(lambda: user_run_statuses() == ["success"])
        assert "hr.user: 25 unchanged" in denied.output("sync", "hr", "user", "--full")


@pytest.mark.environment(SYNCSTEAD_LEASE_SECONDS="2")
def test_the_run_of_a_killed_command_does_not_block_the_next(deployed, upstream):
    gate = upstream.hold(page=2, resource_type="user")
    with deployed.running("sync", "hr") as killed:
        gate.wait_until_reached(120)
        killed.process.kill()
    gate.release()
    deployed.output("sync", "hr", "user")
    assert (sorted(user_run_statuses()), mirrored()) == (["error", "success"], 26)


def test_an_unknown_connector_is_named(deployed, workspace_id):
    assert "The workspace default has no connector crm." in deployed.refusal("sync", "crm")
