"""A pushed item or a webhook's record that cannot be read."""

import hmac

from tests.support.api_client import refused_fields
from tests.support.damage import DAMAGE, NOT_UTF_8, SPOT, spoilt
from tests.support.faulty_upstream import user
from tests.support.sources import products

EVENT = {"action": "updated", "resourceType": "user", "resourceId": "u-1"}


def push(shop, body, route="delta"):
    return shop.client.post(f"{shop.project}/sync/{route}", data=body)


def send(shop, body):
    signature = hmac.new(shop.secret.encode(), body, "sha256").hexdigest()
    return shop.post_webhook(body, {"X-Webhook-Signature": signature})


def failed(job):
    return [(error["index"], error["externalId"]) for error in job["errors"]]


def test_a_damaged_item_fails_alone(shop):
    records = [user(1), user(2, note=SPOT), user(3) | {"externalId": SPOT}]
    for damage, reason in DAMAGE.values():
        body = spoilt({"resourceType": "user", "resources": records}, damage)

        job = shop.finish(push(shop, body))

        assert (job["succeeded"], failed(job)) == (1, [(1, "u-2"), (2, None)])
        assert reason in job["errors"][0]["message"]
    assert shop.live() == {"u-1"}


def test_a_damaged_product_of_a_snapshot_keeps_its_stored_version(shop):
    shop.finish(shop.full(products(1, 2, 3)))
    items = [*products(1), *products(2, title=SPOT), *products(3, **{SPOT: 1})]
    snapshot = {"products": items, "snapshotId": "s", "final": True, "totalItems": 3}

    job = shop.finish(push(shop, spoilt(snapshot, NOT_UTF_8), "full"))

    assert failed(job) == [(1, "p-2"), (2, "p-3")]
    assert shop.live() == {"p-1", "p-2", "p-3"}
    assert shop.resources()["p-2"]["displayName"] == "Product 2"


def test_a_damaged_id_deletes_nothing_and_spares_no_other(shop):
    shop.finish(shop.full([*products(1), {"id": "caf\ufffd"}]))
    body = spoilt({"externalIds": [SPOT, "p-1"]}, NOT_UTF_8)

    job = shop.finish(shop.client.delete("/api/connector/documents", data=body))

    assert (failed(job), shop.live()) == ([(0, None)], {"caf\ufffd"})


def test_a_damaged_envelope_is_refused(shop):
    batch = {"products": products(1)}
    named = push(shop, spoilt(batch | {"snapshotId": SPOT}, NOT_UTF_8), "full")
    assert refused_fields(named) == ["snapshotId"]
    assert push(shop, spoilt(batch | {SPOT: True}, NOT_UTF_8), "full").status_code == 400
    assert push(shop, spoilt({"products": [SPOT, {}]}, NOT_UTF_8)[:-1]).status_code == 400


def test_a_webhook_with_a_damaged_record_is_refused_as_unstorable(shop):
    for damage, reason in DAMAGE.values():
        answer = send(shop, spoilt(EVENT | {"data": {"attributes": {"note": SPOT}}}, damage))
        assert refused_fields(answer) == ["data"]
        assert reason in answer.text
    for change, field in [
        ({"data": {SPOT: {}}}, "data"),
        ({"data": {"email": SPOT}}, "data"),
        ({"resourceId": SPOT}, "resourceId"),
        ({"occurredAt": SPOT}, "occurredAt"),
    ]:
        assert refused_fields(send(shop, spoilt(EVENT | change, NOT_UTF_8))) == [field]
    assert shop.live() == set()
