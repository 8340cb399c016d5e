"""The screens of a feed token that is kept from some statuses."""

import pytest

from tests.support.api_client import api_client
from tests.support.dashboard import text_of
from tests.support.feed import Reader, Source

FORM = {"name": "Tablet", "aggregates": "hr.seat", "lifetime_days": "0"}


@pytest.fixture
def hr(app, workspace_id):
    source = Source(app, workspace_id, "hr")
    source.put("seat", "a", "b", status="active", desk=1)
    return source


@pytest.fixture
def kiosk(app, workspace_id, hr):
    grants = [{"name": "hr.seat", "exceptStatus": ["invited", "<b>new"]}]
    return Reader(api_client(app, workspace_id, "feed", name="Kiosk", aggregates=grants), "hr.seat")


def test_the_form_takes_statuses_by_aggregate_and_the_list_shows_them(admin, api, hr):
    for typed, problem in {
        "hr.seat:Closed": "Must not be closed",
        "hr.seat:": "Must not be blank",
        "invited": "must be one of the token's aggregates, a colon and a status",
        "hr.seats:invited": "must be one of the token's aggregates",
    }.items():
        refused = admin.post("/tokens?kind=feed", FORM | {"except_status": typed})
        assert (refused.status_code, problem in text_of(refused)) == (422, True), typed

    admin.post("/tokens?kind=feed", FORM | {"except_status": 'hr.seat:Invited, "hr.seat:<b> x"'})

    assert api.get("/api/tokens").json["data"][0]["aggregates"] == [
        {"name": "hr.seat", "exceptStatus": ["invited", "<b> x"]}
    ]
    assert "hr.seat, except where status is invited or <b> x" in admin.read("/tokens")


def test_the_backlog_counts_no_invitation(admin, api, hr, kiosk):
    kiosk.catch_up()
    hr.put("seat", "withdrawn", "erased", "accepts", status="invited")
    hr.delete("seat", "withdrawn")
    api.post("/api/connectors/hr/erase", json={"resourceType": "seat", "externalId": "erased"})
    page = admin.read("/followers")
    assert "Except where status is invited or <b>new" in page
    assert "Up to date" in page

    hr.put("seat", "accepts", status="active")
    hr.put("seat", "a", status="invited")
    api.post("/api/connectors/hr/erase", json={"resourceType": "seat", "externalId": "b"})

    assert "3 changes behind" in admin.read("/followers")
    assert len(kiosk.catch_up()) == 3


def test_rules_that_remove_the_status_are_warned_of_before_and_after(admin, api, hr, kiosk):
    editor = f"/connectors/{hr.id}/collections/seat/attributes"
    warning = "The feed token Kiosk is kept from records whose status is invited or <b>new"

    assert warning in text_of(admin.post(editor, {"mode": "only", "entries": "desk"}))
    assert warning in text_of(admin.post(f"{editor}/trial", {"entries": "stat*"}))
    assert "Kiosk" not in text_of(admin.post(f"{editor}/trial", {"entries": "desk"}))
    assert "Gets no records" not in admin.read("/followers")

    api.put("/api/connectors/hr/sync-config/seat", json={"attributeRules": {"only": ["desk"]}})
    assert "Gets no records" in admin.read("/followers")
