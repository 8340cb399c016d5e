"""Making and steering subscriptions, and what becomes of those whose receiver fails."""

import threading
from datetime import datetime

import pytest
from standardwebhooks import Webhook

from app.ops.alerts.announcing import announce_changes
from tests.support.api_client import created, listed, refused_fields, sync
from tests.support.changes import (
    SECRET_PATH,
    Application,
    Staff,
    age_the_log,
    deliver,
    person,
    team,
)
from tests.support.cleanup import clean_up_now
from tests.support.http_server import LoopbackServer, Response
from tests.support.sources import Source, run_sql
from tests.support.traces import places_holding


def make_due(app, failing_for="0s"):
    statement = "UPDATE subscription SET due_at = now(), failing_since = now() - %(age)s::interval"
    run_sql(app, statement, age=failing_for)


def wait_of(wiki):
    """In seconds, from the last request to the next."""
    last, next_ = wiki.deliveries()[0]["sentAt"], wiki.standing()["nextAttemptAt"]
    return (datetime.fromisoformat(next_) - datetime.fromisoformat(last)).total_seconds()


def alerts(app, admin):
    with app.app_context():
        announce_changes()
    found = admin.get("/api/alert-deliveries").json["data"]
    return [one["data"]["code"] for one in found if one["event"] == "subscription.failing"]


@pytest.fixture
def on_call(admin):
    with LoopbackServer() as server:
        created(admin.post("/api/alert-destinations", json={"name": "Ops", "url": server.url}))


def test_it_gets_what_follows_its_making_and_the_record_holds_no_secret(
    environment, admin, hr, wiki
):
    hr.users(person("ada"))
    wiki.subscribe(admin)
    wiki.answers = [Response(f"Thanks, {wiki.address} {wiki.secret}".encode(), 202)]
    hr.users(person("bo"))

    (change,) = wiki.changes()

    assert change == admin.get("/api/changes").json["data"][-1]
    (delivery,) = wiki.deliveries()
    assert (delivery["changeId"], delivery["request"]) == (change["id"], {"body": change})
    answer = f"Thanks, {wiki.url}[secret] whsec_[secret]"
    assert delivery["response"] == {"status": 202, "body": answer}
    standing = wiki.standing()
    assert (standing["status"], standing["behindSince"], "secret" in standing) == (
        "active",
        None,
        False,
    )
    for secret in (wiki.secret.removeprefix("whsec_"), SECRET_PATH):
        assert places_holding(secret, environment) == set()


def test_what_could_never_be_delivered_is_refused(admin, upstream, wiki):
    Source(admin, "hr", "command", upstream.command_settings())
    sync(admin, "hr", "group")

    def refused(**fields):
        wanted = {"name": "Wiki", "url": wiki.address, **fields}
        return refused_fields(admin.post("/api/subscriptions", json=wanted))

    assert refused(url="ftp://example.com") == ["url"]
    assert refused(types=[]) == ["types"]
    assert refused(types=["user.left"]) == ["types.0"]
    assert refused(types=["access.revoked"]) == ["groups"]
    assert refused(collections=["hr.user"], types=["membership.removed"]) == ["collections"]
    assert refused(collections=["hr.user", "hr.users"]) == ["collections.1"]
    assert refused(groups=[{"connector": "it", "externalId": "g"}]) == ["groups.0.connector"]
    assert refused(groups=[{"connector": "hr", "externalId": "amdins"}]) == ["groups.0.externalId"]
    assert listed(admin.get("/api/subscriptions"), "id") == []


def test_retries_keep_the_order_start_after_five_seconds_and_heed_retry_after(app, admin, hr, wiki):
    wiki.subscribe(admin)
    hr.users(person("ada"), person("bo"))
    wiki.answers = [500, 302, Response(status=429, headers={"Retry-After": "900"})]

    for seconds in (5, 10, 900):
        assert wiki.news() == []
        assert seconds <= wait_of(wiki) < seconds + 4
        assert wiki.standing()["status"] == "failing"
        make_due(app)

    assert wiki.news() == ["resource.created ada", "resource.created bo"]
    assert [one["attempt"] for one in wiki.deliveries()] == [1, 4, 3, 2, 1]
    assert len({one["changeId"] for one in wiki.deliveries(status="failed")}) == 1
    assert (wiki.standing()["status"], wiki.standing()["lastError"]) == ("active", None)


def test_it_alerts_after_five_minutes_and_pauses_after_three_days(app, admin, hr, wiki, on_call):
    wiki.subscribe(admin)
    hr.users(person("ada"))
    wiki.answers = [503] * 4
    for age, told in (("0s", []), ("6min", ["failing"]), ("1day", ["failing"])):
        make_due(app, age)
        assert (wiki.news(), alerts(app, admin)) == ([], told)
    assert 'subscription_needs_attention{name="Wiki"' in admin.get("/metrics").text

    make_due(app, "73h")
    assert (wiki.news(), alerts(app, admin)) == ([], ["gave_up", "failing"])
    make_due(app)
    assert (wiki.news(), wiki.standing()["status"]) == ([], "paused")
    admin.patch(wiki.path, json={"paused": False})
    assert (wiki.news(), wiki.standing()["problems"]) == (["resource.created ada"], [])


def test_a_410_pauses_it_where_it_stands(app, admin, hr, wiki, on_call):
    wiki.subscribe(admin)
    hr.users(person("ada"), person("bo"))
    wiki.answers = [200, 410]

    assert wiki.news() == ["resource.created ada"]
    assert (wiki.standing()["pausedBecause"], alerts(app, admin)) == ("gone", ["gone"])
    admin.patch(wiki.path, json={"paused": False})
    assert wiki.news() == ["resource.created bo"]


def test_a_pause_loses_nothing_and_a_replay_skips_nothing(admin, hr, wiki):
    hr.users(person("ada"))
    wiki.subscribe(admin)
    assert admin.patch(wiki.path, json={"paused": True}).json["status"] == "paused"
    hr.users(person("bo"))
    hr.users(person("cy"))
    times = listed(admin.get("/api/changes"), "timestamp")

    admin.post(f"{wiki.path}/replay", json={"since": times[2]})
    assert wiki.news() == []
    admin.patch(wiki.path, json={"paused": False})
    assert wiki.news() == ["resource.created bo", "resource.created cy"]
    admin.post(f"{wiki.path}/replay", json={"since": "2020-01-01T00:00:00Z"})
    assert len(wiki.news()) == 3


def test_a_replay_that_comes_in_mid_delivery_is_not_undone(admin, hr, wiki):
    hr.users(person("ada"))
    wiki.subscribe(admin)
    hr.users(person("bo"))

    def replay_and_accept(request):
        del wiki.respond
        admin.post(f"{wiki.path}/replay", json={"since": "2020-01-01"})
        return wiki.respond(request)

    wiki.respond = replay_and_accept
    assert [line.split()[1] for line in wiki.news()] == ["bo", "ada", "bo"]


def test_past_retention_it_stops_rather_than_skip(app, admin, hr, wiki):
    wiki.subscribe(admin)
    hr.users(person("ada"))
    age_the_log(app, days=181)
    assert [problem["code"] for problem in wiki.standing()["problems"]] == ["behind"]
    clean_up_now(app)
    hr.users(person("bo"))

    assert (wiki.news(), wiki.standing()["pausedBecause"]) == ([], "expired")
    assert admin.patch(wiki.path, json={"paused": False}).status_code == 409
    assert refused_fields(admin.post(f"{wiki.path}/replay", json={"since": "2020-01-01"})) == [
        "since"
    ]
    admin.post(f"{wiki.path}/replay", json={"since": wiki.standing()["createdAt"]})
    assert wiki.news() == ["resource.created bo"]


def test_one_that_is_catching_up_is_not_blamed_on_the_workers(app, admin, hr, wiki):
    wiki.subscribe(admin)
    hr.users(person("ada"))
    age_the_log(app, hours=1)
    assert "worker" in wiki.standing()["problems"][0]["message"]

    assert len(wiki.news()) == 1
    replayed = admin.post(f"{wiki.path}/replay", json={"since": "2020-01-01"}).json
    assert replayed["problems"][0]["message"].endswith("It is catching up.")


def test_both_secrets_verify_during_the_overlap(admin, wiki):
    old = wiki.subscribe(admin).secret
    wiki.secret = admin.post(f"{wiki.path}/secret/rotate").json["secret"]
    assert admin.post(f"{wiki.path}/test").json["ok"]
    request = wiki.requests[-1]
    assert Webhook(old).verify(request.body, dict(request.headers))["type"] == "subscription.test"

    wiki.secret = admin.post(f"{wiki.path}/secret/rotate", json={"overlap": "0s"}).json["secret"]
    assert admin.post(f"{wiki.path}/test").json["ok"]
    assert " " not in wiki.requests[-1].headers["webhook-signature"]


@pytest.mark.environment(SYNCSTEAD_PRIVATE_UPSTREAMS="deny")
def test_the_address_guard_applies(admin, hr, wiki):
    wiki.subscribe(admin)
    hr.users(person("ada"))

    assert "SYNCSTEAD_PRIVATE_UPSTREAMS" in admin.post(f"{wiki.path}/test").json["message"]
    assert (wiki.news(), wiki.requests, wiki.standing()["status"]) == ([], [], "failing")


def test_any_2xx_accepts_whatever_becomes_of_its_body(app, admin, hr):
    bodies = [
        Response(wire=[b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\ncut off"]),
        Response(b"\xff\x00" * 500_000, 201, {"Content-Encoding": "gzip"}),
        Response(status=204),
    ]
    with LoopbackServer(lambda _: bodies.pop(0)) as server:
        made = created(admin.post("/api/subscriptions", json={"name": "Odd", "url": server.url}))
        hr.users(person("ada"), person("bo"), person("cy"))
        deliver(app)

    assert (
        listed(admin.get(f"/api/subscriptions/{made['id']}/deliveries"), "status")
        == ["delivered"] * 3
    )


def test_it_outlasts_a_new_slug_and_says_when_its_source_is_gone(app, admin, hr, wiki, on_call):
    hr.groups(team("admins", "ada"))
    wiki.subscribe(admin, "admins", collections=["hr.user"])
    assert admin.patch(hr.path, json={"slug": "people"}).status_code == 200
    hr.users(person("ada"))
    assert wiki.news() == ["resource.created ada", "access.granted admins ada"]
    assert wiki.standing()["collections"] == ["people.user"]

    admin.delete(hr.path)

    assert wiki.news() == ["collection.deleted people.user"]
    assert [problem["code"] for problem in wiki.standing()["problems"]] == ["source_missing"]
    assert alerts(app, admin) == ["source_missing"]


def test_a_group_of_a_connector_that_was_made_again_is_out_of_step(admin, hr, wiki):
    hr.groups(team("admins", "ada"))
    wiki.subscribe(admin, "admins")
    admin.delete(hr.path)
    Staff(admin).groups(team("admins", "bob"))

    admin.patch(wiki.path, json={"groups": [{"connector": "hr", "externalId": "admins"}]})

    assert [problem["code"] for problem in wiki.standing()["problems"]] == ["out_of_step"]
    admin.post(f"{wiki.path}/in-step")
    assert wiki.standing()["problems"] == []


def test_a_worker_serves_the_others_while_receivers_hang(admin, hr, processes):
    answered = threading.Event()

    def hang(_request):
        answered.wait(60)
        return Response()

    with LoopbackServer(hang) as dead, Application() as late:
        for _ in range(20):
            created(admin.post("/api/subscriptions", json={"name": "Dead", "url": dead.url}))
        processes.worker("short")
        hr.users(person("ada"))
        processes.wait_until(lambda: len(dead.requests) == 20)
        late.subscribe(admin)
        hr.users(person("bo"))
        processes.wait_until(lambda: late.accepted)
        statuses = listed(admin.get("/api/subscriptions?pageSize=50"), "status")
        answered.set()

    assert statuses == ["active"] * 21, "none had timed out"
