"""What is one act to the user is done whole or not at all, and can be part of a larger one."""

import io
from contextlib import suppress

import pytest
from sqlalchemy.exc import IntegrityError

from app.accounts import members, tokens, users, workspaces
from app.cli.demo import connector as demo
from app.collections.config_fields import ConfigFields
from app.connectors.shares import NewShare, create_share
from app.connectors.store import ConnectorChanges, NewConnector, all_connectors, create_connector
from app.connectors.webhook_secrets import rotate_webhook_secret
from app.core import json_codec
from app.core.database import Model, action, workspace_scope
from app.core.errors import Conflict, Invalid
from app.core.redis_store import prefixed, redis_client
from app.ingest.push.batches import DeltaBatch, accept_batch
from app.ingest.push.reports import note_heartbeat
from app.ops.alerts.destinations import NewDestination, create_destination
from app.runs import controls, reconfiguring
from app.upstreams.registry import PUSH_TYPES
from tests.support.api_client import api_client
from tests.support.dashboard import logged_in
from tests.support.sources import Shop, Source, products, run_sql


def row_counts(app, *tables):
    return [run_sql(app, f'SELECT count(*) FROM "{table}"')[0][0] for table in tables]


def make_writes_fail(app, table, unless="false"):
    run_sql(app, f"ALTER TABLE {table} ADD CONSTRAINT fault CHECK ({unless}) NOT VALID")


def set_up_everything(upstream):
    settings = upstream.command_settings()
    directory, _ = create_connector(NewConnector(name="HR", type="command", settings=settings))
    for resource_type in ("group", "user"):
        reconfiguring.save_config(directory, resource_type, ConfigFields(cron_schedule="@daily"))
    changes = ConnectorChanges(name="People", settings=settings)
    reconfiguring.reconfigure_connector(directory, changes)
    controls.trigger_connector(directory)
    controls.cancel_run(controls.request_preview(directory, "user").id)
    rotate_webhook_secret(directory)
    workspaces.create_workspace("sales")
    create_share(directory, NewShare(workspace="sales", resource_types=["user"]))
    members.add_member("ada@example.com", "admin")
    users.reset_password("ada@example.com")
    create_destination(NewDestination(name="Ops", url=settings["url"]))

    shop, _ = create_connector(NewConnector(name="Shop", type="push"))
    wanted = {"name": "Shop", "scopes": ["connector_write"], "connectorId": "shop"}
    tokens.create_token(wanted, PUSH_TYPES)
    batch = {"products": products(1)}
    accept_batch(shop, DeltaBatch, json_codec.dumps(batch), batch, None)
    note_heartbeat(shop.id)


@pytest.mark.parametrize("dry_run", [True, False])
def test_a_dry_run_of_a_whole_set_up_leaves_no_row_job_or_timer(
    app, workspace_id, upstream, dry_run
):
    before = row_counts(app, *Model.metadata.tables)
    with app.app_context(), workspace_scope(workspace_id):
        with action(dry_run=dry_run):
            set_up_everything(upstream)
        keys = b" ".join(redis_client().keys(f"*{prefixed('')}*"))

    assert (row_counts(app, *Model.metadata.tables) == before) == dry_run
    assert (b"rq:queue" in keys, b"scheduled_jobs" in keys) == (not dry_run, not dry_run)


def test_a_workspace_goes_with_a_first_user_who_is_refused(app):
    with app.app_context(), pytest.raises(Invalid), action():  # noqa: SIM117
        with workspace_scope(workspaces.create_workspace("sales")):
            members.create_user("ada@example.com", "admin", "short")

    assert row_counts(app, "workspace", "audit_log") == [0, 0]


def test_a_refusal_that_is_caught_spoils_nothing_else(in_workspace):
    with action():
        create_connector(NewConnector(name="A", slug="a", type="push"))
        with suppress(Conflict):
            create_connector(NewConnector(name="Taken", slug="a", type="push"))
        admin = members.add_member("ada@example.com", "admin").member
        with suppress(Conflict):
            members.remove_member(admin.user_id)
        with suppress(Conflict):
            workspaces.create_workspace("default")
        create_connector(NewConnector(name="B", type="push"))

    assert [connector.name for connector in all_connectors()] == ["A", "B"]
    assert users.any_user_exists()


def test_the_demo_is_added_with_all_its_configs_or_not_at_all(app, workspace_id):
    make_writes_fail(app, "connector_sync_config", unless="resource_type = 'group'")
    with app.app_context(), workspace_scope(workspace_id), pytest.raises(IntegrityError):
        demo.attach()

    assert row_counts(app, "connector", "connector_sync_config", "sync_run") == [0, 0, 0]


@pytest.fixture
def visit(app, workspace_id):
    return logged_in(app)


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


def test_choosing_types_keeps_none_if_the_second_fails(app, admin, visit, upstream):
    directory = Source(admin, "directory", "command", upstream.command_settings())
    make_writes_fail(app, "connector_sync_config", unless="resource_type = 'group'")

    form = {"group-chosen": "y", "user-chosen": "y"}
    assert visit.post(f"/connectors/{directory.id}/setup", form).status_code == 500
    assert row_counts(app, "collection", "connector_sync_config", "sync_run") == [0, 0, 0]


def test_syncing_several_types_queues_none_if_one_has_no_config(app, admin, visit, upstream):
    directory = Source(admin, "directory", "command", upstream.command_settings())
    directory.configure("group", enabled=False)

    answer = visit.post(f"/connectors/{directory.id}/sync", {"types": "group user"})
    assert answer.status_code == 404
    assert row_counts(app, "sync_run") == [0]


def test_a_draft_that_cannot_be_deleted_is_not_imported(app, admin, visit):
    hr = Source(admin, "hr", "csv")
    form = {"file": (io.BytesIO(b"id\n1\n"), "staff.csv"), "resource_type": "user"}
    draft = visit.post(f"/connectors/{hr.id}/upload", form).location
    run_sql(app, "CREATE TABLE fault (id uuid REFERENCES upload_draft)")
    run_sql(app, "INSERT INTO fault SELECT id FROM upload_draft")

    form = {"id": "0", "name": "", "email": "", "groups": ""}
    assert visit.post(draft, form).status_code == 409
    assert row_counts(app, "push_job", "upload_columns", "upload_draft") == [0, 0, 1]


def test_a_webhook_whose_refusal_cannot_be_logged_changes_nothing(app, admin):
    shop = Shop(admin)
    shop.event("created", "u-1", {"displayName": "Ada"})
    make_writes_fail(app, "webhook_delivery")

    assert shop.event("updated", "u-1", {"attributes": "not an object"}).status_code == 500
    assert run_sql(app, "SELECT absence FROM connector_resource") == [(None,)]
