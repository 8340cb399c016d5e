import pytest

from tests.support.api_client import (
    api_client,
    create_workspace,
    created,
    listed,
    refused_fields,
    sync,
)
from tests.support.faulty_upstream import group, user

SHARES = "/api/connectors/hr/shares"


@pytest.fixture
def reader(app):
    return api_client(app, create_workspace(app, "finance"))


@pytest.fixture
def share(admin, upstream, hr, reader):
    """Of the users, but not of the groups."""
    upstream.add_users(2)
    upstream.put("group", group(1, ["u-1"]))
    sync(admin, "hr", "group")
    sync(admin, "hr")
    return created(admin.post(SHARES, json={"workspace": "finance", "resourceTypes": ["user"]}))


def test_a_share_gives_resources_status_and_runs_until_it_is_revoked(admin, hr, reader, share):
    shared = f"/api/connectors/{hr['id']}"
    (run_id,) = listed(reader.get(f"{shared}/runs"), "id")
    paths = [f"{shared}/{rest}" for rest in ("resources/user/u-1", "sync-config/user/status")]
    paths += [f"{shared}/export", f"{shared}/resources", f"/api/runs/{run_id}"]

    assert listed(reader.get(f"{shared}/resources")) == ["u-1", "u-2"]
    assert [reader.get(path, buffered=True).status_code for path in paths] == [200] * 5
    assert listed(reader.get("/api/shared-collections"), "connectorId") == [hr["id"]]
    assert admin.get(SHARES).json["data"] == [share]
    assert share["workspace"] == "finance"

    assert admin.delete(f"{SHARES}/{share['id']}").status_code == 204

    assert [reader.get(path).status_code for path in paths] == [404] * 5
    assert listed(reader.get("/api/shared-collections"), "connectorId") == []


def test_a_share_gives_nothing_of_the_other_types(admin, hr, reader, share):
    shared = f"/api/connectors/{hr['id']}"
    member_id = reader.get(f"{shared}/resources/user/u-1").json["id"]
    group_id = admin.get(f"{shared}/resources/group/g-1").json["id"]

    for rest in ("resources?type=group", "resources/group/g-1", "sync-config/group/status"):
        assert reader.get(f"{shared}/{rest}").status_code == 404
    assert reader.get(f"/api/resources/{group_id}/members").status_code == 404
    assert listed(reader.get(f"/api/resources/{member_id}/groups")) == []
    assert listed(reader.get(f"{shared}/resources?search=group")) == []
    assert "g-1" not in reader.get(f"{shared}/export").text
    assert reader.get("/api/connectors/hr/resources").status_code == 404


def test_a_reader_reaches_neither_the_upstream_nor_its_cached_answers(
    admin, upstream, hr, reader, share
):
    users = f"/api/connectors/{hr['id']}/resources/user"
    upstream.put("user", user(9))
    assert admin.get(f"{users}/u-9").status_code == 200

    assert reader.get(f"{users}/u-9").status_code == 404
    assert reader.get(f"{users}/u-1?refresh=true").status_code == 200
    assert len(upstream.requests_of("get")) == 1


def test_a_bad_share_is_refused_by_field(admin, hr, reader):
    def refused(**fields):
        wanted = {"workspace": "finance", "resourceTypes": ["user"], **fields}
        return refused_fields(admin.post(SHARES, json=wanted))

    assert refused(workspace="absent") == refused(workspace="default") == ["workspace"]
    assert refused(resourceTypes=[]) == ["resourceTypes"]
    assert refused(expiresAt="2001-01-01T00:00:00Z") == ["expiresAt"]
    assert refused(expiresAt="9999-12-31T23:59:59-10:00") == ["expiresAt"]
