"""A connector's jobs and diagnostics, as each kind of token reads them."""

import pytest

from tests.support.api_client import api_client, create_workspace, created, listed, refused_fields
from tests.support.sources import Shop, Source, products


@pytest.fixture
def shop(admin):
    return Shop(admin)


@pytest.fixture
def viewer(app, workspace_id):
    return api_client(app, workspace_id, "connector:read")


def push_users(shop, *records):
    batch = {"resourceType": "user", "resources": records}
    return shop.client.post(f"{shop.project}/sync/delta", json=batch)


def test_a_source_lists_its_jobs_newest_first_by_page_status_and_type(admin, shop):
    Shop(admin, "neighbour").delta(products(9))
    good = shop.finish(shop.delta([*products(1), {"title": "No id"}]))
    bad = shop.finish(push_users(shop, {"displayName": "No id"}))
    waiting = shop.job(shop.delta(products(2)))

    def jobs(query=""):
        return shop.client.get(f"{shop.project}/sync/jobs?{query}")

    assert jobs().json == {"data": [waiting, bad, good], "page": 1, "pageSize": 20, "total": 3}
    assert jobs("pageSize=2&page=2").json == {"data": [good], "page": 2, "pageSize": 2, "total": 3}
    assert jobs("status=error").json["data"] == jobs("type=user").json["data"] == [bad]
    assert jobs("type=product&status=queued").json["data"] == [waiting]
    assert jobs("type=order").json["total"] == 0
    assert refused_fields(jobs("status=done&type=No good")) == ["status", "type"]


def test_a_list_gives_the_first_failed_items_and_the_job_itself_all(shop, viewer):
    job = shop.finish(shop.delta([{"title": "No id"}] * 25))

    [in_the_list] = viewer.get(f"{shop.path}/jobs").json["data"]

    assert in_the_list == job | {"errors": job["errors"][:10]}
    assert len(viewer.get(f"{shop.path}/jobs/{job['id']}").json["errors"]) == 25


def test_a_source_reads_back_its_latest_diagnostics(shop):
    path = f"{shop.project}/diagnostics"
    before = shop.client.get(path).json
    assert {name for name, value in before.items() if value is not None} == {"connectorId"}

    latest = {"moduleVersion": "2.0", "errors": ["<b>cron</b>"], "last_run": {"n": [2**70, None]}}
    shop.client.post("/api/connectors/handshake", json={"platform": "woo"})
    shop.client.post(path, json={"errors": ["older"], "gone": True})
    shop.client.post(path, json=latest)
    heard = shop.heartbeat().json["timestamp"]

    read = shop.client.get(path).json
    assert (read["diagnostics"], read["moduleVersion"], read["platform"]) == (latest, "2.0", "woo")
    assert read["lastHandshakeAt"] < read["diagnosticsAt"] < read["lastHeartbeatAt"] == heard


@pytest.mark.parametrize(("own", "readers"), [("sync/jobs", "jobs"), ("diagnostics",) * 2])
def test_who_may_read_them(app, admin, shop, viewer, hr, own, readers):
    shop.delta(products(1))
    shop.client.post(f"{shop.project}/diagnostics", json={"errors": ["cron is off"]})
    own, readers = f"{shop.project}/{own}", f"{shop.path}/{readers}"
    neighbour, partner = Shop(admin, "neighbour"), api_client(app, create_workspace(app, "partner"))
    share = {"workspace": "partner", "resourceTypes": ["product"]}
    created(admin.post(f"{shop.path}/shares", json=share))
    as_partner = own.replace(shop.project, Shop(partner).project)

    expected = shop.client.get(own).json
    assert admin.get(f"{own}?connectorId=shop").json == viewer.get(readers).json == expected
    assert refused_fields(admin.get(own)) == ["connectorId"]
    assert refused_fields(admin.get(f"{own}?connectorId=hr")) == ["connectorId"]
    assert shop.id not in neighbour.client.get(own).text
    assert neighbour.client.get(readers).status_code == 403
    assert partner.get(f"{shop.path}/resources").status_code == 200
    hidden = [
        neighbour.client.get(f"{own}?connectorId={shop.id}"),
        shop.client.get(as_partner),
        partner.get(f"{own}?connectorId={shop.id}"),
        partner.get(f"{as_partner}?connectorId={shop.id}"),
        partner.get(readers),
    ]
    assert [answer.status_code for answer in hidden] == [404] * 5


def test_a_narrow_token_gets_only_its_collections_jobs_and_no_texts(app, workspace_id, shop):
    product_job = shop.finish(shop.delta([*products(1), {"title": "No id"}]))
    user_job = shop.finish(push_users(shop, {"externalId": "u-1"}))
    shop.client.post("/api/connectors/handshake", json={"platform": "zz"})
    shop.client.post(f"{shop.project}/diagnostics", json={"moduleVersion": "zz", "zz": "zz"})
    of_products, of_names = (
        api_client(app, workspace_id, "connector:read", **narrowing)
        for narrowing in ({"collections": ["shop.product"]}, {"fields": ["displayName"]})
    )

    answer = of_products.get(f"{shop.path}/jobs")
    assert (listed(answer, "id"), answer.json["total"]) == ([product_job["id"]], 1)
    for hidden in ("jobs?type=user", "jobs?type=order", f"jobs/{user_job['id']}"):
        assert of_products.get(f"{shop.path}/{hidden}").status_code == 404
    for narrow in (of_products, of_names):
        [[failed]] = listed(narrow.get(f"{shop.path}/jobs?type=product"), "errors")
        assert failed["message"].startswith("Not shown to a narrow token")
        diagnostics = narrow.get(f"{shop.path}/diagnostics")
        assert diagnostics.json["diagnostics"] == {}
        assert "zz" not in diagnostics.text


def test_uploads_are_listed_but_a_narrow_token_gets_no_dry_run_of_another_type(
    app, workspace_id, admin, viewer
):
    sheet = Source(admin, "sheet", "csv")
    stored = sheet.finish(sheet.upload(b"id\nu-1\n"))["id"]
    tried = admin.post(f"{sheet.path}/upload/group?dryRun=true", data=b"id\ng-1\n").json["jobId"]
    narrow = api_client(app, workspace_id, "connector:read", collections=["sheet.user"])

    assert listed(viewer.get(f"{sheet.path}/jobs"), "id") == [tried, stored]
    assert listed(narrow.get(f"{sheet.path}/jobs"), "id") == [stored]
    for path in (f"{sheet.path}/jobs/{tried}", f"{sheet.project}/sync/jobs/{tried}"):
        assert (viewer.get(path).status_code, narrow.get(path).status_code) == (200, 404)
