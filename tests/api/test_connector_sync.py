"""What `POST /api/connectors/:id/sync` says of all that it does not queue."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from app.accounts.workspaces import set_suspended
from tests.support.api_client import add_connector, listed
from tests.support.mirrored import execute
from tests.support.sources import run_sql

HR = "/api/connectors/hr"

pytestmark = pytest.mark.usefixtures("hr")


def configure(admin, resource_type, **fields):
    assert admin.put(f"{HR}/sync-config/{resource_type}", json=fields).status_code == 200


def synced(admin, path=f"{HR}/sync"):
    answer = admin.post(path)
    assert answer.status_code == 202, answer.text
    return answer.json


def codes(explanations):
    return [(one["resourceType"], one["code"]) for one in explanations]


@pytest.mark.parametrize("path", [f"{HR}/sync", "/integrations/hr/sync"])
def test_with_no_collection_it_says_how_to_set_one_up(admin, path):
    answer = synced(admin, path)

    assert (answer["runs"], answer["skipped"], answer["notes"]) == ([], [], [])
    assert answer["reason"]["code"] == "not_configured"
    assert "no collection of this connector is set up" in answer["reason"]["message"]
    assert f"PUT {HR}/sync-config/:type" in answer["reason"]["nextStep"]


def test_each_skipped_collection_is_named_with_its_next_step(admin):
    configure(admin, "group", enabled=False)
    configure(admin, "badge", enabled=False)
    admin.delete(f"{HR}/sync-config/badge")
    skipped = [("badge", "not_configured"), ("group", "disabled")]

    nothing = synced(admin)
    assert (nothing["runs"], nothing["reason"]["code"]) == ([], "disabled")
    assert codes(nothing["skipped"]) == skipped
    assert f"POST {HR}/sync-config/group/trigger" in nothing["skipped"][1]["nextStep"]

    configure(admin, "user")
    execute(admin.application)
    some = synced(admin)
    assert [run["resourceType"] for run in some["runs"]] == ["user"]
    assert (some["reason"], codes(some["skipped"]), some["notes"]) == (None, skipped, [])


def test_a_request_that_only_joins_queued_runs_says_so(admin):
    configure(admin, "user")
    [queued] = synced(admin)["runs"]

    again = synced(admin)
    assert [run["id"] for run in again["runs"]] == [queued["id"]]
    assert (again["reason"]["code"], again["skipped"]) == ("already_queued", [])
    assert [(n["code"], n["runId"]) for n in again["notes"]] == [("already_queued", queued["id"])]

    configure(admin, "group", enabled=False)
    configure(admin, "group", enabled=True)
    partly = synced(admin)
    assert (partly["reason"], codes(partly["notes"])) == (None, [("user", "already_queued")])


def test_of_requests_at_once_exactly_one_says_that_it_queued(admin):
    configure(admin, "user")
    execute(admin.application)

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(synced, [admin] * 4))

    assert [answer["reason"] for answer in answers].count(None) == 1


def test_a_run_under_way_and_a_pause_stop_nothing_but_are_noted(app, admin):
    configure(admin, "user")
    [first] = synced(admin)["runs"]
    run_sql(
        app,
        "UPDATE sync_run SET status = 'running', started_at = now(), lease_holder = 'a worker',"
        " lease_expires_at = now() + interval '1 hour'",
    )
    admin.patch(HR, json={"paused": True})

    answer = synced(admin)

    assert (answer["reason"], [run["status"] for run in answer["runs"]]) == (None, ["queued"])
    assert codes(answer["notes"]) == [("user", "already_running"), (None, "paused")]
    assert answer["notes"][0]["runId"] == first["id"]


@pytest.mark.parametrize(("kind", "way_in"), [("push", "/sync/full"), ("csv", "/inbox/upload/")])
def test_a_connector_that_is_not_pulled_is_refused_with_its_way_in(admin, kind, way_in):
    add_connector(admin, "inbox", kind)

    answer = admin.post("/api/connectors/inbox/sync")

    assert (answer.status_code, answer.json["error"]["code"]) == (422, "validation_error")
    assert answer.json["reason"]["code"] == "not_pulled"
    assert way_in in answer.json["reason"]["nextStep"]


def test_a_suspended_workspace_is_refused_with_who_can_resume_it(app, admin):
    configure(admin, "user")
    execute(app)
    with app.app_context():
        set_suspended("default", True)

    answer = admin.post(f"{HR}/sync")

    assert (answer.status_code, answer.json["error"]["code"]) == (403, "tenant_suspended")
    assert answer.json["reason"]["code"] == "suspended"
    assert "syncstead workspace resume" in answer.json["reason"]["nextStep"]
    assert listed(admin.get(f"{HR}/runs?status=queued"), "id") == []
