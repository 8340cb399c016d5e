import pytest

from tests.support.faulty_upstream import user
from tests.support.sources import products, run_sql


@pytest.fixture
def stocked(shop):
    shop.finish(shop.full(products(1, 2, 3, 4, 5)))
    return shop


def push_users(shop, records, **fields):
    body = {"resourceType": "user", "resources": records, **fields}
    return shop.client.post(f"{shop.project}/sync/full", json=body)


def test_a_closed_snapshot_marks_stale_what_it_lacks_and_leaves_nothing_behind(stocked):
    stocked.finish(stocked.full(products(1, 2), snapshotId="s"))
    assert stocked.stale() == set()

    job = stocked.finish(stocked.close(products(3, 4), total=4))

    assert (job["status"], job["stats"]["staled"], job["warning"]) == ("success", 1, None)
    assert stocked.stale() == {"p-5"}
    for table in ("push_snapshot", "listing_page"):
        assert run_sql(stocked.app, f"SELECT count(*) FROM {table}") == [(0,)]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"snapshotId": "s", "totalItems": 4}, "totalItems is 4, but 2 arrived"),
        ({"snapshotId": "s", "totalItems": 1}, "totalItems is 1, but 2 arrived"),
        ({"snapshotId": "s"}, "no totalItems"),
        ({"totalItems": 2}, "no snapshotId"),
    ],
)
def test_a_snapshot_that_does_not_add_up_marks_nothing_and_says_why(stocked, fields, cause):
    job = stocked.finish(stocked.full(products(1, 6), final=True, **fields))
    assert cause in job["warning"]
    assert (job["status"], stocked.count(stale="false")) == ("success", 6)


def test_a_batch_sent_twice_neither_hides_a_lost_one_nor_spoils_a_whole_snapshot(stocked):
    stocked.full(products(1, 2, stock=3), snapshotId="s")
    stocked.full(products(2, 1, stock=2), snapshotId="s")
    stocked.finish(stocked.close(products(5), total=5))
    assert stocked.stale() == set()

    stocked.full(products(1, 2), snapshotId="t")
    stocked.full(products(1, 2), snapshotId="t")
    stocked.finish(stocked.close(products(3, 4), total=4, name="t"))
    assert stocked.stale() == {"p-5"}


def test_a_batch_after_the_close_is_stored_but_completes_nothing(stocked):
    stocked.close(products(1, 2), total=4)
    stocked.full(products(3, 6), snapshotId="s")
    stocked.drain()
    assert (stocked.count(stale="false"), stocked.stale()) == (6, set())


def test_a_repeated_final_batch_marks_nothing_more(stocked):
    stocked.full(products(1, 2), snapshotId="s")
    stocked.close(products(3, 4), total=4)
    stocked.finish(stocked.close(products(3, 4), total=4))
    assert stocked.stale() == {"p-5"}


def test_rejected_items_and_what_others_confirm_meanwhile_count_as_seen(shop):
    push_users(shop, [user(n) for n in (1, 2, 3, 4, 5)])
    push_users(shop, [user(1) | {"attributes": 7}], snapshotId="s")
    shop.client.post(
        f"{shop.project}/sync/delta", json={"resourceType": "user", "resources": [user(2)]}
    )
    shop.drain()
    shop.event("updated", "u-3", {"displayName": "User 3"})
    shop.finish(push_users(shop, [user(4)], snapshotId="s", final=True, totalItems=2))
    assert shop.stale() == {"u-5"}


def test_a_snapshot_of_several_types_settles_each_and_no_other(stocked):
    groups = {"resourceType": "group", "resources": [{"externalId": "g-1"}]}
    stocked.client.post(f"{stocked.project}/sync/full", json=groups)
    push_users(stocked, [user(1), user(2)])
    push_users(stocked, [user(1)], snapshotId="s")
    job = stocked.finish(stocked.close(products(1, 2, 3, 4), total=5))
    assert (stocked.stale(), job["stats"]["staled"]) == ({"u-2", "p-5"}, 2)


def test_the_guard_holds_a_snapshot_that_lacks_too_much(shop):
    shop.full(products(*range(100)))
    job = shop.finish(shop.close(products(*range(28)), total=28))
    assert (job["stats"]["held"], shop.status("product")["heldRemovals"]) == (72, 72)
    assert shop.stale() == set()

    assert shop.admin.post(f"{shop.path}/sync-config/product/hold/approve").status_code == 200
    assert len(shop.stale()) == 72


def test_a_snapshot_of_bad_items_marks_nothing_even_without_a_guard(stocked):
    stocked.configure("product", removalGuard=None)
    job = stocked.finish(stocked.close([{"sku": 1}, {"sku": 2}], total=2))
    assert (job["status"], stocked.stale()) == ("error", set())


def test_a_snapshot_beyond_max_records_is_no_complete_listing(stocked):
    stocked.configure("product", filterRules={"maxRecords": 3})
    stocked.full(products(1, 2), snapshotId="s")
    stocked.full(products(3, 4), snapshotId="s")
    job = stocked.finish(stocked.close(products(6), total=5))
    assert (job["stats"]["truncated"], stocked.stale(), stocked.count()) == (True, set(), 5)


def test_what_was_filtered_out_under_rules_since_changed_stays_live(shop):
    shop.finish(push_users(shop, [user(1), user(2)]))
    shop.configure("user", filterRules={"emailDomains": ["example.org"]})
    shop.finish(push_users(shop, [user(1)], snapshotId="s"))
    shop.configure("user", filterRules={})
    job = shop.finish(push_users(shop, [user(2)], snapshotId="s", final=True, totalItems=2))
    assert ("filter rules changed" in job["warning"], shop.stale()) == (True, set())


def test_marking_many_stale_goes_on_over_several_slices(shop):
    shop.configure("product", removalGuard=None)
    shop.full(products(*range(1000)))
    shop.finish(shop.full(products(*range(1000, 1200))))
    closing = shop.close(products(0), total=1)

    while not shop.count(stale="true"):
        shop.drain(seconds=0)
    assert (shop.job(closing)["status"], shop.count(stale="true")) == ("running", 1000)

    assert shop.finish(closing)["stats"]["staled"] == shop.count(stale="true") == 1199
