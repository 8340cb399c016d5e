"""A marked value goes through every writer into every copy, and must then be found in none."""

import json
import secrets
from io import BytesIO
from uuid import UUID

import pytest

from app.core.database import Model
from app.ops.alerts.announcing import announce_changes
from app.ops.reshaping.copies import COPIES
from tests.support.api_client import api_client, created, sync
from tests.support.changes import Application, deliver
from tests.support.dashboard import logged_in
from tests.support.faulty_upstream import group, user
from tests.support.mirrored import execute
from tests.support.sources import Shop, Source, run_sql
from tests.support.traces import places_holding

# The tables that neither scrubbing nor erasing has to visit.
EXEMPT = {
    "Syncstead's own accounts": {"workspace", "user_account", "workspace_member", "api_token"},
    "what an admin has set up": {
        "connector",
        "connector_share",
        "connector_sync_config",
        "collection_access",
        "alert_destination",
        "signing_key",
        "subscription",
    },
    "append-only, so it is given no record's values": {"audit_log"},
    "only counts, positions, codes and times": {
        "feed_mark",
        "guard_step",
        "deletion",
        "feed_follower",
        "push_snapshot",
        "alert_state",
        "subscription_alert_state",
        "change_log",
        "change_batch",
        "run_total",
        "live_process",
        "cleanup_result",
    },
    "what a source says of itself": {"push_source"},
    "only a file's headers": {"upload_columns"},
    "encrypted under a key that only the form's sender has": {"form_receipt"},
    "only a keyed hash": {"suppression"},
    "sealed, and deleted when the work is done": {"reshape_task"},
}
GUARDED = {"massChanges": "hold", "removalGuard": {"maxPercent": 1, "minCount": 1}}


def test_every_table_is_a_known_copy_or_exempt_for_a_reason(app):
    copies = [table for copy in COPIES.values() for table in copy.tables]
    exempt = [table for tables in EXEMPT.values() for table in tables]
    assert sorted(copies + exempt) == sorted(Model.metadata.tables)


@pytest.fixture
def wiki():
    with Application() as listening:
        yield listening


@pytest.fixture
def marker():
    return f"Mark{secrets.token_hex(6)}"


@pytest.fixture
def admin(app, workspace_id, upstream, wiki):
    client = api_client(app, workspace_id)
    destination = {"name": "Ops", "url": f"{upstream.url}/alerts"}
    created(client.post("/api/alert-destinations", json=destination))
    wiki.subscribe(client)
    return client


@pytest.fixture
def hr(admin, upstream):
    return Source(admin, "hr", "command", upstream.command_settings())


def announce(app):
    with app.app_context():
        announce_changes()
    deliver(app)


def preview(hr):
    answer = hr.admin.post(f"{hr.path}/sync-config/user/preview", json={"wait": False})
    assert execute(hr.app, UUID(answer.json["runId"]))


def look_up(hr, external_id, **query):
    return hr.admin.get(f"{hr.path}/resources/user/{external_id}", query_string=query)


def push(shop, kind, records, **fields):
    body = {"resourceType": "user", "resources": records, **fields}
    return shop.client.post(f"{shop.project}/sync/{kind}", json=body)


def erase(source, external_id, resource_type="user"):
    wanted = {"resourceType": resource_type, "externalId": external_id}
    assert source.admin.post(f"{source.path}/erase", json=wanted).status_code == 202


def leave_a_draft(sheet, content):
    form = {"file": (BytesIO(content.encode()), "people.csv"), "resource_type": "user"}
    assert logged_in(sheet.app).post(f"/connectors/{sheet.id}/upload", form).status_code in (
        302,
        303,
    )


def test_an_excluded_attribute_of_a_pulled_connector(app, environment, upstream, hr, wiki, marker):
    def paid(number, year, **more):
        pay = f"{marker}-{year}"
        return user(number, salary=pay, job={"grade": year, "bonus": pay}, **more)

    def through_every_writer(year):
        upstream.put("user", *(paid(number, year) for number in range(1, 7)))
        upstream.put(
            "user",
            {"externalId": "bad-1", "attributes": [marker]},
            {"externalId": "bad-2", "email": {"salary": marker}},
            {"attributes": {"salary": marker}},
        )
        run = sync(hr.admin, "hr", strategy="full")
        assert (run["status"], run["stats"]["rejected"]) == ("success", 3 + (year > 1) * (year - 1))
        upstream.put("user", paid(1, year + 10))
        assert sync(hr.admin, "hr", strategy="incremental")["stats"]["updated"] == 1
        preview(hr)
        assert hr.event("updated", "u-2", paid(2, year + 10)).status_code == 200
        upstream.put("user", paid(3, year + 10))
        assert hr.event("updated", "u-3").status_code == 202
        hr.refetch()
        assert hr.event("deleted", "u-4").status_code == 200
        upstream.remove("user", "u-5")
        upstream.put("user", paid(6, year + 10) | {"email": None})
        last = sync(hr.admin, "hr", strategy="full", removalGuard=None)
        upstream.put("user", paid(1, year) | {"email": None}, paid(2, year) | {"email": None})
        assert sync(hr.admin, "hr", **GUARDED)["stats"]["heldChanges"] >= 2
        upstream.put("user", paid(100 + year, year))
        assert look_up(hr, f"u-{100 + year}").status_code == 200
        announce(app)
        return last

    by_salary = {"active": {"from": "salary", "true": ["a"], "false": ["b"]}}
    hr.configure("user", payloadCapture="all", staleRetention="0s", profileMapping=by_salary)
    hr.reshape()
    run = through_every_writer(1)
    resource_id = hr.resources()["u-3"]["id"]
    visit = logged_in(app)
    after_the_first_load = hr.admin.get("/api/changes").json["data"][0]["timestamp"]
    reads = [
        lambda: hr.admin.get(f"/api/resources/{resource_id}/history").text,
        lambda: visit.get(f"/runs/{run['id']}").text,
        lambda: hr.admin.get(f"/api/runs/{run['id']}/pages").text,
        lambda: hr.admin.get(f"{hr.path}/sync-config/user/status").text,
        lambda: look_up(hr, "u-3").text,
        lambda: visit.get("/").text,
        lambda: hr.admin.get("/api/changes").text,
        lambda: hr.admin.get(f"/api/resources/{resource_id}?at={after_the_first_load}").text,
        lambda: str(wiki.deliveries()),
        lambda: visit.get(f"/runs/{run['id']}/pages/1").text,
    ]
    assert [marker in read() for read in reads] == [True] * len(reads)
    assert places_holding(marker, environment) == {
        "connector_resource",
        "resource_key",
        "resource_history",
        "resource_tombstone",
        "held_change",
        "former_version",
        "subscription_delivery",
        "captured_content",
        "collection",
        "sync_run",
        "alert_delivery",
        "redis",
    }

    hr.configure("user", attributeRules={"exclude": ["*SALARY*", "job.bonus"]})
    assert hr.status("user")["reshaping"]
    assert [marker in read() for read in reads] == [False] * len(reads)
    while_pending = reads[0]()
    hr.reshape()

    assert not hr.status("user")["reshaping"]
    assert places_holding(marker, environment) == set()
    assert reads[0]() == while_pending
    assert json.loads(while_pending)["data"][0]["changes"] == [
        {"field": "attributes.job", "old": {"grade": 1}, "new": {"grade": 11}}
    ]
    hr.configure("user", removalGuard=None)
    through_every_writer(2)
    assert places_holding(marker, environment) == set()


def test_an_excluded_attribute_of_pushes_and_uploads(environment, admin, marker):
    shop, sheet = Shop(admin), Source(admin, "sheet", "csv")
    sheet.finish(sheet.upload("Employee ID\ne-2\n"))
    # In the last two rows, a salary stands where an id might.
    file = f"Name,Salary,Employee ID,Note\nAda,{marker},e-1,\nBo, Jr,{marker},e-2,x\n,{marker}\n"
    records = [
        user(1, salary=marker),
        user(2) | {"salary": marker},
        {"externalId": "u-3", "attributes": marker},
        [marker],
        {"displayName": "No id", "attributes": {"salary": marker}},
    ]
    unreadable = {"products": [{"id": "p-9", "note": "?", "salary": marker}], "salary": marker}
    unreadable = json.dumps(unreadable).encode().replace(b"?", b"\xff")

    def accept_from_every_writer():
        return [
            push(shop, "full", records, snapshotId="s", final=True, totalItems=5),
            push(shop, "delta", records),
            shop.delta([{"id": "p-1", "title": "Tea", "salary": marker}]),
            shop.client.post(f"{shop.project}/sync/delta", data=unreadable),
            shop.delete("p-1", {"salary": marker}, salary=marker),
            sheet.upload(file),
        ]

    def outcomes(accepted):
        shop.drain()
        sheet.drain()
        jobs = [shop.job(answer) for answer in accepted]
        return [
            [job[name] for name in ("status", "succeeded", "errors", "warning")] for job in jobs
        ]

    by_salary = {"active": {"from": "salary", "true": ["a"], "false": ["b"]}}
    shop.configure("user", profileMapping=by_salary)
    shop.reshape()
    first = accept_from_every_writer()
    without_rules = outcomes(first)
    assert marker in str(shop.job(first[1])["warnings"])
    waiting = accept_from_every_writer()
    found = places_holding(marker, environment)
    assert found == {
        "former_version",
        "connector_resource",
        "resource_key",
        "resource_tombstone",
        "collection",
        "push_outbox",
        "push_job",
    }

    for source, resource_type in ((shop, "user"), (shop, "product"), (sheet, "user")):
        source.configure(resource_type, attributeRules={"exclude": ["salary"]})
        assert marker not in str(shop.job(first[1]))
        source.reshape()
    assert places_holding(marker, environment) == set()

    again = accept_from_every_writer()
    assert places_holding(marker, environment) == set()
    # Of a shifted row's possible ids, only those that the mirror has are left.
    too_long, too_short = without_rules[-1][2]
    assert (too_long["externalId"], too_short["externalId"]) == (None, marker)
    too_long["externalId"], too_short["externalId"] = "e-2", None
    assert outcomes(waiting) == outcomes(again) == without_rules
    assert places_holding(marker, environment) == set()
    assert (shop.live(), sheet.live()) == ({"u-1", "u-2"}, {"e-1", "e-2"})


def test_an_erased_record_of_a_pulled_connector(app, environment, admin, upstream, hr, marker):
    external_id = f"id-{marker}"

    def person(year, **fields):
        names = {"displayName": f"Ada {marker} {year}", "email": f"{marker}{year}@example.com"}
        return {"externalId": external_id, **names, "attributes": {"note": marker}, **fields}

    def through_every_writer():
        upstream.put("user", person(1))
        preview(hr)
        runs = [sync(admin, "hr", strategy="full", removalGuard=None)]
        upstream.put("user", person(2))
        runs.append(sync(admin, "hr", strategy="incremental"))
        answers = [hr.event("deleted", external_id), hr.event("created", external_id, person(3))]
        upstream.put("user", person(3, email=None), user(1) | {"email": None})
        runs.append(sync(admin, "hr", strategy="full", **GUARDED))
        answers.append(hr.event("updated", external_id, webhook_id=f"{external_id}-1"))
        assert [run["error"] for run in runs] == [None] * 3
        assert {answer.status_code for answer in answers} <= {200, 202}
        return look_up(hr, external_id, refresh="true").status_code

    upstream.add_users(3)
    upstream.put("group", group(1), group(2) | {"externalId": external_id})
    sync(admin, "hr", "group", filterRules={"groupIds": ["g-1"]})
    hr.configure("user", payloadCapture="all")
    assert through_every_writer() == 200
    upstream.unlisted = {external_id}
    assert sync(admin, "hr", removalGuard=None)["warnings"][0]["code"] == "unlisted_records"
    upstream.unlisted = set()
    upstream.put("user", person(3, attributes="unreadable"))
    sync(admin, "hr", strategy="incremental")
    announce(app)
    # Held, and rejected without its id, in a listing that stays open.
    upstream.put("user", person(5))
    sync(admin, "hr")
    upstream.put("user", person(5, email=None), person(3, externalId=None), user(4), user(5))
    upstream.fail(page=2)
    sync(admin, "hr", strategy="full", pageSize=5, **GUARDED)
    upstream.heal()
    upstream.put("user", person(4))
    look_up(hr, external_id, refresh="true")
    assert places_holding(marker, environment) == {
        "connector_resource",
        "resource_search",
        "resource_key",
        "resource_history",
        "resource_tombstone",
        "held_change",
        "captured_content",
        "change",
        "former_version",
        "subscription_delivery",
        "listing_page",
        "left_out_group",
        "collection",
        "sync_run",
        "alert_delivery",
        "webhook_delivery",
        "webhook_refetch",
        "redis",
    }

    erase(hr, external_id)
    erase(hr, external_id, "group")
    assert hr.status("user")["reshaping"]
    assert external_id not in hr.resources()
    hr.reshape()

    assert not hr.status("user")["reshaping"]
    assert places_holding(marker, environment) == set()
    upstream.clear("user")
    upstream.add_users(5)
    fetches = len(upstream.requests_of("get"))
    assert through_every_writer() == 404
    hr.refetch()
    sync(admin, "hr", "group")
    announce(app)
    assert len(upstream.requests_of("get")) == fetches
    assert places_holding(marker, environment) == set()
    assert hr.status("user")["warnings"] == []


def test_an_erased_id_in_the_address_of_a_failure(app, environment, admin, upstream, marker):
    idp = Source(admin, "idp", "scim", upstream.scim_settings())
    upstream.put("user", user(1), user(2) | {"externalId": f"cn=Ada {marker}"})
    sync(admin, "idp", removalGuard=None)
    upstream.remove("user", f"cn=Ada {marker}")
    upstream.fail(403, kind="get")
    run = sync(admin, "idp")
    announce(app)
    assert marker in run["error"]
    assert places_holding(marker, environment) >= {"sync_run", "alert_delivery"}

    erase(idp, f"cn=Ada {marker}")
    idp.reshape()

    assert "/Users/[erased] answered" in admin.get(f"/api/runs/{run['id']}").json["error"]
    assert places_holding(marker, environment) == set()


def test_an_erased_record_of_pushes_and_uploads(app, environment, admin, marker):
    shop, sheet = Shop(admin), Source(admin, "sheet", "csv")
    person = {"externalId": marker, "displayName": f"Ada {marker}", "attributes": {"groups": ["g"]}}
    records = [person, user(1), {"externalId": "u-2", "email": []}, user(3)]
    file = f"id,Name\n{marker},Ada {marker}\ne-1,Bo\n{marker},Ada,{marker}\ne-2,Cy,Shifted\n"

    def accept_from_every_writer():
        return [
            push(shop, "delta", [person | {"attributes": 5}]),
            shop.delete(marker, None, resourceType="user"),
            push(shop, "full", records, snapshotId="s", final=True, totalItems=4),
            shop.delta([{"id": marker}]),
            sheet.upload(file),
        ]

    accept_from_every_writer()
    shop.drain()
    sheet.drain()
    waiting = accept_from_every_writer()
    leave_a_draft(sheet, file)
    assert places_holding(marker, environment) >= {
        "connector_resource",
        "membership",
        "push_outbox",
        "push_job",
    }

    for source, resource_type in ((shop, "user"), (shop, "product"), (sheet, "user")):
        erase(source, marker, resource_type)
        source.reshape()
    assert places_holding(marker, environment) == set()
    assert run_sql(app, "SELECT count(*) FROM upload_draft") == [(0,)]

    again = accept_from_every_writer()
    assert places_holding(marker, environment) == set()
    shop.drain()
    sheet.drain()
    for accepted in (waiting, again):
        jobs = [shop.job(answer) for answer in accepted]
        failed = [[(e["index"], e["externalId"]) for e in job["errors"]] for job in jobs]
        assert failed == [[], [(1, None)], [(2, "u-2")], [], [(3, "e-2")]]
        assert {(job["status"], job["warning"]) for job in jobs} == {("success", None)}
    assert (shop.live(), sheet.live()) == ({"u-1", "u-3"}, {"e-1"})
    assert places_holding(marker, environment) == set()
