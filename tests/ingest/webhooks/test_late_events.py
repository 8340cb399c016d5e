"""Newer knowledge wins, also when it changed nothing."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.api_client import sync
from tests.support.faulty_upstream import user
from tests.support.mirrored import execute, wait_until
from tests.support.sources import Source, run_sql

RULES = {"emailDomains": ["example.com"]}


def moment():
    return datetime.now(UTC)


def codes(source):
    return [warning["code"] for warning in source.status("user")["warnings"]]


def synced(admin, upstream, supports_get=True, **config):
    source = Source(admin, "directory", "command", upstream.command_settings(supports_get))
    upstream.add_users(4)
    sync(admin, source.id, **config)
    return source


def names(source):
    return {id_: found["displayName"] for id_, found in source.resources(stale="false").items()}


@pytest.mark.parametrize("supports_get", [True, False])
@pytest.mark.parametrize(
    ("action", "external_id", "data"),
    [
        ("updated", "u-1", {"displayName": "For a moment"}),
        ("deleted", "u-1", None),
        ("created", "u-9", {"displayName": "Here and gone"}),
    ],
)
def test_an_event_from_before_a_full_pass_has_the_upstream_asked_instead(
    admin, upstream, supports_get, action, external_id, data
):
    source = synced(admin, upstream, supports_get)
    before, occurred_at = names(source), moment()
    sync(admin, source.id)

    answer = source.event(action, external_id, data, occurred_at)

    assert (answer.status_code, answer.json["outcome"], names(source)) == (200, "outdated", before)
    fetches = run_sql(source.app, "SELECT external_id FROM webhook_refetch")
    followed_by = ([(external_id,)], []) if supports_get else ([], ["full"])
    assert (fetches, source.runs("strategy", status="queued")) == followed_by


def test_a_late_event_that_the_pass_agrees_with_starts_nothing(admin, upstream):
    occurred_at = moment()
    source = synced(admin, upstream, supports_get=False)

    assert source.event("updated", "u-1", user(1), occurred_at).json["outcome"] == "outdated"
    assert source.runs("id", status="queued") == []


def test_where_nothing_can_be_asked_an_event_is_judged_against_the_last_change(admin, upstream):
    source = synced(admin, upstream, supports_get=False, enabled=False)
    occurred_at = moment()
    sync(admin, source.id)

    assert source.event("deleted", "u-1", None, occurred_at).json["outcome"] == "applied"


def test_a_run_under_way_outdates_events_only_for_what_it_has_read(admin, upstream):
    source = synced(admin, upstream, pageSize=1)
    first, third = upstream.hold(page=1), upstream.hold(page=3)
    admin.post(f"{source.path}/sync-config/user/trigger", json={"wait": False})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(execute, source.app)
        first.wait_until_reached()
        occurred_at = moment()
        wait_until(lambda: moment() - occurred_at > timedelta(seconds=0.4))
        first.release()
        wait_until(lambda: source.runs("stats")[0]["pagesProcessed"] == 2)
        answers = [source.event("deleted", id_, None, occurred_at) for id_ in ("u-2", "u-4")]
        third.release()

    assert [answer.json["outcome"] for answer in answers] == ["outdated", "applied"]


@pytest.mark.parametrize("supports_get", [True, False])
def test_an_event_from_before_a_run_does_not_save_a_leaver_from_it(admin, upstream, supports_get):
    source, occurred_at = synced(admin, upstream, supports_get), moment()
    upstream.remove("user", "u-1")
    gate = upstream.hold(page=1)
    admin.post(f"{source.path}/sync-config/user/trigger", json={"wait": False})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(execute, source.app)
        gate.wait_until_reached()
        answer = source.event("updated", "u-1", {"displayName": "Late"}, occurred_at)
        gate.release()

    assert (answer.json["outcome"], source.stale()) == ("outdated", {"u-1"})


def test_a_fetch_that_a_full_pass_overtook_is_made_again(admin, upstream):
    source = synced(admin, upstream)
    upstream.put("user", user(1) | {"displayName": "For a moment"})
    gate = upstream.hold(kind="get")
    source.event("updated", "u-1")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(source.refetch)
        gate.wait_until_reached()
        upstream.put("user", user(1))
        sync(admin, source.id)
        gate.release()
    assert names(source)["u-1"] == "User 1"

    source.refetch()
    assert len(upstream.requests_of("get")) == 2


@pytest.mark.parametrize("was_mirrored", [True, False])
def test_being_filtered_out_again_outdates_what_lies_between(shop, was_mirrored):
    shop.configure("user", filterRules=RULES)
    hour = [moment() - timedelta(hours=4 - number) for number in range(4)]
    if was_mirrored:
        shop.event("created", "u-1", user(1), hour[0])
    for at in (1, 3):
        shop.event("updated", "u-1", {"email": "ada@other.example"}, hour[at])

    assert shop.event("updated", "u-1", user(1), hour[2]).json["outcome"] == "outdated"
    assert shop.live() == set()


def test_an_incremental_run_that_filters_a_record_out_outdates_earlier_events(admin, upstream):
    source = synced(admin, upstream, strategy="incremental", filterRules=RULES)
    occurred_at = moment()
    upstream.put("user", user(9) | {"email": "ada@other.example"})
    assert sync(admin, source.id)["strategy"] == "incremental"

    assert source.event("created", "u-9", user(9), occurred_at).json["outcome"] == "outdated"


def test_a_refused_record_leaves_its_resource_marked_until_a_sound_one_comes(shop):
    shop.event("created", "u-1", user(1))
    assert shop.event("created", "u-2", {"attributes": "no object"}).status_code == 422
    assert codes(shop) == []

    assert shop.event("updated", "u-1", {"attributes": "no object"}).status_code == 422
    assert codes(shop) == ["records_rejected"]

    shop.event("updated", "u-1", user(1))
    assert codes(shop) == []


def test_a_fetched_record_that_cannot_be_stored_leaves_its_resource_marked(admin, upstream):
    source = synced(admin, upstream)
    upstream.put("user", user(1) | {"attributes": "no object"})
    source.event("updated", "u-1")

    source.refetch()

    assert (codes(source), source.stale()) == (["records_rejected"], set())


def test_a_fetch_that_fails_with_no_run_to_follow_marks_the_resource(admin, upstream):
    source = synced(admin, upstream, enabled=False)
    upstream.fail(500, kind="get", times=1)
    source.event("updated", "u-1")

    source.refetch()
    assert codes(source) == ["records_rejected"]

    source.event("updated", "u-1")
    source.refetch()
    assert codes(source) == []
