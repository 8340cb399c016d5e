from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.api_client import api_client, listed, refused_fields, sync
from tests.support.faulty_upstream import user
from tests.support.mirrored import execute, wait_until

HR = "/api/connectors/hr"
USERS = f"{HR}/sync-config/user"


@pytest.fixture(autouse=True)
def users_config(admin, upstream, hr):
    upstream.add_users(3)
    admin.put(USERS, json={"enabled": False})


def answered_by_a_worker(admin, action, **body):
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(admin.post, f"{USERS}/{action}", json=body or None)
        wait_until(lambda: execute(admin.application))
        return waiting.result()


def test_a_trigger_waits_for_its_run(admin):
    answer = answered_by_a_worker(admin, "trigger")

    assert (answer.status_code, answer.json["message"]) == (200, "Sync completed")
    assert answer.json["stats"]["added"] == 3
    run = admin.get(f"/api/runs/{answer.json['runId']}").json
    assert (run["trigger"], run["initiator"], run["attempt"]) == ("manual", "token:tests", 1)
    assert listed(admin.get(f"{HR}/runs?type=user&status=success"), "id") == [run["id"]]
    assert listed(admin.get(f"{HR}/runs?status=error"), "id") == []
    assert refused_fields(admin.get(f"{HR}/runs?status=done")) == ["status"]


def test_a_failed_run_is_a_502_with_its_id(admin, upstream):
    upstream.token = "another token"

    answer = answered_by_a_worker(admin, "trigger")

    assert (answer.status_code, answer.json["error"]["code"]) == (502, "credentials_refused")
    run = admin.get(f"/api/runs/{answer.json['runId']}").json
    assert run["error"] == answer.json["error"]["message"]
    [problem] = admin.get(f"{USERS}/status").json["problems"]
    assert run["advice"] == answer.json["advice"] == problem["advice"]
    assert run["advice"]["link"] == f"/connectors/{run['connectorId']}/settings"


@pytest.mark.environment(SYNCSTEAD_TRIGGER_WAIT_SECONDS="0.1")
def test_a_run_that_is_not_done_in_time_is_a_202_and_is_joined(admin):
    first = admin.post(f"{USERS}/trigger")
    second = admin.post(f"{USERS}/trigger", json={"wait": False, "full": True})

    assert (first.status_code, second.status_code) == (202, 202)
    assert first.json["runId"] == second.json["runId"]


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="1")
def test_waiting_triggers_hold_no_connection_and_learn_of_a_cancel(admin):
    with ThreadPoolExecutor(3) as pool:
        waiting = [pool.submit(admin.post, f"{USERS}/trigger") for _ in range(3)]
        wait_until(lambda: admin.get("/api/audit-log?event=sync_triggered").json["total"] == 3)
        (run_id,) = listed(admin.get(f"{HR}/runs"), "id")

        assert admin.post(f"/api/runs/{run_id}/cancel").json["status"] == "cancelled"

        outcomes = {(w.result().status_code, w.result().json["runId"]) for w in waiting}
    assert outcomes == {(409, run_id)}
    assert admin.post(f"/api/runs/{run_id}/cancel").status_code == 409


def test_a_preview_gives_samples_and_changes_nothing(admin):
    answer = answered_by_a_worker(admin, "preview", filterRules={"maxRecords": 2}).json

    assert [sample["externalId"] for sample in answer["samples"]["added"]] == ["u-1", "u-2"]
    assert answer["stats"]["truncated"] is True
    assert listed(admin.get(f"{HR}/resources")) == []
    assert admin.get(f"{USERS}/status").json["lastSyncStatus"] == "idle"


@pytest.mark.parametrize("path", [f"{HR}/sync", "/integrations/hr/sync"])
def test_syncing_a_connector_queues_its_enabled_collections_groups_first(admin, path):
    for resource_type in ("badge", "group"):
        admin.put(f"{HR}/sync-config/{resource_type}", json={})

    answer = admin.post(path)

    assert answer.status_code == 202
    assert [run["resourceType"] for run in answer.json["runs"]] == ["group", "badge"]


def test_rejections_and_captured_pages_show_what_the_upstream_sent(admin, upstream):
    odd = {"externalId": "a\x00", "displayName": "\ud800"}
    upstream.list_instead([user(1), odd], page=1)

    run = sync(admin, "hr")

    assert [(found["page"], found["index"]) for found in run["rejections"]] == [(1, 1)]
    assert listed(admin.get(f"/api/runs/{run['id']}/pages"), "records") == [[user(1), odd]]


def test_without_the_admin_scope_the_audit_log_shows_only_runs(app, workspace_id, admin):
    sync(admin, "hr")
    events = listed(api_client(app, workspace_id, "connector:read").get("/api/audit-log"), "event")

    assert "sync_completed" in events
    assert not {"token_created", "connector_created"} & set(events)
