"""What pushes and uploads leave in doubt, and what a heartbeat may vouch for."""

import pytest

from app.core.database import action
from app.ingest.upkeep import delete_abandoned_snapshots
from tests.support.faulty_upstream import user
from tests.support.sources import Source, products, run_sql

NAMELESS = [{"price": 1}, {"price": 2}]


@pytest.fixture
def stocked(shop):
    shop.finish(shop.close(products(1, 2, 3, 4, 5), total=5))
    return shop


@pytest.fixture
def sheet(admin):
    source = Source(admin, "sheet", "csv")
    source.finish(source.upload("id,name,email\n1,Ada,a@x.example\n2,Bo,b@x.example\n3,Cy,\n"))
    return source


def codes(job_or_status):
    return [warning["code"] for warning in job_or_status["warnings"]]


def succeeded_at(source, resource_type="product"):
    return source.status(resource_type)["freshness"]["lastSuccessAt"]


def push_users(shop, *records):
    body = {"resourceType": "user", "resources": records}
    return shop.client.post(f"{shop.project}/sync/delta", json=body)


def test_a_heartbeat_mends_no_failure_but_counts_for_the_other_collections(stocked):
    stocked.finish(push_users(stocked, user(1)))
    stocked.finish(stocked.delta(NAMELESS))
    before = succeeded_at(stocked), succeeded_at(stocked, "user")
    stocked.delta(products(6))

    stocked.heartbeat()

    assert (stocked.status("product")["lastSyncStatus"], succeeded_at(stocked)) == (
        "error",
        before[0],
    )
    assert succeeded_at(stocked, "user") > before[1]


def test_a_heartbeat_vouches_for_nothing_after_the_oldest_unapplied_job(stocked):
    waiting = stocked.job(stocked.delta(products(6)))
    stocked.delta(products(7))

    stocked.heartbeat()

    assert succeeded_at(stocked)[:23] == waiting["acceptedAt"][:23]


def test_a_heartbeat_does_not_make_fresh_what_still_awaits_its_first_job(shop):
    shop.configure("product")
    shop.delta(products(1))

    shop.heartbeat()

    assert shop.status("product")["freshness"]["level"] == "never"


def test_a_first_job_that_fails_shows(shop):
    shop.finish(shop.delta(NAMELESS))

    assert [problem["kind"] for problem in shop.status("product")["problems"]] == ["job_failed"]


@pytest.mark.parametrize("as_snapshot", [True, False])
def test_a_mostly_rejected_job_is_no_success_for_freshness(stocked, as_snapshot):
    before, items = succeeded_at(stocked), [*products(1), *NAMELESS]

    job = stocked.finish(stocked.close(items, 3) if as_snapshot else stocked.delta(items))
    stocked.heartbeat()

    assert (job["status"], codes(job), stocked.stale()) == ("success", ["mostly_rejected"], set())
    assert (codes(stocked.status("product")), succeeded_at(stocked)) == (codes(job), before)
    stocked.finish(stocked.delta(products(1)))
    assert codes(stocked.status("product")) == (codes(job) if as_snapshot else [])


def test_a_rejected_item_leaves_its_resource_marked_until_a_sound_one_comes(shop):
    shop.finish(push_users(shop, user(1), user(2)))
    confirmed_at = shop.resources()["u-1"]["syncedAt"]

    job = shop.finish(push_users(shop, user(1) | {"attributes": "no object"}, user(2)))
    shop.finish(push_users(shop, user(3)))

    assert codes(job) == codes(shop.status("user")) == ["records_rejected"]
    assert shop.resources()["u-1"]["syncedAt"] == confirmed_at
    shop.finish(push_users(shop, user(1)))
    assert codes(shop.status("user")) == []


def test_a_snapshot_that_repeats_an_id_marks_nothing_stale_until_a_sound_one_agrees(stocked):
    stocked.finish(stocked.full(products(1, 2), snapshotId="s"))
    job = stocked.finish(stocked.close(products(2, 4), total=4))

    assert codes(job) == codes(stocked.status("product")) == ["incomplete_listing"]
    assert stocked.stale() == set()

    stocked.finish(stocked.close(products(1, 2, 3, 4), total=4))
    assert (codes(stocked.status("product")), stocked.stale()) == ([], {"p-5"})


def test_a_batch_that_is_sent_twice_is_no_repeat(stocked):
    for _ in range(2):
        stocked.finish(stocked.full(products(1, 2), snapshotId="s"))

    assert codes(stocked.finish(stocked.close(products(3, 4), total=4))) == []


@pytest.mark.parametrize(
    "fields", [{"snapshotId": "s", "totalItems": 4}, {"snapshotId": "s"}, {"totalItems": 2}]
)
def test_a_snapshot_that_cannot_be_judged_warns_and_stays_dismissed(stocked, fields):
    job = stocked.finish(stocked.full(products(1, 2), final=True, **fields))
    assert codes(job) == codes(stocked.status("product")) == ["incomplete_listing"]

    stocked.admin.post(f"{stocked.path}/sync-config/product/warnings/incomplete_listing/dismiss")
    stocked.finish(stocked.full(products(1, 2), final=True, **fields))

    assert codes(stocked.status("product")) == []


def test_a_snapshot_that_is_never_closed_warns_when_it_is_forgotten(stocked):
    stocked.finish(stocked.full(products(1), snapshotId="open"))
    run_sql(stocked.app, "UPDATE push_snapshot SET extended_at = now() - interval '2 days'")

    with stocked.app.app_context(), action():
        assert delete_abandoned_snapshots() == 1

    assert "never closed" in stocked.status("product")["warnings"][0]["message"]


def test_a_job_that_was_given_up_is_not_forgotten_at_the_next_success(stocked):
    stocked.delete("p-1")
    run_sql(stocked.app, "UPDATE push_job SET attempts = 5 WHERE ended_at IS NULL")

    stocked.finish(stocked.delta(products(6)))

    status = stocked.status("product")
    assert (status["lastSyncStatus"], codes(status)) == ("success", ["incomplete_listing"])


def test_a_file_of_headers_alone_warns(sheet):
    before = succeeded_at(sheet, "user")

    job = sheet.finish(sheet.upload("id,name,email\n"))

    assert codes(job) == codes(sheet.status("user")) == ["nothing_listed"]
    assert (job["stats"]["held"], succeeded_at(sheet, "user")) == (3, before)


def test_a_file_is_whole_whatever_it_repeats(sheet):
    job = sheet.finish(sheet.upload("id,name,email\n1,Ada,\n2,Bo,\n1,Ada,\n"))

    assert (codes(job), sheet.stale()) == ([], {"3"})


@pytest.mark.parametrize("row", ["2,Bo,Jr,b@x.example", ",Bo,b@x.example"])
def test_a_bad_row_leaves_its_resource_live_and_marked(sheet, row):
    job = sheet.finish(sheet.upload(f"id,name,email\n1,Ada,a@x.example\n{row}\n"))

    assert codes(job) == codes(sheet.status("user")) == ["records_rejected"]
    assert sheet.stale() == {"3"}


def test_a_file_of_mostly_bad_rows_is_no_success_for_freshness(sheet):
    before = succeeded_at(sheet, "user")

    job = sheet.finish(sheet.upload("id,name,email\n1,Ada,a@x.example\n,Di,\n,Ed,\n"))

    assert (codes(job), sheet.stale()) == (["mostly_rejected"], set())
    assert succeeded_at(sheet, "user") == before


def test_a_hold_that_new_rules_drop_leaves_a_warning_since_no_run_can_follow(sheet):
    sheet.configure("user", filterRules={"emailDomains": ["y.example"]})
    assert sheet.finish(sheet.upload("id,name,email\n1,Ada,a@x.example\n"))["stats"]["held"] == 3

    sheet.configure("user", filterRules={"emailDomains": ["x.example"]})

    status = sheet.status("user")
    assert (status["heldRemovals"], codes(status)) == (0, ["incomplete_listing"])


def test_a_final_batch_that_is_sent_again_is_no_alarm(stocked):
    stocked.finish(stocked.full(products(1, 2), snapshotId="s"))
    jobs = [stocked.finish(stocked.close(products(3, 4), total=4)) for _ in range(2)]

    assert ([codes(job) for job in jobs], stocked.stale()) == ([[], []], {"p-5"})
    assert not stocked.status("product")["needsAttention"]


def test_an_item_that_lost_its_id_marks_the_resource_with_its_address(shop):
    shop.finish(push_users(shop, user(1), user(2)))

    job = shop.finish(push_users(shop, user(1) | {"externalId": None}, user(2)))

    assert codes(job) == codes(shop.status("user")) == ["records_rejected"]


def test_a_files_leavers_do_not_wait_for_a_row_that_is_nobodys_but_it_is_said(sheet):
    job = sheet.finish(sheet.upload("id,name,email\n1,Ada,a@x.example\n2,Bo,\n,Di,\n"))

    assert (codes(job), sheet.stale()) == (["unidentified_records"], {"3"})
