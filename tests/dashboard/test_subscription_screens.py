import json
import re
from uuid import uuid4

import pytest

from tests.support.changes import SECRET_PATH, Application, person, team
from tests.support.dashboard import logged_in, text_of
from tests.support.http_server import Response
from tests.support.sources import run_sql

NAME = "<i id='x'> Wiki"
SECRET = r"whsec_[\w+/=]+"


@pytest.fixture
def receiver():
    with Application() as application:
        yield application


@pytest.fixture
def wiki(api, staff, receiver):
    receiver.subscribe(api, "admins", name=NAME, collections=["hr.user"])
    receiver.page = receiver.path.removeprefix("/api")
    return receiver


def press(admin, path, button):
    """Gives the words of the page that it leads to."""
    return admin.read(admin.open_form(path, button)().location)


def test_an_admin_chooses_groups_by_name_and_sees_the_secret_once(tab, api, staff, receiver):
    staff.groups(*(team(f"team {number}") for number in range(30)))
    page = tab.page
    tab.log_in()
    for name in ("Changes", "Subscriptions", "Add subscription"):
        tab.click(name)
    page.get_by_label("Name", exact=True).fill(NAME)
    page.get_by_label("Address").fill(receiver.address)
    for typed, found in (("adm", "Admins, of hr"), ("team 27", "Team 27, of hr")):
        page.get_by_label("Find a group").fill(typed)
        page.get_by_label("Find a group").press("Enter")
        page.get_by_label(found).check()
    page.get_by_label("Find a group").fill("team")
    tab.sees("30 groups fit")
    page.get_by_label("Only some types of change").check()
    tab.click("Add subscription")

    tab.sees("Choose at least one")
    assert SECRET_PATH not in page.content()
    page.get_by_label("A user loses one of the groups").check()
    page.set_viewport_size({"width": 375, "height": 800})
    tab.check_accessibility()
    tab.click("Add subscription")
    tab.sees(f"The signing secret of {NAME}")
    receiver.secret = re.search(SECRET, page.content())[0]
    tab.click("I have copied it")
    tab.click("Send a test")

    tab.sees("The test was delivered.")
    assert receiver.secret not in page.content()
    tab.check_accessibility()
    [made] = api.get("/api/subscriptions").json["data"]
    assert [group["externalId"] for group in made["groups"]] == ["admins", "team 27"]
    assert (made["types"], made["collections"]) == (["access.revoked"], None)


def test_each_form_acts_once_and_a_repeat_shows_the_same_secret(admin, api, receiver):
    add = admin.open_form("/subscriptions/new", "Add subscription")
    answers = [add({"name": "Wiki", "url": receiver.address}) for _ in "12"]
    [receiver.secret] = {re.search(SECRET, answer.text)[0] for answer in answers}
    [made] = api.get("/api/subscriptions").json["data"]
    page = f"/subscriptions/{made['id']}"

    test = admin.open_form(page, "Send a test")
    assert (test().status_code, test().status_code, len(receiver.requests)) == (303, 303, 1)

    rotate, from_another_tab = (admin.open_form(page, "New secret") for _ in "12")
    [newer] = {re.search(SECRET, rotate().text)[0] for _ in "12"}
    assert newer != receiver.secret
    assert "No secret was made" in admin.read(from_another_tab().location)
    assert "The test was delivered" in press(admin, page, "Send a test")

    assert "No application is subscribed yet" in press(admin, page, "Delete")


def test_an_edit_keeps_what_it_does_not_touch_and_a_stale_one_is_refused(admin, api, staff, wiki):
    save = admin.open_form(f"{wiki.page}/edit", "Save")
    watched = [{"connector": "hr", "externalId": name} for name in ("admins", "on-call")]
    api.patch(wiki.path, json={"groups": watched})

    refused = save({"name": "Docs"})
    assert refused.status_code == 422
    assert "Chosen groups gained On-Call, of hr" in text_of(refused)
    assert admin.form_in(refused, "Save")().status_code == 303

    saved = wiki.standing()
    assert (saved["name"], saved["collections"], saved["groups"]) == ("Docs", ["hr.user"], watched)
    assert "The test was delivered" in press(admin, wiki.page, "Send a test")
    admin.open_form(f"{wiki.page}/edit", "Save")({"some_collections": [], "groups": []})
    assert (wiki.standing()["collections"], wiki.standing()["groups"]) == (None, [])
    assert "Collections From hr.user to all" in admin.read("/audit-log")


def test_mistakes_are_refused_in_the_forms_own_words(admin, staff, receiver):
    add = admin.open_form("/subscriptions/new", "Add subscription")
    mistakes = {
        "Must be an http:// or https:// address": {"url": "mailto:x"},
        "Choose at least one, or untick": {"some_collections": "y"},
        "has been deleted, or its connector": {"some_collections": "y", "collections": "x.user"},
        "Choose a group, or untick": {"some_types": "y", "types": "access.granted"},
        "Untick the groups of deleted connectors": {"groups": json.dumps([str(uuid4()), "old"])},
        "This form is damaged": {"groups": json.dumps([staff.id, "\x00"])},
    }
    for words, typed in mistakes.items():
        answer = add({"name": "Wiki", "url": receiver.address} | typed)
        assert words in text_of(answer)
        assert SECRET_PATH not in answer.text
    assert "No application is subscribed yet" in admin.read("/subscriptions")


def test_a_failure_shows_its_request_and_answer_and_takes_the_overview_out_of_green(
    app, admin, staff, wiki
):
    wiki.answers = [Response(f"<i id='x'> at {SECRET_PATH}".encode(), 500)]
    staff.users(person("ada", title="Chief"))
    assert wiki.news() == []
    assert "Its last delivery failed" in admin.read(wiki.page)
    assert "subscription needs" not in admin.read("/")

    run_sql(app, "UPDATE subscription SET failing_since = now() - interval '6 minutes'")
    address = re.search(r'href="([^"]*/deliveries/[^"]*)"', admin.get(wiki.page).text)[1]
    assert '"new": "Chief"' in admin.read(address)
    assert "Status HTTP 500" in admin.read(address)
    assert "No such deliveries" in admin.read(f"{wiki.page}?status=delivered")
    for path in ("/", "/subscriptions", wiki.page, f"{wiki.page}/edit", address, "/audit-log"):
        page = admin.get(path).text
        assert not any(text in page for text in ("<i id", SECRET_PATH, wiki.secret)), path
    assert f"The subscription {NAME} keeps failing" in admin.read("/")
    assert admin.read("/").startswith("(1) Overview")
    for_a_viewer = logged_in(app, "viewer").read("/")
    assert ("Ask an admin" in for_a_viewer, "Wiki" in for_a_viewer) == (True, False)

    assert "The next attempt is due now" in press(admin, "/", "Try again now")
    assert wiki.news() == ["resource.updated ada"]
    assert "keeps failing" not in admin.read("/")


def test_the_overview_is_not_green_while_a_subscription_has_stopped(admin, stage, staff, wiki):
    stage.report_processes_alive()
    wiki.answers = [410]
    staff.users(person("dee"))
    wiki.changes()

    assert "1 subscription needs attention" in admin.read("/")
    assert "Mend the receiver, then resume it" in admin.read("/")
    assert "because its receiver answered 410" in admin.read("/audit-log")
    assert "It is resumed" in press(admin, "/", "Resume")
    assert wiki.news() == ["resource.created dee"]


def test_a_button_on_an_outdated_page_says_what_really_happened(admin, staff, wiki):
    wiki.answers = [500]
    staff.users(person("dee"))
    wiki.changes()
    try_again, pause = (admin.open_form(wiki.page, name) for name in ("Try again now", "Pause"))

    assert "It is paused." in press(admin, wiki.page, "Pause")
    assert "It was paused already" in admin.read(pause().location)
    assert "Nothing is tried" in admin.read(try_again().location)
    assert wiki.standing()["status"] == "paused"


def test_a_replay_sends_changes_again_and_is_how_an_expired_one_goes_on(app, admin, wiki):
    def replay(since):
        return admin.open_form(f"{wiki.page}/replay", "Replay")({"since": since})

    assert "Is in the future" in text_of(replay("2999-01-01T00:00"))
    assert "Must be a day and a time" in text_of(replay("soon"))
    assert "since 1 Jan 2020, 08:30:00 UTC" in admin.read(replay("2020-01-01T08:30").location)
    assert "resource.created ada" in wiki.news()

    run_sql(app, "UPDATE change_log SET purged_to = 1, purged_until = '2020-03-04 05:06:07Z'")
    run_sql(app, "UPDATE subscription SET number = 0")
    wiki.changes()
    assert "This subscription has stopped" in admin.read(wiki.page)
    assert "It stays paused" in admin.read(admin.post(f"{wiki.page}/resume").location)
    assert "kept only from after 4 Mar 2020" in text_of(replay("2020-01-01T08:30"))
    assert replay("2020-04-01T00:00").status_code == 303
    assert wiki.standing()["status"] == "active"


def test_one_that_names_a_deleted_connector_can_still_be_edited(admin, api, staff, wiki):
    assert api.delete(staff.path).status_code < 300
    assert "names something that is missing" in admin.read("/subscriptions")
    assert "The collection hr.user was deleted" in admin.read("/changes")
    assert "admins, of a deleted connector" in admin.read(f"{wiki.page}/edit")

    assert admin.open_form(f"{wiki.page}/edit", "Save")({"name": "Docs"}).status_code == 303
    admin.open_form(f"{wiki.page}/edit", "Save")({"some_collections": [], "groups": []})

    assert (wiki.standing()["name"], wiki.standing()["problems"]) == ("Docs", [])


def test_a_gap_keeps_the_overview_out_of_green_until_it_is_marked(admin, api, staff, wiki):
    api.delete(f"{staff.path}/collections/user")
    assert "may be out of step" in admin.read("/")

    assert "may be out of step" not in press(admin, wiki.page, "Mark as in step")
    assert "as in step" in admin.read("/audit-log")
