import json

import pytest

from tests.support.api_client import api_client, create_workspace, refused_fields
from tests.support.sources import Shop, products


@pytest.fixture
def shop(admin):
    return Shop(admin)


def test_the_handshake_tells_a_source_where_it_pushes(shop):
    hello = {"moduleVersion": "1.2", "platform": "prestashop", "more": True}
    welcome = shop.client.post("/api/connectors/handshake", json=hello).json
    assert (welcome["connectorId"], welcome["indexSlug"]) == (shop.id, "shop")
    assert (shop.project, welcome["syncModes"]) == (
        f"/api/projects/{welcome['projectId']}",
        ["full", "delta"],
    )
    tokens = {token["name"]: token for token in shop.admin.get("/api/tokens").json["data"]}
    assert tokens["shop"]["lastUsedAt"] is not None


def test_each_item_limit_holds_at_its_edge(shop):
    for send, limit, field in [
        (lambda count: shop.full(products(*range(count))), 1000, "products"),
        (lambda count: shop.delta(products(*range(count))), 100, "products"),
        (lambda count: shop.delete(*range(count)), 500, "externalIds"),
    ]:
        assert [send(count).json["total"] for count in (1, limit)] == [1, limit]
        assert [refused_fields(send(count)) for count in (0, limit + 1)] == [[field]] * 2


def test_a_bad_envelope_is_refused_by_field(shop):
    one, path = products(1), f"{shop.project}/sync/full"
    for body, field in [
        ([], "body"),
        ({}, "resources"),
        ({"resources": one}, "resourceType"),
        ({"resources": one, "resourceType": "No good"}, "resourceType"),
        ({"resources": {}, "resourceType": "user"}, "resources"),
        ({"products": one, "resources": one}, "products"),
        ({"products": one, "resourceType": "user"}, "resourceType"),
        ({"products": one, "snapshotId": "a\x00"}, "snapshotId"),
        ({"products": one, "final": "yes"}, "final"),
        ({"products": one, "totalItems": -1}, "totalItems"),
    ]:
        assert refused_fields(shop.client.post(path, json=body)) == [field]
    assert shop.client.post(path, data="{").status_code == 400
    too_long = {"Idempotency-Key": "k" * 256}
    assert refused_fields(shop.delta(one, headers=too_long)) == ["Idempotency-Key"]


def test_diagnostics_take_any_object_of_up_to_four_kilobytes(shop):
    path = f"{shop.project}/diagnostics"
    at_limit = json.dumps({"errors": ["a\x00"], "anything": 1}).ljust(4096)
    assert shop.client.post(path, data=at_limit).json == {"received": True}
    assert shop.client.post(path, data=at_limit + " ").status_code == 413
    assert refused_fields(shop.client.post(path, json=[])) == ["body"]


def test_a_token_reaches_neither_another_connector_nor_another_project(app, admin, shop):
    neighbour = Shop(admin, "neighbour")
    stranger = Shop(api_client(app, create_workspace(app, "other")))
    batch = {"products": products(1)}
    for other in (neighbour, stranger):
        job_id = other.delta(products(1)).json["jobId"]
        answers = [
            shop.client.post(f"{other.path}/heartbeat"),
            shop.client.post(f"{shop.project}/sync/full?connectorId={other.id}", json=batch),
            shop.client.get(f"{other.project}/sync/jobs/{job_id}"),
            shop.client.get(f"{shop.project}/sync/jobs/{job_id}"),
            shop.client.post(f"{stranger.project}/sync/delta", json=batch),
            shop.client.post(f"{stranger.project}/diagnostics", json={}),
            shop.client.delete(f"{stranger.project}/products/p-1"),
        ]
        assert [answer.status_code for answer in answers] == [404] * 7
    assert shop.client.get(f"{shop.path}/resources").status_code == 403


def test_an_admin_token_names_a_push_connector_and_an_operators_may_not_push(
    app, workspace_id, admin, shop, hr
):
    path, batch = f"{shop.project}/sync/delta", {"products": products(1)}
    assert refused_fields(admin.post(path, json=batch)) == ["connectorId"]
    assert refused_fields(admin.post(f"{path}?connectorId=hr", json=batch)) == ["connectorId"]
    job = shop.finish(admin.post(f"{path}?connectorId=shop", json=batch))
    assert shop.live() == {"p-1"}

    operator = api_client(app, workspace_id, "connector:update")
    assert operator.post(f"{path}?connectorId=shop", json=batch).status_code == 403
    assert operator.get(f"{shop.project}/sync/jobs/{job['id']}").status_code == 403
