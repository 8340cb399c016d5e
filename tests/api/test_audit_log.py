"""What a connector's update leaves in the audit log, and the log's filters."""

import pytest

from tests.support.api_client import add_connector, api_client, listed, refused_fields, sync
from tests.support.sources import run_sql

HR = "/api/connectors/hr"
OLD, NEW = "https://old.example.com/scim", "https://new.example.com/scim"


@pytest.fixture
def api(app, workspace_id):
    return api_client(app, workspace_id, name="Deploy")


def recorded(api, **changes):
    answer = api.patch(HR, json=changes)
    assert answer.status_code == 200, answer.text
    return listed(api.get("/api/audit-log?event=connector_updated"), "meta")[0]


def test_only_what_differs_is_recorded_and_a_secret_without_its_values(app, api):
    settings = {"baseUrl": OLD, "bearerToken": "first-secret"}
    add_connector(api, "HR", "scim", settings)
    as_it_is = {"slug": "hr", "paused": False, "settings": settings | {"username": None}}

    assert recorded(api, name="HR", **as_it_is) == {"changed": [], "settings": []}
    assert recorded(api, name="People", **as_it_is) == {
        "changed": [{"field": "name", "old": "HR", "new": "People"}],
        "settings": [],
        "name": "People",
    }
    assert recorded(api, settings={"baseUrl": NEW, "bearerToken": "second-secret"}) == {
        "changed": [
            {"field": "settings.baseUrl", "old": OLD, "new": NEW},
            {"field": "settings.bearerToken"},
        ],
        "settings": ["baseUrl", "bearerToken"],
    }
    basic = {"bearerToken": None, "username": "ada", "password": "third-secret"}
    assert recorded(api, settings=basic) == {
        "changed": [
            {"field": "settings.username", "old": None, "new": "ada"},
            {"field": "settings.bearerToken"},
            {"field": "settings.password"},
        ],
        "settings": ["bearerToken", "password", "username"],
        "secretsAdded": ["settings.password"],
        "secretsRemoved": ["settings.bearerToken"],
    }

    run_sql(app, "UPDATE connector SET sealed_secrets = 'sealed under a lost key'")
    assert recorded(api, paused=True)["changed"] == [{"field": "paused", "old": False, "new": True}]
    mended = recorded(api, settings={"password": "fourth-secret"})
    assert mended == {"changed": [{"field": "settings.password"}], "settings": ["password"]}
    assert "-secret" not in api.get("/api/audit-log").text


def test_a_secret_in_an_open_setting_is_masked(api):
    def listing(path, **others):
        return {"resources": {"user": {"path": path, "paging": "none"}, **others}}

    credentials = {"baseUrl": OLD, "username": "ada", "password": "hunter-two"}
    add_connector(api, "HR", "rest", credentials | listing("/users?state=all&key=hunter"))

    assert recorded(api, settings=listing("/users?state=active&key=hunter"))["changed"] == [
        {
            "field": "settings.resources.user.path",
            "old": "/users?state=all&key=**********",
            "new": "/users?state=active&key=**********",
        }
    ]
    rotated = "/users?state=active&key=hunters"
    assert recorded(api, settings=listing(rotated))["changed"] == [
        {"field": "settings.resources.user.path"}
    ]
    recorded(api, settings=listing(rotated, group={"path": "/g?k=hunter3", "paging": "none"}))
    recorded(api, settings={"username": "ada:hunter-two"})
    assert "hunter" not in api.get("/api/audit-log").text


def test_entries_are_filtered_by_initiator_time_and_runs(app, workspace_id, api, upstream):
    add_connector(api, "HR", "command", upstream.command_settings())
    sync(api, "hr")
    reader = api_client(app, workspace_id, "connector:read")

    def events(client=api, **query):
        return listed(client.get("/api/audit-log", query_string=query), "event")

    [created_at] = listed(api.get("/api/audit-log?event=connector_created"), "createdAt")
    [started_at] = listed(api.get("/api/audit-log?event=sync_started"), "createdAt")
    own = ["sync_config_saved", "connector_created"]
    assert events(initiator="token:Deploy", runs="false") == own
    assert events(initiator="system") == ["token_created"] * 2
    assert events(since=created_at, until=started_at.removesuffix("Z")) == ["sync_triggered", *own]
    assert events(reader, until=started_at, initiator="token:Deploy") == ["sync_triggered"]
    assert events(reader, since=started_at)[-1] == "sync_started"
    assert events(reader, runs="false") == events(reader, initiator="system") == []
    mistaken = api.get("/api/audit-log?since=yesterday&until=0001-01-01T00:00%2B02:00&runs=few")
    assert refused_fields(mistaken) == ["runs", "since", "until"]
