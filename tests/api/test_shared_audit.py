"""What a share's reader finds in the audit log."""

from uuid import UUID

import pytest

from app.accounts import audit
from app.core.database import action, workspace_scope
from tests.support.api_client import api_client, create_workspace, created, listed, sync
from tests.support.faulty_upstream import group
from tests.support.sources import Source, run_sql

HR = "/api/connectors/hr"
USERS = f"{HR}/sync-config/user"


@pytest.fixture
def finance(app):
    return create_workspace(app, "finance")


@pytest.fixture
def reader(app, finance):
    return api_client(app, finance, name="Reader")


@pytest.fixture
def source(admin, upstream):
    return Source(admin, "hr", "command", upstream.command_settings())


@pytest.fixture(autouse=True)
def share(admin, upstream, source, finance):
    """Of the users, but not of the groups. Each has had a run, and the users a preview."""
    upstream.add_users(2)
    upstream.put("group", group(1, ["u-1"]))
    sync(admin, "hr", "group")
    sync(admin, "hr")
    preview = admin.post(f"{USERS}/preview", json={"wait": False}).json["runId"]
    admin.post(f"/api/runs/{preview}/cancel")
    wanted = {"workspace": "finance", "resourceTypes": ["user"]}
    return created(admin.post(f"{HR}/shares", json=wanted))


def entries(client, query=""):
    answer = client.get(f"/api/audit-log?pageSize=1000&{query}").json
    assert answer["total"] == len(answer["data"])
    return answer["data"]


def shared(client, query=""):
    return [entry for entry in entries(client, query) if entry["sharedBy"]]


def test_the_reader_gets_the_entries_of_the_shared_runs_among_its_own(
    app, admin, source, finance, reader
):
    [run_id] = source.runs("id", type="user")
    [owner_name] = listed(reader.get("/api/shared-collections"), "owner")
    expected = [e | {"sharedBy": owner_name} for e in entries(admin) if e["runId"] == run_id]

    assert {e["event"] for e in expected} >= {"sync_triggered", "sync_started", "sync_completed"}
    assert shared(reader) == entries(reader, f"connectorId={source.id}") == expected
    assert entries(api_client(app, finance, "connector:read")) == expected
    times = [entry["createdAt"] for entry in entries(reader)]
    assert len(times) > len(expected)
    assert times == sorted(times, reverse=True)
    assert [entry["runId"] for entry in shared(reader, "event=sync_started")] == [run_id]
    assert shared(reader, "runs=false") == shared(reader, "until=2001-01-01T00:00:00") == []
    assert shared(admin) == []
    assert entries(api_client(app, create_workspace(app, "x")), f"connectorId={source.id}") == []


@pytest.mark.parametrize("ending", ["revoked", "expired", "changed", "deleted"])
def test_they_go_when_the_share_ends(app, admin, source, reader, share, ending):
    assert shared(reader)

    if ending == "revoked":
        admin.delete(f"{HR}/shares/{share['id']}")
    elif ending == "expired":
        run_sql(app, "UPDATE connector_share SET expires_at = now()")
    elif ending == "changed":
        admin.put(f"{HR}/shares", json={"workspace": "finance", "resourceTypes": ["badge"]})
    else:
        admin.delete(HR)

    assert entries(reader, f"connectorId={source.id}") == []


def test_someone_whom_the_run_does_not_name_is_neither_shown_nor_found(
    app, workspace_id, admin, reader
):
    run_id = admin.post(f"{USERS}/trigger", json={"wait": False}).json["runId"]
    colleague = api_client(app, workspace_id, name="Colleague")
    colleague.post(f"{USERS}/trigger", json={"wait": False})
    colleague.post(f"/api/runs/{run_id}/cancel")

    assert [(e["event"], e["initiator"]) for e in shared(reader) if e["runId"] == run_id] == [
        ("sync_cancelled", "another workspace"),
        ("sync_triggered", "another workspace"),
        ("sync_triggered", "token:tests"),
    ]
    assert shared(reader, "initiator=token:Colleague") == []
    for asked, shown in [("token:tests",) * 2, ("another workspace",) * 2, ("system", None)]:
        expected = [entry for entry in shared(reader) if entry["initiator"] == shown]
        assert shared(reader, f"initiator={asked}") == expected


def test_an_error_is_given_as_the_run_now_has_it(admin, upstream, source, reader):
    upstream.reply({"success": False, "error": "cannot read u-2 today"}, page=1)
    sync(admin, "hr")
    assert "u-2" in shared(reader, "event=sync_failed")[0]["meta"]["error"]

    admin.post(f"{HR}/erase", json={"resourceType": "user", "externalId": "u-2"})
    source.reshape()

    [failure] = shared(reader, "event=sync_failed")
    assert failure["meta"]["error"].endswith("cannot read [erased] today")
    assert "u-2" in entries(admin, "event=sync_failed")[0]["meta"]["error"]


def test_entries_outlast_their_runs_but_then_name_nobody_and_quote_nothing(
    app, admin, upstream, reader
):
    upstream.reply({"success": False, "error": "cannot read u-2 today"}, page=1)
    sync(admin, "hr")
    before = shared(reader)

    run_sql(app, "DELETE FROM sync_run")

    after = shared(reader)
    assert [entry["id"] for entry in after] == [entry["id"] for entry in before]
    assert "token:tests" not in str(after)
    assert "past its retention" in shared(reader, "event=sync_failed")[0]["meta"]["error"]
    assert shared(reader, "initiator=token:tests") == []


def test_a_collection_that_is_made_again_does_not_bring_back_the_deleted_ones(admin, reader):
    admin.delete(USERS)
    assert admin.delete(f"{HR}/collections/user").status_code == 204

    run = sync(admin, "hr")

    assert {entry["runId"] for entry in shared(reader)} == {run["id"]}


def test_an_event_or_a_detail_that_is_not_known_to_be_shared_stays_the_owners(
    app, workspace_id, source, reader
):
    about = UUID(source.id), UUID(source.runs("id", type="user")[0])
    with app.app_context(), workspace_scope(workspace_id), action():
        audit.record("sync_cancelled", *about, resourceType="user", why="private")
        audit.record("run_inspected", *about, resourceType="user")

    newest = shared(reader)[0]
    assert (newest["event"], newest["meta"]) == ("sync_cancelled", {"resourceType": "user"})


def test_a_narrow_token_stays_narrow(app, admin, source, finance, reader):
    admin.post(f"{HR}/shares", json={"workspace": "finance", "resourceTypes": ["group"]})
    of_groups = api_client(app, finance, "connector:read", collections=[f"{source.id}.group"])
    of_names = api_client(app, finance, "connector:read", fields=["displayName"])

    assert {entry["runId"] for entry in entries(of_groups)} == set(source.runs("id", type="group"))
    assert entries(of_names) == [entry | {"meta": {}} for entry in shared(reader)]
    assert [entry for entry in entries(of_groups) if entry["meta"]] == []
