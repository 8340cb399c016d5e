import pytest
from standardwebhooks import Webhook

from tests.support.alerts import SECRET_PATH, Receiver
from tests.support.api_client import api_client, create_workspace, refused_fields

DESTINATIONS = "/api/alert-destinations"


@pytest.fixture
def receiver():
    with Receiver() as listening:
        yield listening


def add(admin, receiver, **fields):
    return admin.post(DESTINATIONS, json={"name": "On call", "url": receiver.address, **fields})


def test_a_destination_is_added_tested_changed_and_deleted(admin, receiver):
    created = add(admin, receiver)
    assert (created.status_code, receiver.requests) == (201, [])
    one = f"{DESTINATIONS}/{created.json['id']}"

    assert admin.post(f"{one}/test").json["ok"] is True
    [request] = receiver.requests
    event = Webhook(created.json["signingSecret"]).verify(request.body, dict(request.headers))
    assert (event["type"], request.path) == ("alert.test", SECRET_PATH)

    changed = admin.patch(one, json={"events": ["removals.held"], "url": f"{receiver.url}/new"})
    assert (changed.json["name"], changed.json["events"]) == ("On call", ["removals.held"])
    receiver.answers = [503]
    failed = admin.post(f"{one}/test").json
    assert (failed["ok"], receiver.requests[1].path) == (False, "/new")
    assert "503" in failed["message"]
    deliveries = admin.get("/api/alert-deliveries").json["data"]
    assert [delivery["status"] for delivery in deliveries] == ["failed", "delivered"]

    assert admin.delete(one).status_code == 204
    assert admin.get(one).status_code == 404
    assert admin.get("/api/alert-deliveries").json["total"] == 0


def test_neither_address_nor_secret_is_shown_again(admin, receiver):
    created = add(admin, receiver)
    one = f"{DESTINATIONS}/{created.json['id']}"
    receiver.answers = [404]

    answers = [admin.post(f"{one}/test"), admin.patch(one, json={"name": "Night"})]
    answers += map(admin.get, [one, DESTINATIONS, "/api/alert-deliveries", "/api/audit-log"])

    assert [answer.status_code for answer in answers] == [200] * 6
    shown = "".join(answer.text for answer in answers)
    assert SECRET_PATH not in shown + created.text
    assert created.json["signingSecret"] not in shown


def test_bad_destinations_are_refused_by_field(admin, receiver):
    bad = add(admin, receiver, name=" ", kind="email", url="ftp://example.com", events=["nope"])

    assert refused_fields(bad) == ["events.0", "kind", "name", "url"]
    assert refused_fields(add(admin, receiver, events=[])) == ["events"]


def test_a_workspace_has_at_most_twenty_destinations(admin, receiver):
    statuses = [add(admin, receiver, kind="slack").status_code for _ in range(21)]

    assert statuses == [201] * 20 + [409]


def test_another_workspace_sees_none_of_it(app, admin, receiver):
    one = f"{DESTINATIONS}/{add(admin, receiver).json['id']}"
    admin.post(f"{one}/test")
    other = api_client(app, create_workspace(app, "other"))

    assert other.get(DESTINATIONS).json["total"] == 0
    assert other.get("/api/alert-deliveries").json["total"] == 0
    assert other.post(f"{one}/test").status_code == 404
