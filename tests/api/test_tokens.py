from datetime import timedelta

import pytest

from app.core.clock import iso, now
from app.core.database import maintenance_scope, sql
from tests.support.api_client import add_connector, client_with, created, listed, refused_fields
from tests.support.mirrored import wait_until

BADGES = {"name": "hr.badge", "ownerAttribute": "userId"}


def new_token(admin, *scopes, **fields):
    return admin.post("/api/tokens", json={"name": "new", "scopes": scopes, **fields})


@pytest.mark.parametrize(
    ("scope", "fields", "prefix"),
    [
        ("connector:update", {}, "ss_api_"),
        ("connector_write", {"connectorId": "shop"}, "ss_connector_"),
        ("feed", {"subject": "u-7", "aggregates": [BADGES]}, "ss_device_"),
    ],
)
def test_a_token_is_shown_once_stored_hashed_and_revoked_at_once(
    app, workspace_id, admin, scope, fields, prefix
):
    add_connector(admin, "shop", "push")
    token = created(new_token(admin, scope, **fields))
    client = client_with(app, token["token"])

    assert token["token"].startswith(prefix)
    assert client.get("/api/me").json == {
        "workspace": {"id": str(workspace_id), "slug": "default", "name": "Default"},
        "scopes": [scope],
    }
    with app.app_context(), maintenance_scope():
        stored = sql("SELECT string_agg(t::text, '') FROM api_token t").scalar()
    assert token["token"] not in stored + admin.get("/api/tokens").text

    assert admin.delete(f"/api/tokens/{token['id']}").status_code == 204
    assert client.get("/api/me").status_code == 401
    assert admin.delete(f"/api/tokens/{token['id']}").status_code == 404
    assert listed(admin.get("/api/tokens"), "name") == ["tests"]


def test_fields_must_fit_the_scope(admin, hr):
    def refused(*scopes, **fields):
        return refused_fields(new_token(admin, *scopes, **fields))

    assert refused() == refused("feed", "admin") == ["scopes"]
    assert refused("connector_write") == ["connectorId"]
    assert refused("connector_write", connectorId=hr["id"]) == ["connectorId"]
    assert refused("feed") == ["aggregates"]
    assert refused("feed", aggregates=[{"name": "hr"}]) == ["aggregates.0.name"]
    assert refused("feed", aggregates=[BADGES]) == ["subject"]
    assert refused("feed", subject="u", aggregates=[BADGES, {"name": "hr.badge"}]) == ["aggregates"]
    assert refused("admin", subject="u", aggregates=[BADGES]) == ["aggregates", "subject"]
    assert refused("admin", expiresAt="2001-01-01T00:00:00Z") == ["expiresAt"]
    assert refused("admin", expiresAt="9999-12-31T23:59:59-10:00") == ["expiresAt"]


def test_excepted_statuses_are_listed_plainly_and_need_no_subject(app, admin):
    add_connector(admin, "hr", "push")
    seats = {"name": "hr.seat", "exceptStatus": ["Invited", " pending ", "invited"]}
    token = created(new_token(admin, "feed", aggregates=[{"name": "hr.role"}, seats]))

    granted = [{"name": "hr.role"}, {"name": "hr.seat", "exceptStatus": ["invited", "pending"]}]
    assert token["aggregates"] == listed(admin.get("/api/tokens"), "aggregates")[0] == granted
    offered = client_with(app, token["token"]).get("/sync/v1/aggregates")
    assert listed(offered, "exceptStatus") == [None, ["invited", "pending"]]


def test_no_token_is_kept_from_a_status_that_denies_access(admin):
    def refused(statuses):
        grants = [{"name": "hr.seat", "exceptStatus": statuses}]
        return refused_fields(new_token(admin, "feed", aggregates=grants))

    for status in ("suspended", "closed", "Suspended", " closed ", "suspended.", " ", 7, "x" * 201):
        assert refused(["invited", status]) == ["aggregates.0.exceptStatus.1"]
    assert refused([]) == refused("invited") == ["aggregates.0.exceptStatus"]


def test_a_token_stops_working_when_it_expires(app, admin):
    expires_at = now() + timedelta(seconds=2)
    client = client_with(
        app, created(new_token(admin, "admin", expiresAt=iso(expires_at)))["token"]
    )

    wait_until(lambda: client.get("/api/me").status_code == 401)

    assert now() >= expires_at
    assert client.get("/api/me").json["error"]["message"] == "This token has expired."


@pytest.mark.parametrize(
    ("scope", "fields", "distinct_times"),
    [("connector:read", {}, 1), ("connector_write", {"connectorId": "shop"}, 3)],
)
def test_only_a_push_token_writes_down_every_use(app, admin, scope, fields, distinct_times):
    add_connector(admin, "shop", "push")
    client = client_with(app, created(new_token(admin, scope, **fields))["token"])
    times = set()
    for _ in range(3):
        client.get("/api/me")
        times.add(listed(admin.get("/api/tokens"), "lastUsedAt")[0])

    assert None not in times
    assert len(times) == distinct_times
