from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from tests.support.api_client import refused_fields, sync
from tests.support.faulty_upstream import user
from tests.support.mirrored import execute


def ago(minutes):
    return datetime.now(UTC) - timedelta(minutes=minutes)


def name_of(source, external_id="u-1"):
    return source.resources()[external_id]["displayName"]


def test_an_event_is_visible_to_lookups_when_its_request_returns(shop):
    lookup = f"{shop.path}/resources/user/u-1"
    shop.event("created", "u-1", user(1, desk=4))
    assert shop.admin.get(lookup).json["displayName"] == "User 1"

    assert shop.event("updated", "u-1", {"displayName": "Ada\x00"}).status_code == 200
    found = shop.admin.get(lookup).json
    assert (found["displayName"], found["email"]) == ("Ada\ufffd", "user1@example.com")
    assert found["attributes"] == {"desk": 4}

    assert shop.event("deleted", "u-1").status_code == 200
    assert (shop.admin.get(lookup).status_code, shop.resources()) == (404, {})


def test_partial_events_that_arrive_together_all_apply(shop):
    parts = [{"displayName": "Ada"}, {"email": "ada@example.com"}, {"attributes": {"a": 1}}]
    with ThreadPoolExecutor(3) as pool:
        for id_ in "abcd":
            list(pool.map(shop.event, ["updated"] * 3, [id_] * 3, parts))
    stored = [(r["displayName"], r["email"], r["attributes"]) for r in shop.resources().values()]
    assert stored == [("Ada", "ada@example.com", {"a": 1})] * 4


def test_a_repeated_id_has_no_second_effect_even_at_the_same_moment(shop):
    def first(_=None):
        return shop.event("updated", "u-1", {"displayName": "v1"}, webhook_id="w-1")

    with ThreadPoolExecutor(3) as pool:
        outcomes = sorted(answer.json["outcome"] for answer in pool.map(first, range(3)))
    shop.event("updated", "u-1", {"displayName": "v2"})

    assert outcomes == ["applied", "repeated", "repeated"]
    assert (first().status_code, name_of(shop)) == (200, "v2")


def test_a_late_event_neither_overwrites_nor_revives(shop):
    shop.event("updated", "u-1", {"displayName": "v2"}, ago(5))
    late = shop.event("updated", "u-1", {"displayName": "v1"}, ago(6))
    assert (late.status_code, late.json["outcome"]) == (200, "outdated")
    shop.event("deleted", "u-1", occurred_at=ago(6))
    assert name_of(shop) == "v2"

    for external_id in ("u-1", "never-seen"):
        shop.event("deleted", external_id, occurred_at=ago(3))
        shop.event("updated", external_id, {"displayName": "late"}, ago(4))
    assert shop.resources() == {}


def test_an_event_from_the_future_does_not_shut_out_later_ones(shop):
    shop.event("updated", "u-1", {"displayName": "v1"}, ago(-600))
    shop.event("updated", "u-1", {"displayName": "v2"})
    assert name_of(shop) == "v2"


def test_a_record_that_stops_passing_the_filters_goes_stale(shop):
    shop.configure("user", filterRules={"emailDomains": ["example.com"]})
    shop.event("created", "u-1", user(1))
    shop.event("updated", "u-1", {"displayName": "Keeps its email"})
    assert shop.live() == {"u-1"}
    shop.event("updated", "u-1", {"email": "ada@example.org"})
    shop.event("created", "u-2", {"email": "bo@example.org"})
    assert (shop.live(), shop.stale()) == (set(), {"u-1"})


def test_a_bad_event_is_refused_by_field_and_its_id_stays_free(shop):
    good = {"action": "updated", "resourceType": "user", "resourceId": 7, "data": {"email": "a@b"}}
    for change, field in [
        ({"action": "renamed"}, "action"),
        ({"resourceType": "User"}, "resourceType"),
        ({"resourceId": None}, "resourceId"),
        ({"resourceId": "a\x00"}, "resourceId"),
        ({"data": []}, "data"),
        ({"data": {"attributes": 7}}, "data"),
        ({"data": {"externalId": "8"}}, "data.externalId"),
        ({"occurredAt": "2026-01-05T10:00:00"}, "occurredAt"),
    ]:
        assert refused_fields(shop.send(good | change, webhook_id="w")) == [field]
    assert refused_fields(shop.send([good])) == ["body"]
    assert shop.post_webhook("{", shop.signed("{")).status_code == 400

    ancient = {"occurredAt": "0001-01-01T00:00:00+10:00"}
    assert shop.send(good | ancient, webhook_id="w").json["outcome"] == "applied"
    assert shop.live() == {"7"}


def test_a_webhook_is_a_success_only_where_nothing_is_pulled(shop, directory):
    for source in (shop, directory):
        source.event("created", "u-1", user(1))
    assert [s.status("user")["freshness"]["level"] for s in (shop, directory)] == ["fresh", "never"]


def test_signals_fold_into_one_full_run_of_each_enabled_collection(directory):
    sync(directory.admin, directory.id, strategy="incremental")
    directory.configure("group", enabled=False)
    assert [directory.send({"hello": n}).status_code for n in range(3)] == [202] * 3
    assert directory.runs("trigger", status="queued") == ["webhook"]
    assert directory.runs("strategy", status="queued") == ["full"]


def test_webhooks_win_against_a_listing_that_is_under_way(directory, upstream):
    upstream.add_users(4)
    sync(directory.admin, directory.id, pageSize=2)
    gate = upstream.hold(page=2)
    directory.send({})
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(execute, directory.app)
        gate.wait_until_reached()
        directory.event("updated", "u-3", {"displayName": "Newer"})
        directory.event("deleted", "u-4")
        directory.event("created", "u-0", user(0))
        gate.release()
        assert running.result()

    assert directory.runs("status") == ["success", "success"]
    assert directory.live() == {"u-0", "u-1", "u-2", "u-3"}
    assert name_of(directory, "u-3") == "Newer"
