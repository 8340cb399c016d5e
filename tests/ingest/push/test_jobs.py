from concurrent.futures import ThreadPoolExecutor

from tests.support.api_client import listed
from tests.support.faulty_upstream import user
from tests.support.sources import Shop, products, run_sql


def test_a_job_is_queued_until_a_worker_applies_it(shop):
    accepted = shop.full(products(1, 2, price=5))
    assert (accepted.json["total"], accepted.json["queued"]) == (2, 2)
    assert (shop.job(accepted)["status"], shop.live()) == ("queued", set())

    job = shop.finish(accepted)

    assert (job["status"], job["succeeded"], job["stats"]["added"]) == ("success", 2, 2)
    resource = shop.resources()["p-1"]
    assert (resource["displayName"], resource["attributes"]) == ("Product 1", {"price": 5})
    assert run_sql(shop.app, "SELECT count(*) FROM push_outbox") == [(0,)]
    history = shop.admin.get(f"/api/resources/{resource['id']}/history")
    assert listed(history, "sourceId") == [job["id"]]


def test_a_product_gives_up_only_the_fields_that_name_it(shop):
    shop.finish(
        shop.full(
            [
                {"externalId": "a", "id": 7, "title": "T", "name": "N"},
                {"external_id": 12, "title": {"en": "Mug"}, "name": "Mug", "email": "x@y.z"},
                {"externalId": None, "id": "c", "big": 10**30, "text": "a\x00\ud800"},
            ]
        )
    )
    assert {id_: (r["displayName"], r["attributes"]) for id_, r in shop.resources().items()} == {
        "a": ("T", {"id": 7, "name": "N"}),
        "12": ("Mug", {"title": {"en": "Mug"}, "email": "x@y.z"}),
        "c": ("c", {"externalId": None, "big": 10**30, "text": "a\ufffd\ufffd"}),
    }


def test_a_bad_item_fails_alone_and_only_bad_ones_fail_the_job(shop):
    records = [user(1), None, {"externalId": "u-2", "attributes": []}, user(1, again=True)]
    body = {"resourceType": "user", "resources": records}
    job = shop.finish(shop.client.post(f"{shop.project}/sync/delta", json=body))
    assert (job["status"], job["succeeded"], job["failed"]) == ("success", 2, 2)
    assert [(e["index"], e["externalId"], e["message"]) for e in job["errors"]] == [
        (1, None, "the record is not an object"),
        (2, "u-2", "attributes must be an object"),
    ]
    assert shop.resources()["u-1"]["attributes"] == {"again": True}

    hopeless = shop.finish(shop.delta([{"title": "No id"}, 7]))
    assert (hopeless["status"], hopeless["failed"]) == ("error", 2)


def test_the_status_tells_of_a_failed_job_until_something_is_stored(shop):
    shop.finish(shop.full(products(1, 2)))
    assert shop.status("product")["lastSyncStats"]["added"] == 2

    shop.finish(shop.delta([{"title": "No id"}]))
    shop.heartbeat()
    failed = shop.status("product")
    assert (failed["lastSyncStatus"], failed["lastSyncError"]) == ("error", "Every item failed.")

    shop.finish(shop.delta(products(3)))
    mended = shop.status("product")
    assert (mended["lastSyncStatus"], mended["lastSyncError"]) == ("success", None)


def test_jobs_apply_in_order_even_if_a_clock_runs_ahead(shop):
    shop.delta(products(1, 2, 3, version=1))
    run_sql(shop.app, "UPDATE push_job SET accepted_at = accepted_at + '1 hour'")
    run_sql(shop.app, "UPDATE push_source SET last_accepted_at = last_accepted_at + '1 hour'")
    shop.delete("p-1", "p-2")
    shop.delta(products(2, 3, version=2))
    shop.drain()
    assert {id_: r["attributes"]["version"] for id_, r in shop.resources().items()} == {
        "p-2": 2,
        "p-3": 2,
    }


def test_both_deletes_take_any_id_and_drop_the_cached_lookup(shop):
    ids = ["a/b//c", "100%", "Ab", "ab"]
    shop.finish(shop.full([{"id": id_} for id_ in ids]))
    lookup = f"{shop.path}/resources/product/Ab"
    assert [shop.admin.get(lookup).headers["X-Cache"] for _ in range(2)] == ["miss", "hit"]

    shop.client.delete(f"{shop.project}/products/a%2Fb%2F%2Fc")
    job = shop.finish(shop.delete("100%", "Ab", "Ab", "unknown", {}))

    assert (job["succeeded"], job["failed"], job["stats"]["removed"]) == (4, 1, 2)
    assert (set(shop.resources()), shop.admin.get(lookup).status_code) == ({"ab"}, 404)


def test_an_idempotency_key_gives_one_job_however_the_requests_race(shop, admin):
    key = {"Idempotency-Key": "k-1"}
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: shop.delta(products(1), headers=key), range(4)))
    (job_id,) = {answer.json["jobId"] for answer in answers}

    assert shop.delta(products(2), headers=key).status_code == 409
    assert Shop(admin, "other").delta(products(2), headers=key).json["jobId"] != job_id


def test_a_delta_obeys_the_filter_rules(shop):
    def push(*records):
        body = {"resourceType": "user", "resources": records}
        return shop.finish(shop.client.post(f"{shop.project}/sync/delta", json=body))

    shop.configure("user", filterRules={"emailDomains": ["example.com"], "maxRecords": 2})
    assert push(user(1), user(2), user(3))["stats"]["filtered"] == 1
    push(user(1) | {"email": "moved@example.org"})
    assert (shop.live(), shop.stale()) == ({"u-2"}, {"u-1"})


def test_a_heartbeat_is_a_success_unless_the_latest_job_failed(shop):
    def last_success():
        return shop.status("product")["freshness"]["lastSuccessAt"]

    shop.configure("product")
    assert last_success() is None
    shop.finish(shop.delta(products(1)))
    after_job = last_success()
    assert shop.heartbeat().json["status"] == "ok"
    after_heartbeat = last_success()
    assert after_job is not None
    assert after_heartbeat > after_job

    shop.finish(shop.delta([{"title": "No id"}]))
    shop.heartbeat()
    assert last_success() == after_heartbeat
