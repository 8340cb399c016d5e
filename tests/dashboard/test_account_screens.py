"""Tokens, members, the password, the audit log and the API reference."""

import re

from tests.support.api_client import (
    add_connector,
    api_client,
    client_with,
    create_workspace,
    listed,
    sync,
)
from tests.support.dashboard import PASSWORD, Visit, logged_in, text_of

NEW_PASSWORD = {"password": "a better password", "repeated": "a better password"}


def shown_secret(response):
    return re.search(r'class="copyable"><code>([^<]+)', response.text)[1]


def test_a_token_is_shown_once_and_works_until_it_is_revoked(app, admin, api):
    form = {"name": "<b>Reports</b>", "scopes": "connector:read", "lifetime_days": "30"}
    secret = shown_secret(admin.post("/tokens", form))
    program = client_with(app, secret)

    assert program.get("/api/me").json["scopes"] == ["connector:read"]
    assert "<b>Reports</b>" in admin.read("/tokens")
    assert secret not in admin.get("/tokens").text
    token = api.get("/api/tokens").json["data"][0]
    assert token["expiresAt"] is not None

    admin.post(f"/tokens/{token['id']}/revoke")
    assert program.get("/api/me").status_code == 401


def test_a_device_token_takes_owner_attributes_and_then_needs_a_subject(admin, api):
    form = {"name": "Tablet", "aggregates": "hr.role\nhr.badge:userId", "lifetime_days": "0"}

    refused = admin.post("/tokens?kind=feed", form)
    assert refused.status_code == 422
    assert "Is required when an aggregate has an owner attribute" in text_of(refused)
    assert admin.post("/tokens?kind=feed", {**form, "aggregates": "hr.badge:"}).status_code == 422

    admin.post("/tokens?kind=feed", {**form, "subject": "u-7"})
    assert api.get("/api/tokens").json["data"][0]["aggregates"] == [
        {"name": "hr.role"},
        {"name": "hr.badge", "ownerAttribute": "userId"},
    ]


def test_a_new_member_logs_in_and_is_out_at_once_when_removed(app, admin, api):
    added = admin.post("/members", {"email": "bo@example.test", "role": "viewer"})
    bo = Visit(app)
    bo.post("/login", {"email": "bo@example.test", "password": shown_secret(added)})
    bo_id = api.get("/api/members").json["data"][1]["id"]
    assert bo.get("/members").status_code == 403

    admin.post(f"/members/{bo_id}/role", {"role": "admin"})
    assert "bo@example.test" in bo.read("/members")

    admin.post(f"/members/{bo_id}/remove")
    assert bo.get("/members").location.startswith("/login")


def test_the_last_admin_is_told_why_they_stay(admin, api):
    own_id = api.get("/api/members").json["data"][0]["id"]
    for action in ("remove", "role"):
        page = admin.post(f"/members/{own_id}/{action}", {"role": "viewer"}, follow_redirects=True)
        assert "is the last admin" in text_of(page)


def test_changing_the_password_keeps_this_login_and_ends_the_others(app, admin):
    elsewhere = logged_in(app)
    refused = admin.post("/account/password", {"current_password": "a guess", **NEW_PASSWORD})
    assert "Is not your current password" in text_of(refused)
    assert elsewhere.get("/").status_code == 200

    admin.post("/account/password", {"current_password": PASSWORD, **NEW_PASSWORD})

    assert "Your password is changed" in admin.read("/account/password")
    assert elsewhere.get("/").location.startswith("/login")


def test_the_audit_log_is_narrowed_by_event(admin, api):
    assert "admin@default.example" in admin.read("/audit-log?event=member_added")
    assert "created the token" in admin.read("/audit-log?connector=malformed")
    assert "created the token" not in admin.read("/audit-log?event=member_added")
    assert "No entry matches" in admin.read("/audit-log?event=%00")


def test_the_reference_lists_every_route_with_its_fields(app):
    viewer = logged_in(app, "viewer")
    page = viewer.read("/reference")

    for path, operations in viewer.get("/api/openapi.json").json["paths"].items():
        assert all(f"{method.upper()} {path}" in page for method in operations)
    assert "aggregates[].ownerAttribute string or null" in page


def test_the_screens_work_in_a_narrow_browser(tab):
    tab.page.set_viewport_size({"width": 375, "height": 700})
    tab.log_in()
    tab.page.goto("/tokens/new")
    tab.check_accessibility()
    tab.page.get_by_label("Name").fill("Reports")
    tab.click("Create token")
    tab.sees("ss_api_")
    tab.check_accessibility()
    tab.click("Revoke")
    tab.confirm()
    tab.sees("No tokens yet")

    tab.page.goto("/audit-log")
    tab.page.get_by_label("Event").select_option("token_revoked")
    tab.page.wait_for_url(re.compile("event=token_revoked"))
    tab.check_accessibility()
    for path in ("/members", "/account/password", "/reference"):
        tab.page.goto(path)
        tab.check_accessibility()


def test_a_collection_is_shared_until_a_day_and_then_revoked(app, admin, api, upstream):
    reader = api_client(app, create_workspace(app, "finance"))
    connector_id = add_connector(api, "hr", "command", upstream.command_settings())["id"]
    page = f"/connectors/{connector_id}/shares"
    assert "Nothing to share yet" in admin.read(page)
    sync(api, "hr")
    form = {"workspace": "Finance", "resource_types": "user", "expires_at": "2999-01-31"}

    assert "No workspace has this slug" in text_of(admin.post(page, {**form, "workspace": "x"}))
    assert "in the future" in text_of(admin.post(page, {**form, "expires_at": "2001-01-31"}))
    admin.post(page, form)

    assert "finance user" in admin.read(page)
    (expires_at,) = listed(reader.get("/api/shared-collections"), "expiresAt")
    assert expires_at.startswith("2999-01-31T23:59:59")
    (share_id,) = listed(api.get("/api/connectors/hr/shares"), "id")
    admin.post(f"{page}/{share_id}/revoke")
    assert listed(reader.get("/api/shared-collections"), "expiresAt") == []


def test_a_push_token_is_made_for_the_chosen_connector(app, admin, api):
    assert "No push connector yet" in admin.read("/tokens/new?kind=push")
    shop_id = add_connector(api, "Shop", "push")["id"]

    form = {"name": "Module", "connector_id": shop_id, "lifetime_days": "0"}
    assert shown_secret(admin.post("/tokens?kind=push", form)).startswith("ss_connector_")

    assert listed(api.get("/api/tokens"), "connectorId")[0] == shop_id
