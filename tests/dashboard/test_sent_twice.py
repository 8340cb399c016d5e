"""A form acts once, however often it is sent, and a repeat shows the first answer."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
from playwright.sync_api import expect

from app.accounts.models import FormReceipt
from app.core.database import maintenance_scope
from tests.support.alerts import Receiver
from tests.support.cleanup import backdate, clean_up_now
from tests.support.dashboard import PASSWORD, Visit, add_user, text_of
from tests.support.mirrored import wait_until
from tests.support.sources import run_sql

NEW_PASSWORD = {"current_password": PASSWORD, "password": "a better password"}
NEW_PASSWORD["repeated"] = NEW_PASSWORD["password"]


def secret_on(html):
    return re.search(r'class="copyable"><code>([^<]+)', html)[1]


def audited(app, event):
    return run_sql(app, "SELECT count(*) FROM audit_log WHERE event = %(event)s", event=event)[0][0]


def at_once_and_again(visit, send, typed):
    """Two requests overlap, and a reload follows. The browser sees only the last one's cookie."""
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda twin: send(typed, twin), [visit.twin(), visit.twin()]))
    return [*answers, send(typed)]


def test_each_form_acts_once_and_every_repeat_gets_the_first_answer(app, admin, stage):
    add_user(app, workspace="sales")
    destination = {"name": "Ops", "kind": "webhook", "url": "https://alerts.example/x"}
    share = {"workspace": "sales", "resource_types": "group"}
    for path, button, typed, event in (
        (f"{stage.path}/setup", "Start syncing", {}, "sync_config_saved"),
        (stage.path, "Sync all", {}, "sync_triggered"),
        ("/members", "Add member", {"email": "bo@example.test"}, "password_issued"),
        ("/tokens/new", "Create token", {"name": "Reports"}, "token_created"),
        ("/tokens", "Revoke", {}, "token_revoked"),
        (f"{stage.path}/shares", "Share", share, "share_created"),
        ("/alerts/new", "Add destination", destination, "alert_destination_created"),
        (f"{stage.path}/webhooks", "New secret", {}, "webhook_secret_rotated"),
        (f"{stage.path}/collections/group", "Delete config", {}, "sync_config_deleted"),
        ("/account/password", "Save password", NEW_PASSWORD, "password_changed"),
    ):
        answers = at_once_and_again(admin, admin.open_form(path, button), typed)
        assert len({(one.status_code, one.location, one.text) for one in answers}) == 1, button
        assert answers[0].status_code in (200, 303), text_of(answers[0])
        assert audited(app, event) == 1, button
    assert "Your password is changed" in admin.read("/account/password")


def test_a_test_alert_is_sent_once(admin):
    with Receiver() as receiver:
        admin.open_form("/alerts/new", "Add destination")({"name": "Ops", "url": receiver.address})
        at_once_and_again(admin, admin.open_form("/alerts", "Send a test"), {})
        assert len(receiver.requests) == 1
    assert admin.read("/alerts").count("The test alert was delivered.") == 1


def test_a_kept_answer_is_unreadable_only_for_its_login_and_dropped_soon(app, admin):
    send = admin.open_form("/tokens/new", "Create token")
    secret = secret_on(send({"name": "Reports"}).text)
    [(stored,)] = run_sql(app, "SELECT answer FROM form_receipt")
    assert stored
    assert secret.encode() not in stored
    assert secret not in send({"name": "Reports"}, Visit(app).client).text
    logged_out = Visit(app)
    logged_out.client = admin.twin()
    logged_out.get = logged_out.client.get
    logged_out.post("/logout")
    assert secret not in send({"name": "Reports"}, logged_out.client).text

    with app.app_context(), maintenance_scope():
        backdate(FormReceipt.created_at, minutes=11)
    late = send({"name": "Reports"})
    assert (late.status_code, "That was done already" in late.text) == (409, True)
    clean_up_now(app)
    assert run_sql(app, "SELECT answer FROM form_receipt") == [(b"",)]
    assert send({"name": "Reports"}).status_code == 409
    assert audited(app, "token_created") == 1


def test_asking_for_the_answer_of_a_form_that_has_not_acted_does_not_send_it(app, admin):
    send = admin.open_form("/tokens/new", "Create token")
    assert send({"name": "Reports", "answer_to": send.fields["once"]}).status_code == 303
    assert "has changed nothing so far" in admin.read("/tokens")
    assert audited(app, "token_created") == 0


def test_a_mistake_or_other_values_do_not_use_a_form_up(app, admin):
    send = admin.open_form("/members", "Add member")
    for mistake in ("bo@example.test,", "<bo@example.test>", "bo@example.test."):
        assert "Must be an email address" in text_of(send({"email": mistake}))
    passwords = {secret_on(send({"email": f"{name}@example.test"}).text) for name in ("bo", "cy")}
    assert len(passwords) == 2


@contextmanager
def members_are_slow(environment):
    with psycopg.connect(environment["DATABASE_URL"]) as connection:
        connection.execute("LOCK TABLE workspace_member IN SHARE MODE")
        yield


def test_secrets_survive_a_double_click_a_slow_reply_and_a_reload(app, environment, tab, stage):
    page = tab.page
    tab.log_in()
    page.goto("/members")
    page.get_by_label("Email").fill("bo@example.test")
    with members_are_slow(environment):
        # From within the page: Playwright's own click would wait for the answer.
        is_busy = page.get_by_role("button", name="Add member").evaluate(
            """async (button) => {
                button.click();
                await new Promise((resolve) => setTimeout(resolve, 300));
                button.click();
                return button.ariaBusy;
            }"""
        )
    assert is_busy == "true"
    tab.sees("Give bo@example.test this password")
    password = secret_on(page.content())
    page.reload()
    assert secret_on(page.content()) == password
    login = {"email": "bo@example.test", "password": password}
    assert Visit(app).post("/login", login).status_code == 303

    page.goto("/members")
    page.get_by_label("Email").fill("cy@example.test")
    with members_are_slow(environment), page.expect_event("load"):
        page.get_by_role("button", name="Add member").evaluate(
            "button => { button.click(); setTimeout(() => location.reload(), 500); }"
        )
    wait_until(lambda: audited(app, "member_added") == 3)
    tab.check_accessibility()
    tab.click("Show its answer")
    tab.sees("Give cy@example.test this password")

    page.goto(f"{stage.path}/webhooks")
    page.get_by_role("button", name="New secret").dblclick()
    page.locator("#confirmation [value=yes]").dblclick()
    tab.sees("The new webhook secret is ready")
    secret = secret_on(page.content())
    page.reload()
    expect(page.locator(".copyable code").first).to_have_text(secret)
    assert audited(app, "webhook_secret_rotated") == 1
