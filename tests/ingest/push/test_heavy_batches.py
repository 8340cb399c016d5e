"""Batches that are too heavy to be parsed whole."""

import json
import tracemalloc
import zlib

import pytest

from tests.support.api_client import refused_fields
from tests.support.damage import DAMAGE, NOT_UTF_8, SPOT, spoilt
from tests.support.faulty_upstream import user
from tests.support.sources import products, run_sql

MEGABYTE = 2**20
# It makes a body heavy, at little cost.
PADDING = b" " * (4 * MEGABYTE)


def lists(count):
    return b"[%b[]]" % (b"[]," * (count - 1))


def push(shop, body, route="full"):
    return shop.client.post(f"{shop.project}/sync/{route}", data=body)


def failed(job):
    return [(error["index"], error["externalId"]) for error in job["errors"]]


def with_peak(work):
    """Also the most megabytes that Python held for it at once."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / MEGABYTE
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["as it came", "under rules"])
def either_shop(request, shop):
    if request.param == "under rules":
        for resource_type in ("user", "product", "group"):
            shop.configure(resource_type, attributeRules={"exclude": ["salary"]})
    return shop


def test_an_item_of_too_many_values_fails_alone_and_is_never_parsed(either_shop):
    shop = either_shop
    shop.finish(shop.full(products(1, 2, 3, 4)))
    items = [*products(1), {"junk": SPOT, "id": "p-2"}, {"x": "@", "junk": SPOT, "id": "p-3"}]
    snapshot = {"products": items, "snapshotId": "s", "final": True, "totalItems": 3}
    body = spoilt(snapshot, lists(600_000)).replace(b'"@"', b"NaN")

    job, peak = with_peak(lambda: shop.finish(push(shop, body)))

    assert failed(job) == [(1, "p-2"), (2, "p-3")]
    assert job["errors"][0]["message"] == "the record holds more than 1,000,000 values"
    assert (shop.live(), shop.stale()) == ({"p-1", "p-2", "p-3"}, {"p-4"})
    assert peak < 30


def test_an_item_of_too_many_bytes_is_never_parsed(shop):
    # Parsed, each of its characters takes four bytes.
    text = json.dumps("😀" + "x" * 17 * MEGABYTE).encode()
    body = spoilt({"resourceType": "user", "resources": [user(1, note=SPOT), user(2)]}, text)

    job, peak = with_peak(lambda: shop.finish(push(shop, body)))

    assert (failed(job), shop.live()) == ([(0, "u-1")], {"u-2"})
    assert job["errors"][0]["message"] == "the record is larger than 16 MB"
    assert peak < 70


def test_many_full_items_are_parsed_one_at_a_time(shop):
    records = [user(n, scores=SPOT) for n in range(10)]
    scores = b'[%b"ab"]' % (b'"ab",' * 26_000)
    shop.finish(shop.full(products(1)))
    body = spoilt({"resourceType": "user", "resources": records}, scores)

    job, peak = with_peak(lambda: shop.finish(push(shop, body)))

    assert job["succeeded"] == 10
    assert peak < 14


def test_a_heavy_snapshot_is_written_in_lots_but_counts_as_one_batch(either_shop):
    shop, bulk = either_shop, {"notes": "x" * 1500_000}
    groups = [
        {"externalId": f"g-{n}", "attributes": {"members": ["b", f"a{n}"], **bulk}, "dept": 1}
        for n in range(4)
    ]
    groups += [{"externalId": "g-0", "attributes": 1}, groups[1] | {"displayName": "Later"}]
    snapshot = {"resourceType": "group", "resources": groups, "snapshotId": "s"}

    job = shop.finish(push(shop, json.dumps(snapshot).encode()))

    assert failed(job) == [(4, "g-0")]
    assert (job["stats"]["added"], job["stats"]["duplicates"]) == (4, 1)
    assert [warning["code"] for warning in job["warnings"]] == ["unknown_fields"]
    assert shop.resources()["g-1"]["displayName"] == "Later"
    assert run_sql(shop.app, "SELECT count(*) FROM membership") == [(8,)]
    assert run_sql(shop.app, "SELECT count(*) FROM listing_page") == [(2,)]


def test_a_damaged_item_of_a_heavy_batch_fails_alone(shop):
    records = [user(n, note=f"@{n}") for n in range(len(DAMAGE))] + [user(99), "@0", None]
    body = json.dumps({"resourceType": "user", "resources": records}).encode()
    for n, (damage, _) in enumerate(DAMAGE.values()):
        body = body.replace(b'"@%d"' % n, damage if len(damage) < 10_000 else b"NaN")

    light, heavy = (shop.finish(push(shop, text)) for text in (body, body + PADDING))

    assert (heavy["errors"], heavy["succeeded"]) == (light["errors"], 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_heavy_batch_may_be_in_any_encoding_of_json(shop, encoding):
    text = json.dumps({"products": [{"id": "∀"}]}, ensure_ascii=False) + PADDING.decode()
    shop.finish(push(shop, text.encode(encoding)))
    assert shop.live() == {"∀"}


def test_what_is_wrong_with_a_heavy_body_as_a_whole_refuses_it_unparsed(shop):
    batch, many = {"products": products(1)}, lists(600_000)

    def refusals():
        assert refused_fields(push(shop, spoilt({"products": SPOT}, many))) == ["products"]
        assert refused_fields(push(shop, many)) == ["body"]
        assert refused_fields(push(shop, b'{"products":[1],"products":%b}' % many)) == ["products"]
        for body, status in [
            (spoilt(batch | {"junk": SPOT}, many), 413),
            (json.dumps(batch | dict.fromkeys(map(str, range(1001)))).encode() + PADDING, 413),
            (spoilt({"products": [SPOT]}, many)[:-3], 400),
            (spoilt({"products": [SPOT]}, b'{"id" 1}') + PADDING, 400),
            (spoilt(batch | {SPOT: 1}, NOT_UTF_8) + PADDING, 400),
            (json.dumps(batch).encode() + PADDING + b"]", 400),
        ]:
            assert push(shop, body).status_code == status

    assert with_peak(refusals)[1] < 35


def test_a_job_that_was_accepted_with_much_beside_its_items_is_applied(shop):
    accepted = shop.full(products(1))
    content = zlib.compress(json.dumps({"products": products(1), "junk": [0] * 260_000}).encode())
    run_sql(shop.app, "UPDATE push_outbox SET content = %(content)s", content=content)

    assert shop.finish(accepted)["succeeded"] == 1
