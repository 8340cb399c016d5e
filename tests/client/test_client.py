"""`Client` against the real server."""

import re
import subprocess
import sys
from datetime import timedelta

import pytest

from app.connectors.store import get_connector
from app.core.clock import now
from app.mirror.collections import ensure_collection
from app.mirror.write.plan import Origin
from syncstead_client import Client, Refused, Unavailable, quote
from tests.support.api_client import create_token
from tests.support.commands import CHECKOUT
from tests.support.feed import Source
from tests.support.writing import write

AWKWARD = 'R&D "+" \\ 100% 李'
USERS = {
    "ann": (
        "Ann Lee",
        {"emails": ["ann.lee@example.com", "a.lee@example.org"], "managerId": "jose"},
    ),
    "bo": ("Bo Left", {"active": False}),
    "gone": ("Gus Gone", {}),
    "joann": ("Joann Lee", {"emails": ["joann.lee@example.com"], "department": AWKWARD}),
    "jose": ("José García", {}),
}


@pytest.fixture
def hr(app, workspace_id):
    source, usual = Source(app, workspace_id, "hr"), {"active": True, "department": "Sales"}
    records = [
        {"externalId": external_id, "displayName": name, "attributes": usual | attributes}
        for external_id, (name, attributes) in USERS.items()
    ]
    source.put_each("group", {"on-call": {"members": ["ann", "bo", "gone"]}})
    source.put_each("group", {"admins": {"members": ["on-call", "jose"]}})
    with source.scope():
        collection = ensure_collection(get_connector(source.id), "user")
        write(collection, Origin("push", None, now()), records)
    source.mark_stale("user", "gone")
    return source


@pytest.fixture
def token(app, workspace_id, hr):
    return create_token(app, workspace_id, "connector:read")


@pytest.fixture
def client(live_server, token):
    return Client(live_server, token)


def ids(resources):
    return [resource["externalId"] for resource in resources]


def refusal(ask):
    with pytest.raises(Refused) as raised:
        ask()
    return raised.value


def test_find_passes_on_every_condition_through_all_pages(app, workspace_id, client):
    Source(app, workspace_id, "crm").put("user", "zed")

    def users(**conditions):
        return ids(client.find("hr", type="user", page_size=2, **conditions))

    assert users() == users(q="") == ["ann", "bo", "joann", "jose"]
    assert (users(stale=True), len(users(stale="any"))) == (["gone"], 5)
    assert users(active=False) == ["bo"]
    assert users(email="ann.lee@example.com") == ["ann"]
    assert users(member_of="admins", active=True) == ["ann", "jose"]
    assert users(filter=f"profile.department eq {quote(AWKWARD)}") == ["joann"]
    assert users(filter="displayName eq " + quote('x" or displayName ne "x')) == []
    assert users(filter=f"profile.active eq {quote(False)}") == ["bo"]
    assert users(sort="-externalId", limit=3) == ["jose", "joann", "bo"]
    [ann] = client.find("hr", q="lee ann", fields=["profile.department", "externalId"], limit=1)
    assert (ann["profile"], "attributes" in ann) == ({"department": "Sales"}, False)
    everywhere = client.find(type="user", sort="externalId", page_size=2)
    assert (everywhere.total, everywhere.freshness.level) == (5, "fresh")
    assert ids(everywhere) == ["ann", "bo", "joann", "jose", "zed"]
    assert not client.find(email="nobody@example.com")


def test_lookup_takes_more_than_one_request_can(client):
    strangers = [f"{n}@example.com" for n in range(1000)]
    found = client.lookup("hr", emails=["ann.lee@example.com", *strangers, "A.Lee@example.org"])
    assert (ids(found.data), found.missing, found.freshness.level) == (["ann"], strangers, "fresh")

    long_ids = [f"{n}{'é' * 400}" for n in range(500)]
    found = client.lookup("hr", external_ids=iter([*long_ids, "gone", "ann"]), expand=["manager"])
    assert found.missing == [*long_ids, "gone"]
    assert [user["manager"]["externalId"] for user in found.data] == ["jose"]

    [group] = client.lookup("hr", "group", external_ids=["admins"], fields="externalId").data
    assert (group["externalId"], "attributes" in group) == ("admins", False)


def test_membership_says_whether_and_how(app, workspace_id, live_server, client):
    def admins(**options):
        answers = {m: client.is_member("hr", m, "admins", **options) for m in [*USERS, "absent"]}
        assert {type(answer) for answer in answers.values()} == {bool}
        return [member for member, answer in answers.items() if answer]

    assert admins() == ["ann", "jose"]
    assert admins(transitive=False) == ["jose"]
    assert admins(include_inactive=True) == ["ann", "bo", "jose"]
    ann, bo = (client.membership("hr", member, "admins") for member in ("a.lee@example.org", "bo"))
    assert (bool(ann), ann.path, ann.active) == (True, ["on-call", "admins"], True)
    assert (bool(bo), bo.active, bo.freshness.level) == (False, False, "fresh")

    narrow = create_token(app, workspace_id, "connector:read", fields=["displayName"])
    ann = Client(live_server, narrow).membership("hr", "ann", "admins")
    assert (ann.is_member, ann.active) == (True, None)


def test_the_servers_errors_are_raised_with_its_words(live_server, hr, client):
    mistake = refusal(lambda: list(client.find("hr", filter="displayName is 7")))
    assert (mistake.status, mistake.code) == (422, "validation_error")
    assert [detail["field"] for detail in mistake.details] == ["filter"]
    assert refusal(lambda: client.is_member("hr", "ann", "no such group")).status == 404
    assert refusal(lambda: client.lookup("nowhere", external_ids=["ann"])).status == 404
    assert refusal(lambda: Client(live_server, "ss_api_wrong").find().total).status == 401

    last_success = now().replace(microsecond=0) - timedelta(hours=2)
    hr.succeeded_at(last_success)
    assert client.find("hr", max_age=timedelta(days=1)).freshness.last_success_at == last_success
    for ask in (
        lambda: list(client.find("hr", max_age="1h")),
        lambda: client.lookup("hr", external_ids=["ann"], max_age="1h"),
        lambda: client.is_member("hr", "ann", "admins", max_age=timedelta(hours=1)),
    ):
        with pytest.raises(Unavailable) as raised:
            ask()
        assert (type(raised.value), raised.value.code) == (Unavailable, "too_old")


def test_the_docs_example_prints_what_it_says(live_server, token):
    page = (CHECKOUT / "docs" / "client.md").read_text()
    script, printed = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    variables = {
        "PYTHONPATH": CHECKOUT / "client" / "src",
        "SYNCSTEAD_URL": live_server,
        "SYNCSTEAD_TOKEN": token,
    }

    command = [sys.executable, "-S", "-X", "utf8", "-c", script]
    assert subprocess.check_output(command, env=variables, text=True, timeout=60) == printed
