"""Today's code, started on the data that the release left."""

import re
from html import unescape

import pytest
from standardwebhooks import Webhook

from syncstead_client import Replica
from tests.support.commands import embedded_servers, log_in
from tests.support.faulty_upstream import user
from tests.support.mirrored import wait_until
from tests.support.release.answers import losses
from tests.support.release.filling import DATA_FOLDER, REPLICA_FILE
from tests.support.release.senders import (
    STAFF_LIST,
    STORED_PASSWORD,
    Shop,
    categories,
    send_webhook,
    upload,
    wait_for_job,
)
from tests.support.release.surroundings import LONG_AGO, PAGES_BEFORE_THE_INTERRUPTION
from tests.support.traces import places_holding


def user_ids(first, last):
    return {f"u-{number}" for number in range(first, last + 1)}


def successful_last_run(api, connector):
    def ended():
        newest = api.runs(connector)[0]
        # A failure that is not final has a retry coming.
        return (newest["status"] in ("success", "cancelled") or newest["final"]) and newest

    run = wait_until(ended, seconds=120)
    assert run["status"] == "success", run
    return run


def test_every_answer_of_the_release_is_contained_in_todays(upgraded):
    assert list(losses(upgraded.notes["answers"], upgraded.first_answers)) == []


def test_profiles_are_shown_before_any_worker_has_derived_them(upgraded):
    listed = [
        resource
        for answers in upgraded.first_answers.values()
        for answer in answers.values()
        if isinstance(answer, dict) and isinstance(answer.get("data"), list)
        for resource in answer["data"]
        if "syncHash" in resource and resource["resourceType"] == "user" and resource["email"]
    ]
    assert listed
    assert all(one["profile"]["emails"][0] == one["email"].lower() for one in listed)


def test_the_release_left_work_undone(upgraded):
    notes, answers = upgraded.notes, upgraded.notes["answers"]["admin"]
    left = {}
    for slug in notes["runs"]:
        run = answers[f"/api/connectors/{slug}/runs?pageSize=1000"]["data"][0]
        left[slug] = (run["status"], run["stats"]["pagesProcessed"])
    assert left == {
        "crashed": ("running", PAGES_BEFORE_THE_INTERRUPTION),
        "handed-back": ("queued", PAGES_BEFORE_THE_INTERRUPTION),
        "crm": ("queued", 0),
    }
    assert answers[notes["jobs"]["unapplied"]]["status"] == "queued"


@pytest.mark.parametrize(("slug", "attempt"), [("handed-back", 1), ("crashed", 2)])
def test_a_half_done_run_resumes_and_only_the_leaver_goes_stale(upgraded, api, slug, attempt):
    run = successful_last_run(api, slug)

    assert (run["attempt"], run["stats"]["updated"], run["stats"]["staled"]) == (attempt, 23, 1)
    pages = [request.page for request in upgraded.surroundings.upstreams[slug].requests_of("list")]
    assert pages[0] == PAGES_BEFORE_THE_INTERRUPTION + 1
    titles = {id_: one["attributes"].get("title") for id_, one in api.resources(slug).items()}
    assert titles == dict.fromkeys(user_ids(1, 23), "Moved")
    assert set(api.resources(slug, stale=True)) == {"u-24"}


def test_the_queued_run_goes_on_from_the_watermark(upgraded, api):
    run = successful_last_run(api, "crm")

    assert f"/api/runs/{run['id']}" == upgraded.notes["runs"]["crm"]
    assert (run["strategy"], run["stats"]["totalUpstreamRecords"]) == ("incremental", 1)
    assert set(api.resources("crm")) == user_ids(1, 5)


@pytest.mark.parametrize("slug", ["staff", "crm"])
def test_sealed_credentials_open_and_records_hash_as_they_did(api, slug):
    stats = api.sync(slug, "group")
    assert (stats["unchanged"], stats["updated"], stats["added"], stats["staled"]) == (2, 0, 0, 0)


def test_the_hold_can_be_approved(upgraded, api):
    approve = "/api/connectors/shrunk/sync-config/user/hold/approve"
    assert upgraded.caller("operator").call("POST", approve)["staled"] == 11
    assert set(api.resources("shrunk")) == user_ids(1, 3)
    assert set(api.resources("shrunk", stale=True)) == user_ids(4, 14)


def test_the_unapplied_job_is_applied_and_its_idempotency_key_still_counts(upgraded, api):
    caller, job = upgraded.caller("shop"), upgraded.notes["jobs"]["unapplied"]
    assert wait_for_job(caller, job)["stats"]["updated"] == 1
    products = api.resources("shop", "product")
    assert {id_: one["attributes"]["price"] for id_, one in products.items()} == {"1": 5, "3": 9}
    assert Shop(caller).cut_a_price() == job


def test_the_open_snapshot_can_be_closed(upgraded, api):
    job = Shop(upgraded.caller("shop")).apply("POST", "sync/full", categories("open", [3], total=3))

    assert (job["warning"], job["stats"]["staled"]) == (None, 1)
    assert set(api.resources("shop", "category")) == {"c-1", "c-2", "c-3"}
    assert set(api.resources("shop", "category", stale=True)) == {"c-4", "c-5"}


def test_both_webhook_secrets_work_and_an_old_message_is_known_again(upgraded, api):
    hooks = upgraded.notes["connectors"]["hooks"]
    former, current = upgraded.notes["webhookSecrets"]
    outcomes = [
        send_webhook(api, hooks, former, "created", "u-3", displayName="Cy"),
        send_webhook(api, hooks, current, "created", "u-4", displayName="Di"),
        send_webhook(api, hooks, current, "created", "u-1", "the first message", displayName="Ada"),
    ]

    assert outcomes == ["applied", "applied", "repeated"]
    names = {id_: one["displayName"] for id_, one in api.resources("hooks").items()}
    assert names == {"u-1": "Ada Example", "u-3": "Cy", "u-4": "Di"}


def test_passwords_are_scrubbed_and_the_id_column_is_kept(upgraded, api):
    status = "/api/connectors/joiners/sync-config/user/status"
    wait_until(lambda: not api.get(status)["reshaping"])
    postgres, valkey = embedded_servers(upgraded.scratch / DATA_FOLDER)
    environment = {"DATABASE_URL": postgres.url, "REDIS_URL": valkey.url}
    assert places_holding("Cy Example", environment)
    assert places_holding(STORED_PASSWORD, environment) == set()
    ada = api.get("/api/connectors/joiners/resources/user/ada")
    assert ada["attributes"] == {"PasswordLastSet": "1/5/2026"}

    numbered = "Employee ID,Username,Name\n1,ada,Ada Example\n2,bo,Bo Example\n"
    stats = upload(api, numbered, "joiners")["stats"]
    assert (stats["added"], stats["updated"]) == (0, 2)


def test_the_next_upload_changes_only_what_differs(upgraded):
    stats = upload(upgraded.caller("operator"), STAFF_LIST.replace("Lyon", "Paris"))["stats"]
    assert (stats["unchanged"], stats["updated"], stats["added"], stats["staled"]) == (1, 1, 0, 0)


def test_old_cursors_the_replica_file_and_the_share_go_on_and_get_the_profiles(upgraded, api):
    notes, follower = upgraded.notes, upgraded.caller("follower")
    before = api.resources("staff")
    wait_until(lambda: not api.get("/api/connectors/staff/sync-config/user/status")["reshaping"])
    wait_until(lambda: not api.get("/api/connectors/staff/sync-config/group/status")["reshaping"])
    assert api.resources("staff") == before
    upgraded.surroundings.upstreams["staff"].put("user", user(2, title="Moved"), modified=LONG_AGO)
    stats = api.sync("staff")
    assert (stats["updated"], stats["unchanged"]) == (1, 6)

    def pulled_from(cursor):
        page = follower.get(f"/sync/v1/pull?aggregate=staff.user&cursor={cursor}")["data"]
        assert page["complete"]
        return [change["entity"]["externalId"] for change in page["changes"]]

    everyone = ["u-1", "u-3", "u-4", "u-5", "u-6", "u-7", "u-8", "u-2"]
    assert pulled_from(notes["cursors"]["at the head"]) == everyone
    assert pulled_from(notes["cursors"]["within a snapshot"]) == everyone

    changes = []
    path = upgraded.scratch / REPLICA_FILE
    with Replica(upgraded.address, notes["tokens"]["follower"], path) as replica:
        assert replica.get("staff.user", "u-1")["displayName"] == "Zoë 李"
        replica.pull(changes.append)
        assert {change["type"] for change in changes} == {"upsert"}
        assert replica.get("staff.user", "u-3")["profile"]["emails"] == ["user3@example.com"]
        assert replica.get("staff.user", "u-2")["attributes"]["title"] == "Moved"
        assert replica.get("staff.user", "u-8") is None
        assert replica.get("staff.group", "g-2")["attributes"]["members"] == ["g-1", "u-3"]

    shared = upgraded.caller("partner").resources(notes["connectors"]["staff"])
    assert shared["u-2"]["attributes"]["title"] == "Moved"


def test_a_shares_reader_sees_the_audit_entries_that_the_release_stored(upgraded):
    notes = upgraded.notes
    staff = notes["connectors"]["staff"]
    stored = {
        entry["id"]
        for entry in notes["answers"]["admin"]["/api/audit-log?pageSize=1000"]["data"]
        if (entry["connectorId"], entry["meta"].get("resourceType")) == (staff, "user")
        and entry["runId"]
        and entry["event"] != "preview_requested"
    }

    seen = upgraded.caller("partner").get(f"/api/audit-log?connectorId={staff}&pageSize=1000")

    assert set() < stored <= {entry["id"] for entry in seen["data"]}
    assert {entry["meta"]["resourceType"] for entry in seen["data"]} == {"user"}


def test_what_the_release_stored_is_found_by_queries(api):
    def found(query):
        answer = api.request("GET", f"/api/resources?connector=staff&type=user&{query}")
        return answer.status_code != 503 and [one["externalId"] for one in answer.json()["data"]]

    assert wait_until(lambda: found("q=zoe")) == ["u-1"]
    assert found("email=USER3@example.com") == found('filter=email sw "user3"') == ["u-3"]


def test_deriving_profiles_announces_nothing_and_the_past_begins_at_the_upgrade(upgraded, api):
    for resource_type in ("user", "group"):
        status = f"/api/connectors/staff/sync-config/{resource_type}/status"
        wait_until(lambda status=status: not api.get(status)["reshaping"])
    changes = api.get("/api/changes?limit=1000")["data"]
    assert "collection.loaded" not in [
        change["type"] for change in changes if change["data"]["collection"].startswith("staff.")
    ]
    derived = {
        c["data"]["collection"] for c in changes if c["data"]["source"].get("cause") == "mapping"
    }
    # Other tests upload to these, which names their id column and so changes some profiles.
    assert derived <= {"joiners.user", "sheet.user"}

    group = api.resources("staff", "group")["g-2"]
    path = f"/api/resources/{group['id']}/members"
    periods = api.get(f"{path}/periods")
    upgrade = periods["knownSince"]
    assert upgrade > group["updatedAt"]
    assert {(one["externalId"], one["since"]) for one in periods["data"]} == {
        ("g-1", upgrade),
        ("u-3", upgrade),
    }
    assert {one["externalId"] for one in api.get(f"{path}?at={upgrade}")["data"]} == {"g-1", "u-3"}
    for too_early in (f"{path}?at=", f"{path}/periods?from="):
        refusal = api.request("GET", too_early + group["updatedAt"])
        assert (refusal.status_code, upgrade in refusal.text) == (422, True)


def test_no_token_and_no_share_has_gained_access(upgraded):
    connectors = upgraded.notes["connectors"]
    refusals = [
        ("revoked", "GET", "/api/me", 401),
        ("reader", "POST", "/api/connectors/staff/sync", 403),
        ("operator", "GET", "/api/tokens", 403),
        ("shop", "GET", "/api/connectors", 403),
        ("follower", "GET", "/sync/v1/pull?aggregate=crm.user", 403),
        ("partner", "GET", f"/api/connectors/{connectors['crm']}/resources", 404),
        ("partner", "GET", f"/api/connectors/{connectors['staff']}/resources/group/g-1", 404),
    ]
    answered = [
        (name, method, path, upgraded.caller(name).request(method, path).status_code)
        for name, method, path, _ in refusals
    ]
    assert answered == refusals


def test_a_recovery_is_announced_under_the_old_secret_and_no_alert_is_repeated(upgraded, api):
    def arrived():
        webhook = Webhook(upgraded.notes["destination"]["signingSecret"])
        requests = list(upgraded.surroundings.receiver.requests)
        alerts = [webhook.verify(request.body, dict(request.headers)) for request in requests]
        return [(alert["type"], alert["data"]["connector"]["slug"]) for alert in alerts]

    api.sync("locked-out")
    wait_until(lambda: ("sync.recovered", "locked-out") in arrived())
    assert not {("sync.failed", "locked-out"), ("removals.held", "shrunk")} & set(arrived())


def test_the_member_logs_in_and_every_page_within_two_clicks_opens(upgraded):
    member = upgraded.notes["member"]
    browser = log_in(upgraded.address, member["email"], member["password"])
    assert browser is not None

    def links_on(path):
        page = browser.get(path)
        assert (page.status_code, page.url.path != "/login") == (200, True), path
        return {unescape(link) for link in re.findall(r'<a [^>]*href="(/[^"#]*)', page.text)}

    near = links_on("/")
    further = set().union(*map(links_on, near)) - near
    assert any("/runs/" in path for path in further)
    for path in further:
        links_on(path)
