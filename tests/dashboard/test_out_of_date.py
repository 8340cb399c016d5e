"""A page belongs to one workspace and one version of what it edits, and a result to its fields."""

from io import BytesIO

import pytest
from playwright.sync_api import expect

from app.accounts.users import reset_password
from app.accounts.workspaces import workspace_id_of
from tests.support.alerts import Receiver
from tests.support.browser import Tab
from tests.support.dashboard import PASSWORD, Visit, add_user, logged_in, text_of
from tests.support.sources import Source, run_sql

ADMIN = "admin@default.example"


@pytest.fixture
def sales(app, workspace_id):
    """The id of a second workspace, which the admin belongs to as well."""
    add_user(app)
    add_user(app, "admin", "sales", email=ADMIN)
    with app.app_context():
        return workspace_id_of("sales")


def refused(answer, *words):
    assert answer.status_code == 422
    for expected in ("Nothing was saved, because this has changed", *words):
        assert expected in text_of(answer)
    return answer


def test_stale_settings_are_refused_and_saving_again_keeps_both_changes(admin, api, stage):
    config = f"/api{stage.path}/sync-config/user"
    api.put(config, json={"enabled": False})
    page = f"{stage.path}/collections/user"
    save, delete = admin.open_form(page, "Save settings"), admin.open_form(page, "Delete config")
    api.put(config, json={"pageSize": 200, "staleRetention": "3d", "removalGuard": None})

    answer = refused(
        save({"email_domains": "example.com", "stale_retention": "9d"}),
        "Page size went from 500 to 200 .",
        "Hold large removals for a person went from on to off",
        "to 3d . Saving replaces that with what you typed",
    )
    assert api.get(config).json["filterRules"] == {}
    delete()
    assert "Nothing was deleted, because this had changed" in admin.read(page)
    assert admin.form_in(answer, "Save settings")().status_code == 303
    saved = api.get(config).json
    assert (saved["pageSize"], saved["removalGuard"], saved["staleRetention"]) == (200, None, "9d")
    assert saved["filterRules"] == {"emailDomains": ["example.com"]}


def test_the_editors_of_mappings_and_rules_keep_what_was_saved_meanwhile(admin, api, stage):
    config, page = f"/api{stage.path}/sync-config/user", f"{stage.path}/collections/user"
    api.put(config, json={"enabled": False, "profileMapping": {"desk": "desk"}})
    mapping = admin.open_form(f"{page}/profile", "Save mapping")
    rules = admin.open_form(f"{page}/attributes", "Review and save")
    active = {"from": "state", "true": ["in"], "false": [0]}
    newer = {"room": "room", "active": active}
    api.put(config, json={"profileMapping": newer, "attributeRules": {"exclude": ["salary"]}})

    answer = refused(mapping({"title": "job"}), "desk went from desk to nothing")
    admin.form_in(answer, "Save mapping")()
    assert api.get(config).json["profileMapping"] == newer | {"title": "job"}
    answer = refused(rules({"entries": "phone"}), "Attributes gained salary")
    asked = admin.form_in(answer, "Review and save")()
    confirmed = asked.text.partition('name="confirmed" value="')[2].partition('"')[0]
    admin.form_in(asked, "Save rules")({"confirmed": confirmed})
    assert api.get(config).json["attributeRules"] == {"exclude": ["salary", "phone"]}


def test_stale_forms_of_connectors_destinations_roles_secrets_and_set_up(app, admin, api, stage):
    connector, page = f"/api{stage.path}", f"{stage.path}/settings"
    save = admin.open_form(page, "Save settings")
    api.patch(connector, json={"slug": "hr", "settings": {"bearerToken": "a newer token"}})
    answer = refused(save({"name": "People"}), "to hr", "Bearer token was changed.")
    assert "a newer token" not in answer.text
    admin.form_in(answer, "Save settings")()
    assert [api.get(connector).json[name] for name in ("name", "slug")] == ["People", "hr"]

    with Receiver() as receiver:
        new = {"name": "Ops", "url": "https://alerts.example/x"}
        id_ = api.post("/api/alert-destinations", json=new).json["id"]
        save = admin.open_form(f"/alerts/{id_}", "Save")
        api.patch(f"/api/alert-destinations/{id_}", json={"name": "On call"})
        answer = refused(save({"url": receiver.address}), "Name went from Ops to On call")
        assert "the-secret-part" not in answer.text
        admin.form_in(answer, "Save")()
        admin.open_form("/alerts", "Send a test")()
        assert len(receiver.requests) == 1

    member = api.post("/api/members", json={"email": "a@example.test", "role": "admin"}).json
    change = admin.open_form("/members", "Change role")
    api.patch(f"/api/members/{member['id']}", json={"role": "viewer"})
    change({"role": "operator"})
    assert "has gone from admin to viewer" in admin.read("/members")

    first, second = (admin.open_form(f"{stage.path}/webhooks", "New secret") for _ in range(2))
    assert (first().status_code, second().status_code) == (200, 303)
    assert "No secret was made" in admin.read(f"{stage.path}/webhooks")

    start = admin.open_form(f"{stage.path}/setup", "Start syncing")
    api.put(f"{connector}/sync-config/group", json={"pageSize": 7})
    assert "groups have been set up since" in text_of(start({"user-chosen": "y"}))
    assert api.get(f"{connector}/sync-config/user").status_code == 404


def test_a_form_never_applies_to_another_workspace_or_login(app, admin, api, sales):
    def tokens():
        query = "SELECT w.slug FROM api_token t JOIN workspace w ON w.id = t.workspace_id"
        return run_sql(app, f"{query} WHERE t.name = 'Reports'")

    send = admin.open_form("/tokens/new", "Create token")
    admin.post("/workspace", {"workspace": sales})
    answer = send({"name": "Reports"})
    assert "workspace Default, but another tab has switched to Sales" in text_of(answer)
    assert tokens() == []
    assert "is ready" in admin.form_in(answer, "Switch back and send it")({"switch_back": "y"}).text
    assert tokens() == [("default",)]

    send = admin.open_form("/tokens/new", "Create token")
    with app.app_context():
        reset_password(ADMIN, PASSWORD)
    answer = send({"name": "Reports"})
    assert "Your login has ended" in text_of(answer)
    admin.post("/login", {"email": ADMIN, "password": PASSWORD})
    assert "is ready" in admin.form_in(answer, "Send it again")().text

    send = admin.open_form("/tokens/new", "Create token")
    other = add_user(app, email="other@example.test")
    members = {one["email"]: one["id"] for one in api.get("/api/members").json["data"]}
    api.delete(f"/api/members/{members[ADMIN]}")
    assert "a workspace that you have left" in text_of(send({"name": "Reports"}))
    admin.post("/login", {"email": other, "password": PASSWORD})
    assert f"opened before {other} logged in" in text_of(send({"name": "Reports"}))
    assert tokens() == [("default",)] * 2


def test_a_password_is_saved_once_from_a_tab_of_another_workspace(app, admin, sales):
    send = admin.open_form("/account/password", "Save password")
    admin.post("/workspace", {"workspace": sales})
    new = "a better password"
    typed = {"current_password": PASSWORD, "password": new, "repeated": new}
    assert [send(typed).status_code, send(typed).status_code] == [303, 303]
    assert "Your password is changed" in admin.read("/account/password")
    assert Visit(app).post("/login", {"email": ADMIN, "password": new}).status_code == 303


def test_a_token_from_another_browser_or_from_before_the_login_changes_nothing(app, workspace_id):
    visit = Visit(app)
    from_before = visit.csrf_token()
    visit.post("/login", {"email": add_user(app), "password": PASSWORD})
    for token in (from_before, logged_in(app).csrf_token()):
        answer = visit.post("/tokens", {"csrf_token": token, "name": "Reports"})
        assert (answer.status_code, "refused_form" in answer.text) == (400, False)


def test_a_form_that_meets_an_outage_is_kept_to_be_sent_again(app, admin, servers, environment):
    send = admin.open_form("/alerts/new", "Add destination")
    with servers.refusing_connections(environment["DATABASE_URL"]):
        answer = send({"name": "Ops", "url": "https://alerts.example/the-secret-part"})
        answer = admin.form_in(answer, "Send it again")()
    assert (answer.status_code, "the-secret-part" in answer.text) == (503, False)
    again = admin.form_in(answer, "Send it again")
    assert [again().status_code, again().status_code] == [303, 303]
    assert run_sql(app, "SELECT name FROM alert_destination") == [("Ops",)]


def test_what_is_too_large_is_refused_with_its_limit(admin, api):
    upload = f"/connectors/{Source(api, 'sheet', 'csv').id}/upload"
    large = {"CONTENT_LENGTH": str(101 * 2**20)}
    answer = admin.post(upload, {"file": (BytesIO(b"id"), "a.csv")}, environ_overrides=large)
    assert answer.status_code == 413
    assert "Upload a file File This file is larger than 100 MB" in text_of(answer)
    answer = admin.post(
        "/members", {"email": "a" * 2**21}, headers={"Referer": "http://localhost/members"}
    )
    assert "limit of about 1 MB, so nothing was changed. Go back" in text_of(answer)


def test_a_second_tab_keeps_to_its_workspace_and_logs_in_and_out(app, tab, stage, sales):
    second = Tab(app, tab.page.context.new_page())
    second.expected += ["status of 400", "Status Error Code 400"]
    second.page.goto("/login")
    tab.log_in()
    second.page.get_by_label("Email").fill(ADMIN)
    second.page.get_by_label("Password").fill(PASSWORD)
    second.click("Log in")
    second.sees("Directory has no collections yet")

    tab.page.locator(".workspace summary").click()
    tab.click("Sales")
    tab.sees("Connect your first upstream")
    second.page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    second.sees("another tab has switched to Sales")
    second.sees("Directory has no collections yet")
    second.click("Switch back")
    expect(second.page.locator("#toast")).to_be_hidden()
    tab.click("Log out")
    tab.sees("Lost your password?")
    assert second.errors == []


def test_two_tabs_that_edit_one_connector_lose_neither_a_setting_nor_a_secret(app, tab, stage):
    tab.log_in()
    second = Tab(app, tab.page.context.new_page())
    for one in (tab, second):
        one.page.goto(f"{stage.path}/settings")
    tab.page.get_by_label("Name", exact=True).fill("People")
    tab.click("Save settings")
    tab.sees("The settings have been saved")

    token = second.page.get_by_role("textbox", name="Bearer token")
    token.fill("a new token")
    second.click("Save settings")
    expect(second.page.get_by_text("Nothing was saved, because")).to_be_in_viewport()
    expect(second.page.get_by_label("Name", exact=True)).to_have_value("People")
    expect(token).to_have_value("a new token")
    second.click("Save settings")
    second.sees("The settings have been saved")
    expect(second.page.get_by_role("heading", level=1)).to_have_text("People")


def test_an_ended_login_takes_nothing_from_a_form_that_is_being_filled_in(app, tab, stage):
    tab.log_in()
    tab.page.goto(f"{stage.path}/collections/user")
    tab.sees("No users are mirrored yet")
    with app.app_context():
        reset_password(ADMIN, PASSWORD)
    tab.page.get_by_label("Cron schedule").fill("0 3 * * *")
    tab.sees("Your login has ended")
    with tab.page.context.expect_page() as opened:
        tab.click("Log in, in a new tab")
    Tab(app, opened.value).log_in()
    tab.click("Save settings")
    tab.sees("At 03:00")


def test_a_slow_test_loses_no_typing_and_its_result_goes_out_of_date(tab, stage, upstream):
    upstream.add_users(1)
    page = tab.page
    page.set_viewport_size({"width": 375, "height": 600})
    tab.log_in()
    page.goto(f"{stage.path}/settings")
    name, mark = page.get_by_label("Name", exact=True), page.get_by_text("Out of date")
    slow = upstream.hold()
    tab.click("Test connection")
    slow.wait_until_reached()
    name.fill("People")
    slow.release()
    tab.sees("The connection works")
    expect(name).to_have_value("People")
    expect(mark).to_be_hidden()
    token = page.get_by_role("textbox", name="Bearer token")
    token.fill("another")
    expect(mark).to_be_visible()
    token.fill("")
    expect(mark).to_be_hidden()

    slow = upstream.hold()
    tab.click("Test connection")
    slow.wait_until_reached()
    tab.click("Save settings")
    tab.sees("The settings have been saved")
    slow.release()

    page.goto(f"{stage.path}/collections/user")
    page.get_by_label("Red after").fill("soon")
    tab.click("Save settings")
    expect(page.locator("#critical_after-notes .field-error")).to_be_in_viewport()
    heights = page.locator(".button:visible").evaluate_all("all => all.map(b => b.offsetHeight)")
    assert min(heights) >= 44
