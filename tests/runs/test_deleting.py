"""Connectors and collections that are too large to delete in one transaction."""

import pytest

from app.core.database import Model
from tests.support.api_client import api_client
from tests.support.dashboard import logged_in
from tests.support.guarded import Guarded, people
from tests.support.processes import QUICK, Processes
from tests.support.sources import Shop, run_sql
from tests.support.transactions import Writes

USERS = 5100
TABLES = ("connector_resource", "resource_search", "membership", "webhook_delivery")


@pytest.fixture
def shop(app, workspace_id):
    guarded = Guarded(Shop(api_client(app, workspace_id)))
    for start in range(0, USERS, 1000):
        guarded.push("full", people(range(USERS)[start : start + 1000], groups=["g-1"]))
    guarded.source.event("updated", "u-1", {"displayName": "Ada"})
    run_sql(
        app,
        "INSERT INTO webhook_delivery (id, workspace_id, connector_id, outcome, status, message,"
        " received_at) SELECT gen_random_uuid(), workspace_id, connector_id, outcome, status,"
        " message, received_at FROM webhook_delivery, generate_series(1, 5000)",
    )
    return guarded.source


def tables_with_rows(app, column):
    tables = [name for name, table in Model.metadata.tables.items() if column in table.columns]
    return {
        name for name in tables if run_sql(app, f"SELECT FROM {name} WHERE {column} IS NOT NULL")
    }


@pytest.mark.environment(**QUICK)
@pytest.mark.parametrize(
    ("table", "rows", "is_gone"),
    [("webhook_delivery", 2000, False), ("connector_resource", 5000, True)],
)
def test_a_worker_finishes_the_deletion_of_a_connector(
    shop, app, workspace_id, environment, table, rows, is_gone
):
    browser = logged_in(app)
    writes = Writes(app, *TABLES)
    with writes.dying_after(rows, table):
        assert shop.admin.delete(shop.path).status_code == 503
    assert shop.admin.get(shop.path).status_code == (404 if is_gone else 200)
    [(resource_id,)] = run_sql(app, "SELECT id FROM connector_resource LIMIT 1")
    for page in (
        shop.admin.get(f"/api/resources/{resource_id}"),
        browser.get(f"/resources/{resource_id}"),
    ):
        assert page.status_code == (404 if is_gone else 200)

    with Processes(environment) as processes:
        processes.worker("short"), processes.scheduler()
        processes.wait_until(lambda: not run_sql(app, "SELECT FROM deletion"))

    assert tables_with_rows(app, "collection_id") == {"change", "change_batch"}
    assert run_sql(app, "SELECT type FROM change") == [("collection.deleted",)]
    assert tables_with_rows(app, "connector_id") == {"audit_log"}
    assert writes.most_in_one_transaction() <= 5000
    assert len(run_sql(app, "SELECT FROM audit_log WHERE event = 'connector_deleted'")) == 1


def test_a_collection_is_deleted_in_batches_and_can_be_filled_again_at_once(shop, app):
    writes = Writes(app, "connector_resource")
    assert shop.admin.delete(f"{shop.path}/collections/user").status_code == 204
    assert writes.most_in_one_transaction() <= 500

    assert shop.event("created", "u-1", {"displayName": "Anew"}).json["message"] == "Added."
    assert shop.count() == 1
    assert run_sql(app, "SELECT FROM membership") == []
