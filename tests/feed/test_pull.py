from datetime import timedelta
from uuid import UUID, uuid4

import pytest

from app.accounts.workspaces import set_suspended
from app.api.feed import PullAnswer
from app.core.clock import now
from app.feed.pull import MAX_PAGE_BYTES
from tests.support.api_client import (
    add_connector,
    api_client,
    create_workspace,
    listed,
    refused_fields,
)
from tests.support.feed import Reader, Source, error_of

STALE = (410, "sync_stale")


def test_a_snapshot_pages_into_the_deltas_without_a_gap(admin, hr):
    hr.put("user", "a", "b", "c", "d", "gone")
    hr.delete("user", "gone")
    reader = Reader(admin, "hr.user", limit=2)
    assert reader.page()["complete"] is False
    hr.put("user", "a", "c", moved=True)
    hr.delete("user", "b")

    assert reader.catch_up() == [("upsert", "d"), ("upsert", "a"), ("upsert", "c"), ("delete", "b")]
    assert reader.held == hr.mirrored("user")
    assert reader.catch_up() == []


def test_changes_have_the_documented_shape_and_the_same_ids_in_every_pull(admin, hr):
    hr.put("user", "a", "b", big=2**70)
    reader = Reader(admin, "hr.user")
    reader.catch_up()
    gone = reader.held["b"]["id"]
    hr.put("user", "a", title="Émérite")
    hr.delete("user", "b")

    answer = reader.request().json
    PullAnswer.model_validate(answer)
    upsert, delete = answer["data"]["changes"]
    resource = admin.get(f"/api/resources/{upsert['entity']['id']}").json
    assert upsert["entity"] == resource | {"etag": upsert["entity"]["etag"]}
    assert (delete["entityId"], delete["externalId"], delete["seq"]) == (gone, "b", 4)
    assert UUID(upsert["eventId"]) != UUID(delete["eventId"])
    assert reader.request().json["data"]["changes"] == [upsert, delete]
    assert reader.changes[0]["entity"]["attributes"] == {"big": 2**70}


def test_going_stale_and_returning_are_upserts_with_new_etags(admin, hr):
    hr.put("user", "a")
    reader = Reader(admin, "hr.user")
    reader.catch_up()
    hr.mark_stale("user", "a")
    reader.catch_up()
    hr.put("user", "a")
    reader.catch_up()

    entities = [change["entity"] for change in reader.changes]
    assert [entity["staleSince"] is None for entity in entities] == [True, False, True]
    assert len({entity["etag"] for entity in entities}) == 3


def test_a_record_made_again_arrives_after_the_delete_of_the_old_one(admin, hr):
    hr.put("user", "a")
    reader = Reader(admin, "hr.user", limit=1)
    reader.catch_up()
    hr.delete("user", "a", "never mirrored")
    hr.put("user", "a")

    assert reader.catch_up() == [("delete", "a"), ("upsert", "a")]


@pytest.mark.parametrize("restart", [{"cursor": "null"}, {"cursor": ""}, {"fullSync": "true"}])
def test_each_way_to_ask_for_a_snapshot_gives_one(admin, hr, restart):
    hr.put("user", "a")
    reader = Reader(admin, "hr.user")
    reader.catch_up()

    assert len(reader.request(**restart).json["data"]["changes"]) == 1


def test_a_page_stops_at_its_bytes_and_one_huge_record_still_passes(admin, hr):
    hr.put("user", *"abcde", photo="x" * (MAX_PAGE_BYTES // 3))
    hr.put("user", "huge", photo="x" * (MAX_PAGE_BYTES + 1))
    hr.put("user", "small")
    reader = Reader(admin, "hr.user")

    pages = [reader.page() for _ in range(5)]

    assert [len(page["changes"]) for page in pages] == [2, 2, 1, 1, 1]
    assert [page["complete"] for page in pages] == [False] * 4 + [True]


def test_an_etag_holds_until_a_change_or_a_new_freshness_level(admin, hr):
    hr.put("user", "a")
    reader = Reader(admin, "hr.user")
    known = {"If-None-Match": reader.request().headers["ETag"]}
    unchanged = reader.request(known)
    assert (unchanged.status_code, unchanged.data) == (304, b"")
    reader.catch_up()
    assert reader.request(known).status_code == 304
    assert reader.request({"If-None-Match": reader.request().headers["ETag"]}, cursor="").json

    hr.succeeded_at(now() - timedelta(hours=2))
    overdue = reader.request(known)
    assert overdue.json["data"]["freshness"]["level"] == "outdated"
    hr.put("user", "b")
    assert reader.request({"If-None-Match": overdue.headers["ETag"]}).json["data"]["changes"]


def test_a_mangled_cursor_or_another_aggregates_is_refused_by_name(admin, hr):
    hr.put("user", "a")
    hr.put("group", "g")
    users = Reader(admin, "hr.user")
    cursor = users.page()["nextCursor"]
    flipped = cursor[:50] + ("A" if cursor[50] != "A" else "B") + cursor[51:]

    for mangled in (cursor[:-1], cursor + "A", flipped, "17", "é", "%00"):
        assert refused_fields(users.request(cursor=mangled)) == ["cursor"]
    elsewhere = users.request(cursor=cursor, aggregate="hr.group")
    assert "another aggregate" in elsewhere.json["error"]["message"]


def test_bad_parameters_are_named_and_unknown_aggregates_are_not_found(admin, hr):
    add_connector(admin, "crm", "command", {"url": "http://127.0.0.1:1/"})
    reader = Reader(admin, "hr.user")

    for bad in ({"limit": 0}, {"limit": 5001}, {"aggregate": "hr"}, {"fullSync": "perhaps"}):
        assert refused_fields(reader.request(**bad)) == list(bad)
    for name in ("nobody.user", "crm.user"):
        assert error_of(reader.request(aggregate=name)) == (404, "not_found")


def test_an_aggregate_can_be_followed_before_its_first_record(admin, hr):
    reader = Reader(admin, "hr.user")
    assert reader.page()["freshness"]["level"] == "never"
    hr.put("user", "a")

    assert reader.catch_up() == [("upsert", "a")]


def test_a_reset_voids_the_cursors_of_that_type_or_of_the_whole_connector(admin, hr):
    hr.put("user", "a")
    hr.put("group", "g")
    users, groups = Reader(admin, "hr.user"), Reader(admin, "hr.group")
    users.catch_up()
    groups.catch_up()

    assert admin.post("/api/connectors/hr/feed/reset?type=user").json == {"aggregates": ["hr.user"]}
    assert error_of(users.request()) == STALE
    assert groups.catch_up() == []
    assert admin.post("/api/connectors/hr/feed/reset?type=role").status_code == 404
    assert admin.post("/api/connectors/hr/feed/reset").status_code == 200
    assert error_of(groups.request()) == STALE
    assert Reader(admin, "hr.user").catch_up() == [("upsert", "a")]
    assert len(listed(admin.get("/api/audit-log?event=feed_reset"), "event")) == 2


def test_a_cursor_outlives_a_new_slug_but_not_a_new_connector(app, workspace_id, admin, hr):
    hr.put("user", "a")
    reader = Reader(admin, "hr.user")
    reader.catch_up()
    admin.patch("/api/connectors/hr", json={"slug": "people"})
    assert reader.request(aggregate="people.user").json["data"]["changes"] == []

    admin.delete("/api/connectors/people")
    assert reader.request().status_code == 404
    again = Source(app, workspace_id, "hr")
    assert error_of(reader.request()) == STALE
    again.put("user", "x", "y", "z")
    assert error_of(reader.request()) == STALE


def test_the_tenant_must_be_the_tokens_own_and_not_suspended(app, workspace_id, admin, hr):
    paths = ("/sync/v1/pull?aggregate=hr.user&", "/sync/v1/aggregates?", "/sync/v1/events?")
    for path in paths:
        assert admin.get(f"{path}tenantId={workspace_id}").status_code == 200
        for other in (uuid4(), "default"):
            assert admin.get(f"{path}tenantId={other}").status_code == 404

    with app.app_context():
        set_suspended("default", True)
    assert {error_of(admin.get(path)) for path in paths} == {(403, "tenant_suspended")}


def test_another_workspace_sees_nothing_even_of_a_shared_collection(app, admin, hr):
    hr.put("user", "a")
    other = api_client(app, create_workspace(app, "other"))
    share = {"workspace": "other", "resourceTypes": ["user"]}
    assert admin.post("/api/connectors/hr/shares", json=share).status_code == 201

    assert listed(other.get("/sync/v1/aggregates"), "name") == []
    for name in ("hr.user", f"{hr.id}.user"):
        assert Reader(other, name).request().status_code == 404
    assert other.post(f"/api/connectors/{hr.id}/feed/reset").status_code == 404


def test_a_feed_token_follows_only_what_it_lists_and_never_writes(app, workspace_id, admin, hr):
    hr.put("user", "a")
    hr.put("group", "g")
    grants = [{"name": name} for name in ("hr.user", "hr.badge", "absent.user")]
    device = api_client(app, workspace_id, "feed", aggregates=grants)

    offered = device.get("/sync/v1/aggregates").json
    assert [aggregate["name"] for aggregate in offered["data"]] == ["hr.badge", "hr.user"]
    assert offered["data"][1] == {
        "name": "hr.user",
        "direction": "server_to_client",
        "conflictPolicy": "server_wins",
        "partitionKey": "tenantId",
        "pullEndpoint": "/sync/v1/pull?aggregate=hr.user",
        "schemaVersion": 1,
        "ownerAttribute": None,
        "exceptStatus": None,
        "seq": 1,
    }
    assert listed(admin.get("/sync/v1/aggregates"), "name") == ["hr.group", "hr.user"]
    assert error_of(Reader(device, "hr.group").request()) == (403, "forbidden")
    assert device.post("/api/connectors/hr/feed/reset").status_code == 403
    for client in (device, admin):
        assert error_of(client.post("/sync/v1/push", data="{")) == (403, "READ_ONLY_AGGREGATE")
