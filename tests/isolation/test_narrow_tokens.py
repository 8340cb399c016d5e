"""Plants values where a token may not look, and walks the URL map to see that none comes out."""

import base64
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from uuid import UUID, uuid4

import pytest

from tests.support.api_client import api_client, listed, sync
from tests.support.faulty_upstream import group, user
from tests.support.mirrored import execute
from tests.support.url_map import all_routes

IN_A_FIELD, IN_A_COLLECTION = "zzfield", "zzother"
VARIANTS = [
    {},
    {"pageSize": "1", "aggregate": "hr.user"},
    {"aggregate": "hr.group"},
    {"format": "jsonl", "expand": "manager", "transitive": "true"},
    {"format": "xlsx"},
    {"fields": "displayName,email,attributes,profile,syncHash"},
    {"refresh": "true"},
]


def planted_user(number, version):
    secret = f"{IN_A_FIELD}{number}{version}"
    attributes = {"salary": secret, "status": secret, "department": "Sales", "managerId": "u-2"}
    names = {"displayName": f"{secret} Name", "email": f"{secret}@example.com"}
    return user(number, **attributes, name={"givenName": "Ann", "familyName": secret}) | names


@pytest.fixture
def planted(app, owner, upstream):
    """In records, their history, a hold, warnings, errors, settings, a preview and the cache."""
    admin, config = owner.admin, "/api/connectors/hr/sync-config"
    mapping = {"active": {"from": "status", "true": [f"{IN_A_FIELD}1b"], "false": ["left"]}}
    rules = {"groupIds": ["g-1", IN_A_COLLECTION]}
    for run_id in [*listed(admin.get("/api/connectors/hr/runs"), "id"), owner.values["preview_id"]]:
        admin.post(f"/api/runs/{run_id}/cancel")
    for version in "ab":
        upstream.put("user", *(planted_user(number, version) for number in (1, 2, 4)))
        sync(admin, "hr", profileMapping=mapping, massChanges="hold", removalGuard={"maxCount": 0})
    upstream.put("group", group(1, ["u-1", "u-2"]) | {"displayName": IN_A_COLLECTION})
    sync(admin, "hr", "group", filterRules=rules)
    upstream.put("user", planted_user(1, "b") | {"email": None})
    upstream.remove("user", "u-4")
    sync(admin, "hr")
    preview = admin.post(f"{config}/user/preview", json={"wait": False}).json["runId"]
    upstream.put("user", planted_user(5, "a"))
    assert execute(app, UUID(preview))
    upstream.reply({"success": False, "error": f"{IN_A_FIELD} {IN_A_COLLECTION}"}, page=1)
    sync(admin, "hr")
    upstream.fail(500, kind="get")
    return replace(owner, values=owner.values | {"run_id": preview})


def group_of(owner):
    found = owner.admin.get("/api/connectors/hr/resources/group/g-1").json
    runs = owner.admin.get("/api/connectors/hr/runs?type=group").json["data"]
    values = {"resource_id": found["id"], "run_id": runs[0]["id"]}
    return replace(
        owner, values=owner.values | values | {"resource_type": "group", "external_id": "g-1"}
    )


def all_that_is_in(answer):
    """Its headers and its body, with workbooks unpacked and cursors decoded."""
    body = answer.data if answer.is_sequence else b""
    if body.startswith(b"PK"):
        workbook = zipfile.ZipFile(BytesIO(body))
        body = b"".join(map(workbook.read, workbook.namelist()))
    for encoded in re.findall(rb"[\w-]{24,}", body):
        with suppress(ValueError):
            body += base64.urlsafe_b64decode(encoded + b"==")
    return f"{answer.headers}{body}".lower()


def routes_that_show(secret, client, *workspaces):
    app, found = client.application, set()
    for route in all_routes(app):
        if route.is_page or route.scope not in ("connector:read", "feed", "any"):
            continue
        model = app.view_functions[route.rule.endpoint].operation.query
        known = {field.alias for field in model.model_fields.values()} if model else set()
        queries = {tuple(pair for pair in query.items() if pair[0] in known) for query in VARIANTS}
        for workspace in {route.path(one): one for one in workspaces}.values():
            for query in sorted(queries):
                answer = route.call(client, workspace, **dict(query))
                assert answer.status_code != 500, (str(route), query)
                if secret in all_that_is_in(answer):
                    found.add(route.rule.rule.rpartition("/")[2])
    return found


def answers_from_the_cache(owner, client, record):
    path = f"/api/connectors/hr/resources/{record}"
    owner.admin.get(path)
    assert owner.admin.get(path).headers["X-Cache"] == "hit"
    return client.get(path)


def narrow(owner, scope="connector:read", **narrowing):
    return api_client(owner.admin.application, owner.values["project_id"], scope, **narrowing)


def test_no_route_shows_a_hidden_field(planted):
    workspaces = planted, group_of(planted)
    fields = ["profile.department", "profile.managerId", "attributes.name.givenName"]

    assert routes_that_show(IN_A_FIELD, narrow(planted), *workspaces) >= {
        *("resources", "<text:external_id>", "export", "lookup", "<resource_id>", "history"),
        *("members", "hold", "changes", "pull", "status", "sync-config", "runs", "<run_id>"),
        "audit-log",
    }
    assert routes_that_show(IN_A_FIELD, narrow(planted, fields=fields), *workspaces) == set()
    hit = answers_from_the_cache(planted, narrow(planted, fields=fields), "user/u-1")
    assert (hit.headers["X-Cache"], IN_A_FIELD in hit.text) == ("hit", False)
    follower = narrow(planted, "feed", aggregates=[{"name": "hr.user"}], fields=fields)
    assert routes_that_show(IN_A_FIELD, follower, planted) == set()


def test_no_route_shows_another_collection_or_that_it_exists(planted):
    groups, client = group_of(planted), narrow(planted, collections=["hr.user"])
    absent = {"resource_id": uuid4(), "run_id": uuid4(), "resource_type": "role"}
    nothing = replace(groups, values=groups.values | absent)

    assert {"groups", "resources", "pull"} < routes_that_show(
        IN_A_COLLECTION, narrow(planted), planted
    )
    assert routes_that_show(IN_A_COLLECTION, client, planted, groups) == set()
    for route in all_routes(client.application):
        if (
            route.scope == "connector:read"
            and not route.is_page
            and route.rule.arguments & {*absent}
        ):
            hidden, missing = route.call(client, groups), route.call(client, nothing)
            assert (hidden.status_code, hidden.json) == (404, missing.json), str(route)
    for path in (
        "/api/connectors/shop",
        "/api/connectors/idp/resources",
        "/api/connectors/idp/resources/user/u-1",
        "/api/connectors/hr/export?type=group",
        "/api/connectors/hr/runs?type=group",
        "/api/connectors/hr/membership?member=u-1&group=g-1",
        "/api/resources?memberOf=g-1",
        "/sync/v1/pull?aggregate=hr.group",
    ):
        assert (planted.admin.get(path).status_code, client.get(path).status_code) == (200, 404)

    users = planted.admin.get("/api/connectors/hr/resources?type=user&stale=false").json["total"]
    assert client.get("/api/resources").json["total"] == users
    assert listed(client.get("/api/connectors"), "slug") == ["hr"]
    assert listed(client.get("/sync/v1/aggregates"), "name") == ["hr.user"]
    assert listed(client.get("/api/connectors/hr/sync-config"), "resourceType") == ["user"]
    own_runs = set(listed(client.get("/api/connectors/hr/runs?pageSize=100"), "id"))
    audited = set(listed(client.get("/api/audit-log?pageSize=100"), "runId"))
    previews = {planted.values["run_id"], planted.values["preview_id"]}
    assert set() < audited <= own_runs | previews
    metrics = client.get("/metrics").text
    assert set(re.findall(r'(?:connector|type)="(\w+)"', metrics)) == {"hr", "user"}
    assert answers_from_the_cache(planted, client, "user/u-1").status_code == 200
    assert answers_from_the_cache(planted, client, "group/g-1").status_code == 404
