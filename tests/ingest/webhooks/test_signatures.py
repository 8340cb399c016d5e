import hmac
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest

from app.ingest.webhooks.deliveries import MAX_WITHOUT_EFFECT
from tests.support.sources import Shop, run_sql

BODY = '{"action": "created", "resourceType": "user", "resourceId": "é", "data": {"email": "a@b"}}'


def hex_signature(secret, body=BODY):
    return hmac.digest(secret.encode(), body.encode(), "sha256").hex()


def logged(source):
    query = "SELECT outcome, status, message FROM webhook_delivery ORDER BY received_at"
    return run_sql(source.app, query)


def test_each_form_of_signature_is_accepted(shop):
    forms = [shop.signed(BODY)] + [
        {header: prefix + hex_signature(shop.secret)}
        for header in ("X-Webhook-Signature", "X-Hub-Signature-256")
        for prefix in ("", "sha256=")
    ]
    assert [shop.post_webhook(BODY, headers).status_code for headers in forms] == [200] * 5
    assert shop.live() == {"é"}


def test_a_wrong_signature_is_refused_and_logged_with_its_cause(shop, admin):
    other, good = Shop(admin, "other"), shop.signed(BODY)
    causes = [
        ({}, "not signed"),
        ({"Authorization": f"Bearer {shop.token}"}, "not signed"),
        ({"X-Webhook-Signature": hex_signature(other.secret)}, "does not match"),
        ({"X-Webhook-Signature": hex_signature(shop.secret, BODY + " ")}, "does not match"),
        ({"X-Hub-Signature-256": "sha256=é"}, "does not match"),
        (other.signed(BODY), "does not match"),
        (good | {"webhook-id": "another"}, "does not match"),
        (good | {"webhook-signature": "é"}, "does not match"),
        (good | {"webhook-id": ""}, "webhook-id is missing"),
        (good | {"webhook-timestamp": "soon"}, "number of seconds"),
        (shop.signed(BODY, at=datetime.now(UTC) - timedelta(minutes=6)), "5 minutes"),
    ]
    for headers, cause in causes:
        answer = shop.post_webhook(BODY, headers)
        assert (answer.status_code, cause in answer.text) == (401, True), headers
        assert logged(shop)[-1] == ("refused", 401, answer.json["error"]["message"])
    assert shop.resources() == {}
    assert shop.post_webhook(BODY, good).json["outcome"] == "applied"


@pytest.mark.parametrize(("overlap", "old_status"), [("1h", 202), ("0s", 401)])
def test_the_old_secret_works_for_the_overlap_only(shop, overlap, old_status):
    rotated = shop.admin.post(f"{shop.path}/webhook-secret/rotate", json={"overlap": overlap})
    assert shop.send({}).status_code == old_status
    assert shop.send({}, secret=rotated.json["webhookSecret"]).status_code == 202


def test_the_address_takes_the_uuid_alone(shop):
    for reference in ("shop", uuid4()):
        answer = shop.app.test_client().post(f"/api/webhooks/{reference}", data=BODY)
        assert answer.status_code == 404


def test_a_body_may_be_one_megabyte_and_no_more(shop):
    at_limit = "{}".ljust(1024 * 1024)
    assert shop.post_webhook(at_limit, shop.signed(at_limit)).status_code == 202
    assert shop.post_webhook(at_limit + " ", shop.signed(at_limit + " ")).status_code == 413
    assert logged(shop)[-1] == ("refused", 413, "The body is larger than 1 MB.")


def test_refusals_cannot_grow_the_log_or_push_real_deliveries_out(shop):
    shop.post_webhook(BODY, shop.signed(BODY))
    for _ in range(MAX_WITHOUT_EFFECT + 3):
        shop.post_webhook(BODY, {})
    assert [entry[0] for entry in logged(shop)] == ["applied"] + ["refused"] * MAX_WITHOUT_EFFECT
