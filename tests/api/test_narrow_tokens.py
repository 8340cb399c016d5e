"""What a narrow token can ask. `tests/isolation` looks for what it must not see."""

import pytest

from app.accounts.tokens import hash_token
from tests.support.api_client import (
    api_client,
    create_token,
    create_workspace,
    created,
    listed,
    refused_fields,
)
from tests.support.company import Company, person, team
from tests.support.sources import run_sql

ALWAYS = {"id", "externalId", "resourceType", "staleSince"}


@pytest.fixture
def hr(admin):
    return Company(admin).fill()


@pytest.fixture
def seeing(app, workspace_id):
    return lambda *fields: api_client(app, workspace_id, "connector:read", fields=list(fields))


def test_a_picker_searches_only_what_it_sees(hr, seeing):
    names, addresses = seeing("displayName", "profile.department"), seeing("displayName", "email")

    [ann] = hr.ask(client=names, q="lee ann", pageSize=1).json["data"]
    assert ann.keys() == ALWAYS | {"displayName", "profile"}
    assert ann["profile"] == {"department": "Sales"}
    for hidden in ("alee@", "e-0042", "ann.lee@example.org"):
        assert (hr.ids(q=hidden), hr.ids(names, q=hidden)) == (["ann"], [])
    assert hr.ids(seeing("profile.emails"), q="alee@") == ["ann"]
    assert hr.ids(names, q="annl") == ["left"]
    assert hr.ids(addresses, q="alee@") == hr.ids(addresses, email="alee@example.com") == ["ann"]
    assert hr.ids(addresses, q=".org") == hr.ids(addresses, email="ann.lee@example.org") == []
    assert hr.ask(client=names, fields="email", q="jose").json["data"][0].keys() == {"id"}


def test_asking_by_a_hidden_field_is_refused_whatever_the_value(hr, seeing):
    client = seeing("profile.department", "attributes.name.givenName")
    members = f"/api/resources/{hr.resources()['g-admins']['id']}/members"
    refused = [
        hr.ask(route, client, **{name: value})
        for route in ("resources", "export")
        for name, value in [
            *(("q", "ann"), ("search", "ann"), ("email", "a@b"), ("active", "true")),
            *(("sort", "displayName"), ("sort", "-updatedAt"), ("expand", "manager")),
            ("filter", "profile.department pr or not (attributes.SALARY gt 1)"),
            ("filter", "attributes.name pr"),
            ("filter", "attributes.name[givenName pr and familyName pr]"),
            ("filter", "profile.unheardOf pr"),
        ]
    ]
    refused += [
        client.get(f"{members}?active=true"),
        client.post(f"{hr.path}/lookup", json={"resourceType": "user", "emails": ["a@b"]}),
        hr.ask("membership", client, member="alee@example.com", group="g-it"),
        hr.ask("membership", client, member="left", group="g-it", includeInactive="true"),
    ]

    assert {(a.status_code, a.json["error"]["code"]) for a in refused} == {(403, "field_forbidden")}
    assert hr.ids(client, filter="attributes.name[givenName pr] or staleSince pr") == []
    # Not by name, which the order would give away.
    assert hr.ids(client, filter="profile.department pr") == ["ann", "joann", "jose", "left"]
    assert listed(client.get(f"{members}?transitive=true"))[-2:] == ["jose", "left"]
    assert hr.ask("membership", client, member="ann", group="admins").status_code == 404
    denied = hr.ask("membership", client, member="left", group="g-it").json
    assert (denied["isMember"], "active" in denied) == (False, False)
    assert hr.ask("export", client).text.startswith(
        "externalId,resourceType,staleSince,id,attributes,profile.department\r\n"
    )


def test_history_keeps_only_the_changes_of_visible_fields(hr, seeing):
    for given, family in (("Jo", "A"), ("Jo", "B"), ("Joe", "C")):
        hr.store("user", person("jo", family, name={"givenName": given, "familyName": family}))

    path = f"/api/resources/{hr.resources()['jo']['id']}/history"
    changes = listed(seeing("attributes.name.givenName").get(path), "changes")

    renamed = {"field": "attributes.name", "old": {"givenName": "Jo"}, "new": {"givenName": "Joe"}}
    assert changes == [[renamed], [], []]


def test_the_feed_keeps_what_denies_and_a_cursor_is_tied_to_the_fields(hr, seeing, admin):
    permission = {"resource": "chart", "action": "read", "condition": {"op": "never"}}
    hr.store("role", {"externalId": "r", "attributes": {"permissions": [permission]}})
    hr.store("membership", {"externalId": "m", "attributes": {"status": "suspended"}})
    client = seeing("attributes.permissions.resource", "attributes.permissions.action")

    def pull(resource_type, client=client, **query):
        return client.get(
            "/sync/v1/pull", query_string={"aggregate": f"hr.{resource_type}", **query}
        )

    def first(resource_type):
        return pull(resource_type).json["data"]["changes"][0]["entity"]

    assert first("user").keys() == ALWAYS | {"attributes", "updatedAt", "etag"}
    assert first("user")["etag"].endswith("-0")
    assert first("role")["attributes"] == {"permissions": []}
    assert first("group")["attributes"] == {"members": []}
    assert first("membership")["attributes"] == {"status": "suspended"}
    cursor, whole = (pull("user", c).json["data"]["nextCursor"] for c in (client, admin))
    assert pull("user", cursor=cursor).status_code == 200
    assert pull("user", admin, cursor=cursor).status_code == 410
    assert pull("user", cursor=whole).status_code == 410
    listing = hr.ask(pageSize=1).json["nextCursor"]
    assert hr.ask(client=seeing("displayName"), cursor=listing).status_code == 410


def test_collections_go_by_name_and_a_shared_one_by_its_connectors_id(app, workspace_id, hr):
    other = api_client(app, create_workspace(app, "other"))
    theirs = Company(other).fill()
    share = {"workspace": "default", "resourceTypes": ["user", "group"]}
    created(other.post(f"{theirs.path}/shares", json=share))
    names = [f"{hr.id}.device", f"{theirs.id}.group"]
    client = api_client(app, workspace_id, "connector:read", collections=names)
    hr.store("device", {"externalId": "laptop"})

    assert client.get("/api/me").json["collections"] == ["hr.device", names[1]]
    assert sorted(listed(client.get("/api/resources"), "resourceType")) == [
        "device",
        *["group"] * 4,
    ]

    hr.admin.patch(hr.path, json={"slug": "people"})
    assert set(listed(client.get("/api/resources"), "connectorId")) == {theirs.id}


def test_a_large_group_shows_no_users_to_a_token_without_them(app, workspace_id, hr):
    hr.store("group", team("all", "All", "ann", "g-it", *map(str, range(600))))
    path = f"/api/resources/{hr.resources()['all']['id']}/members"

    answer = api_client(app, workspace_id, "connector:read", collections=["hr.group"]).get(path)

    assert (listed(answer), answer.json["total"]) == (["g-it"], 1)
    assert listed(hr.admin.get(path)) == ["ann", "g-it"]


def test_narrowing_is_checked_when_a_token_is_made(hr, admin):
    def make(scope="connector:read", **fields):
        return admin.post("/api/tokens", json={"name": "picker", "scopes": [scope], **fields})

    assert refused_fields(make("admin", collections=["hr.user"], fields=["email"])) == [
        "collections",
        "fields",
    ]
    assert refused_fields(make(collections=[], fields=[])) == ["collections", "fields"]
    assert refused_fields(make(collections=["hr.user", "hrr.user"])) == ["collections.1"]
    assert "Did you mean hr.user?" in make(collections=["hr.users"]).json["error"]["message"]
    assert refused_fields(make(fields=["email", "department"])) == ["fields.1"]
    token = created(make(fields=["DISPLAYNAME", 'attributes."Cost Center"']))
    assert token["fields"] == ["displayName", 'attributes."Cost Center"']
    [entry, *_] = admin.get("/api/audit-log?event=token_created").json["data"]
    assert entry["meta"]["fields"] == token["fields"]


def test_an_older_release_does_not_know_a_narrow_token(app, workspace_id):
    def is_found(scope="connector:read", **narrowing):
        secret = create_token(app, workspace_id, scope, **narrowing)
        return run_sql(
            app, "SELECT 1 FROM syncstead_find_bearer(%(h)s, NULL)", h=hash_token(secret)
        )

    assert is_found()
    assert not is_found(fields=["email"])
    assert is_found("feed", aggregates=[{"name": "hr.seat"}])
    assert not is_found("feed", aggregates=[{"name": "hr.seat", "exceptStatus": ["invited"]}])
