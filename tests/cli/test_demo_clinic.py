import pytest

from app.core.database import action, sql, workspace_scope
from tests.support.api_client import api_client
from tests.support.clinic import add_clinic
from tests.support.dashboard import logged_in


@pytest.fixture
def api(app, workspace_id):
    return api_client(app, workspace_id)


def slugs(api):
    return sorted(connector["slug"] for connector in api.get("/api/connectors").json["data"])


def resources(api, slug):
    return api.get(f"/api/connectors/{slug}/resources").json["total"]


def check(api, subject, action, resource, **attributes):
    question = {"connector": "clinic", "subject": subject, "resource": resource, "action": action}
    return api.post("/sync/v1/check", json=question | {"attributes": attributes}).json["allowed"]


def test_its_staff_may_do_different_things(app, api):
    add_clinic(app)

    assert check(api, "ada", "edit", "chart", ward="clinic.north")
    assert not check(api, "ada", "edit", "chart", ward="clinic.south")
    assert check(api, "ben", "sign", "prescription", doctor="ben")
    assert check(api, "dev", "edit", "rota", ward="clinic.south")
    assert not any(check(api, subject, "read", "chart") for subject in ("cleo", "eve", "finn"))


def test_a_second_start_changes_nothing_even_after_a_renaming(app, api):
    add_clinic(app)
    api.patch("/api/connectors/clinic", json={"name": "Mine now", "slug": "mine"})
    paths = ("/api/audit-log", "/api/connectors/mine/resources", "/api/connectors/mine/jobs")
    before = [api.get(path).json["data"] for path in paths]

    add_clinic(app)

    assert slugs(api) == ["mine"]
    assert [api.get(path).json["data"] for path in paths] == before


def test_it_leaves_alone_a_connector_with_its_name_and_slug(app, api):
    api.post("/api/connectors", json={"name": "Demo clinic", "slug": "clinic", "type": "push"})

    add_clinic(app)
    add_clinic(app)

    assert {slug: resources(api, slug) for slug in slugs(api)} == {"clinic": 0, "demo-clinic": 17}


def test_asking_for_the_demo_brings_a_deleted_clinic_back(app, api):
    add_clinic(app)
    api.delete("/api/connectors/clinic")
    assert slugs(api) == []

    add_clinic(app)

    assert resources(api, "clinic") == 17


def test_it_is_not_overdue_a_week_after_its_only_push(app, workspace_id, api):
    add_clinic(app)
    with app.app_context(), workspace_scope(workspace_id), action():
        sql("UPDATE collection SET last_success_at = last_success_at - interval '7 days'")

    names = [one["name"] for one in api.get("/sync/v1/aggregates").json["data"]]
    pulls = [api.get("/sync/v1/pull", query_string={"aggregate": name}).json for name in names]
    assert [pull["data"]["freshness"]["level"] for pull in pulls] == ["fresh"] * 5
    assert "overdue" not in logged_in(app).read("/")
