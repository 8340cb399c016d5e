"""When a run raises each warning, when that ends, and what dismissing it does."""

from datetime import timedelta

import pytest

from app.collections.warnings import dismiss_warning
from app.core.clock import now
from tests.support.faulty_upstream import group, user
from tests.support.mirrored import Mirrored

LONG_AGO = now() - timedelta(days=1)


def broken(record):
    return record | {"email": ["not", "text"]}


def nameless(count):
    return [{"attributes": {"number": number}} for number in range(count)]


def raised(mirror, resource_type="user", **options):
    """By a run, which must then agree with the status."""
    run = mirror.sync(resource_type, **options)
    assert run.status == "success"
    assert run.warnings == mirror.status(resource_type).as_json()["warnings"]
    return standing(mirror, resource_type)


def standing(mirror, resource_type="user"):
    return [warning.code for warning in mirror.status(resource_type).warnings]


@pytest.fixture
def scim(in_workspace, upstream):
    mirror = Mirrored("scim", upstream.scim_settings())
    upstream.add_users(30, modified=LONG_AGO)
    mirror.configure(pageSize=10)
    return mirror


def test_an_empty_listing_stops_the_clock_only_while_resources_are_live(mirror, upstream):
    assert (raised(mirror), mirror.status().freshness.level) == (["nothing_listed"], "fresh")
    upstream.add_users(3)
    assert raised(mirror) == []
    succeeded_at = mirror.collection().last_success_at
    upstream.clear("user")

    assert raised(mirror) == ["nothing_listed"]
    assert mirror.collection().last_success_at == succeeded_at


def test_an_empty_collection_is_in_no_doubt_once_it_has_a_record(mirror, upstream):
    mirror.configure(strategy="incremental")
    succeeded_at = mirror.sync().ended_at
    upstream.add_users(1)

    assert (mirror.sync().strategy, standing(mirror)) == ("incremental", [])
    assert mirror.collection().last_success_at > succeeded_at


@pytest.mark.parametrize(("good", "bad"), [(0, 100), (1, 99), (49, 51)])
def test_a_first_sync_that_is_mostly_rejected_is_not_fresh(mirror, upstream, good, bad):
    upstream.list_instead([*map(user, range(good)), *nameless(bad)])

    assert (raised(mirror), mirror.status().freshness.level) == (["mostly_rejected"], "never")
    assert mirror.status().needs_attention


def test_half_rejected_is_not_mostly(mirror, upstream):
    upstream.list_instead([*map(user, range(5)), *nameless(5)])

    assert (raised(mirror), mirror.status().freshness.level) == ([], "fresh")


def test_a_mostly_rejected_listing_proves_no_absence_and_is_followed_by_a_full_run(
    mirror, upstream
):
    upstream.add_users(10, modified=LONG_AGO)
    mirror.configure(strategy="incremental", removalGuard=None)
    succeeded_at = mirror.sync() and mirror.collection().last_success_at
    upstream.list_instead([user(1), *nameless(9)])
    upstream.fail(400, kind="get")

    assert (raised(mirror, full=True), mirror.stale_ids()) == (["mostly_rejected"], set())
    dismiss_warning(mirror.collection(), "mostly_rejected")
    assert (mirror.sync().strategy, standing(mirror)) == ("full", [])
    assert mirror.collection().last_success_at == succeeded_at
    upstream.heal()
    assert (raised(mirror), mirror.sync().strategy) == ([], "incremental")


@pytest.mark.parametrize("strategy", ["full", "incremental"])
def test_a_resource_whose_record_is_rejected_is_not_confirmed(mirror, upstream, strategy):
    upstream.put("group", *(group(number, ["u-1", "u-2"]) for number in range(3)))
    mirror.configure("group", strategy=strategy)
    mirror.sync("group")
    mirror.sync("group")
    confirmed_at = mirror.resource("group", "g-1").synced_at
    upstream.put("group", broken(group(1, ["u-1"])))

    assert raised(mirror, "group") == raised(mirror, "group", full=True) == ["records_rejected"]
    assert "(g-1)" in mirror.status("group").warnings[0].message
    assert mirror.resource("group", "g-1").synced_at == confirmed_at
    assert mirror.resource("group", "g-2").synced_at > confirmed_at

    upstream.put("group", group(1, ["u-1", "u-2"]))
    assert raised(mirror, "group") == []
    assert mirror.resource("group", "g-1").synced_at > confirmed_at


def test_a_rejected_record_that_then_leaves_ends_the_warning(mirror, upstream):
    upstream.add_users(5)
    mirror.sync()
    upstream.put("user", broken(user(1)))
    mirror.sync()
    upstream.remove("user", "u-1")

    assert (raised(mirror), mirror.stale_ids()) == ([], {"u-1"})


def test_a_server_that_counts_from_zero_is_found_out_by_its_total(scim, upstream):
    upstream.unlisted, upstream.total = {"u-1"}, 30

    assert raised(scim) == ["incomplete_listing"]
    assert "counts 30 records, but only 29 came" in scim.status().warnings[0].message
    assert len(upstream.requests_of("list")) == 4


def test_a_rejected_or_filtered_record_has_come(scim, upstream):
    upstream.put("user", {"externalId": None}, user(31) | {"email": "a@other.example"})
    scim.configure(filterRules={"emailDomains": ["example.com"]})

    assert raised(scim) == raised(scim) == []


def test_an_estimate_is_no_total(mirror, upstream):
    upstream.add_users(5)
    upstream.total = 50

    assert raised(mirror) == []


@pytest.mark.parametrize("rules", [{}, {"emailDomains": ["other.example"]}])
def test_a_repeat_shows_among_new_known_and_filtered_records(scim, upstream, rules):
    def repeat_the_first(request, response):
        response.body["Resources"][0] = {"id": "u-1", "emails": [{"value": "a@example.com"}]}

    scim.configure(filterRules=rules)
    upstream.script(repeat_the_first, page=2)

    assert [w["code"] for w in scim.preview().warnings] == ["incomplete_listing"]
    assert standing(scim) == []
    assert raised(scim) == raised(scim) == ["incomplete_listing"]


def test_a_list_of_changes_does_not_end_what_a_full_listing_raised(scim, upstream):
    scim.configure(strategy="incremental")
    upstream.total = 31
    scim.sync()
    upstream.heal()

    assert (scim.sync().strategy, standing(scim)) == ("incremental", ["incomplete_listing"])
    assert raised(scim, full=True) == []


def test_changes_that_an_incremental_run_may_have_skipped_are_asked_for_again(scim, upstream):
    scim.configure(strategy="incremental")
    scim.sync()
    cursor = scim.status().as_json()["lastSyncCursor"]
    upstream.add_users(20)
    upstream.unlisted, upstream.total = {"u-1"}, 20

    assert raised(scim) == ["incomplete_listing"]
    assert scim.status().as_json()["lastSyncCursor"] == cursor
    upstream.heal()
    assert raised(scim) == []


def test_a_group_that_the_rules_leave_out_of_a_mirrored_one_is_named(mirror, upstream):
    upstream.add_users(3)
    upstream.put("group", group(1, ["u-1", "g-2"]), group(2, ["u-2"]), group(3, ["u-3"]))
    mirror.configure("group", filterRules={"groupIds": ["g-1"]})
    assert raised(mirror, "group") == raised(mirror) == []
    mirror.configure(filterRules={"memberOfSyncedGroups": True})

    assert raised(mirror) == ["nested_group_filtered"]
    assert "(g-2 in Group 1)" in mirror.status().warnings[0].message

    mirror.configure("group", filterRules={"groupIds": ["g-1", "g-2"]})
    assert raised(mirror, "group") == raised(mirror) == []
    assert mirror.live_ids() == {"u-1", "u-2"}


@pytest.mark.parametrize("code", ["records_rejected", "unlisted_records", "incomplete_listing"])
def test_a_dismissed_warning_returns_only_with_something_new(scim, upstream, code):
    def spoil(number):
        if code == "records_rejected":
            upstream.put("user", user(number) | {"displayName": ["not", "text"]})
        elif code == "unlisted_records":
            upstream.unlisted = {f"u-{number}"}
        else:
            upstream.total = 30 + number

    scim.sync()
    spoil(1)
    assert raised(scim) == [code]
    assert dismiss_warning(scim.collection(), code)
    assert not dismiss_warning(scim.collection(), code)

    assert [warning["code"] for warning in scim.sync().warnings] == [code]
    assert (standing(scim), scim.status().needs_attention) == ([], False)
    spoil(2)
    assert raised(scim) == [code]


def test_a_dismissal_ends_with_its_warning(scim, upstream):
    upstream.total = 31
    scim.sync()
    dismiss_warning(scim.collection(), "incomplete_listing")
    upstream.heal()
    scim.sync()
    upstream.total = 31

    assert raised(scim) == ["incomplete_listing"]


@pytest.mark.parametrize("spoilt", [{"externalId": None}, {"attributes": "no object"}])
def test_one_bad_record_in_a_list_of_changes_costs_that_record(mirror, upstream, spoilt):
    upstream.add_users(3, modified=LONG_AGO)
    mirror.configure(strategy="incremental")
    succeeded_at = mirror.sync().ended_at
    upstream.list_instead([user(2, active=False) | spoilt])

    assert raised(mirror) == ["records_rejected"]
    assert mirror.collection().last_success_at > succeeded_at


def test_a_dismissed_warning_returns_for_someone_newly_missing(in_workspace, upstream):
    mirror = Mirrored("command", upstream.command_settings(supports_get=False))
    upstream.add_users(4)
    mirror.sync()
    upstream.list_instead([user(1), user(1), user(1), user(2), user(3)])
    mirror.sync()
    dismiss_warning(mirror.collection(), "incomplete_listing")
    upstream.list_instead([user(1), user(1), user(2)])

    assert raised(mirror) == ["incomplete_listing"]
