"""The screen Changes, and who joined or left on the pages of users and groups."""

import re
from html import unescape

import pytest
from flask import get_template_attribute

from app.mirror.log.change_types import LOGGED_TYPES
from tests.support.changes import person, team
from tests.support.dashboard import add_user, logged_in, text_of, words_in
from tests.support.faulty_upstream import user
from tests.support.sources import Shop, products, run_sql

MARKUP = "<i id='x'>"


def page_of(staff, external_id):
    return staff.path_of(external_id).removeprefix("/api")


def rows_on(response):
    """Each change's words, without its time."""
    assert response.status_code == 200, text_of(response)
    timeless = re.sub(r"<time.*?</time>", "", response.text)
    lists = "".join(re.findall(r'<ol class="plain news.*?</ol>', timeless, re.S))
    return [words_in(row).replace(" ,", ",") for row in re.findall("<li>.*?</li>", lists, re.S)]


def sentences_on(response):
    return [row.partition(" by ")[0] for row in rows_on(response)]


def link(response, words):
    links = re.findall(r'<a [^>]*href="([^"]*)"[^>]*>(.*?)</a>', response.text, re.S)
    return next(unescape(address) for address, text in links if words_in(text) == words)


def test_a_viewer_reads_changes_newest_first_with_old_and_new_values(app, staff):
    staff.users(person("ada", title="Chief"))
    staff.groups(team("admins", "cy", "on-call", "nobody"))
    staff.users(person("bob", MARKUP, active=False))
    viewer = logged_in(app, "viewer")

    page = viewer.get("/changes")

    assert sentences_on(page)[:5] == [
        f"{MARKUP} is no longer a live, active user",
        f"{MARKUP} was updated",
        "nobody (not in the mirror) joined Admins",
        "Cy joined Admins",
        "Ada left Admins",
    ]
    assert "Ada was updated by a webhook, in hr's users title Clerk → Chief" in rows_on(page)
    assert link(page, "Cy") == page_of(staff, "cy")
    assert MARKUP not in page.text
    assert "/subscriptions" not in page.text


def test_every_type_of_change_has_its_words(app):
    with app.app_context():
        worded = get_template_attribute("change_log/parts.html", "HAPPENINGS")
    assert set(worded) == set(LOGGED_TYPES)


def test_a_refresh_replaces_the_list_only_if_the_log_has_moved(admin, staff):
    seen = {"Syncstead-Seen": re.search(r'Seen": (\d+)', admin.get("/changes").text)[1]}
    assert admin.get("/changes", headers=seen).status_code == 204

    staff.users(person("dee"))

    assert sentences_on(admin.get("/changes", headers=seen))[0] == "Dee was added"


def test_a_change_links_to_its_run_or_job_while_that_is_kept(app, admin, api, stage, upstream):
    for title in ("Clerk", "Chief"):
        upstream.put("user", user(1, title=title))
        run = stage.sync()
    shop = Shop(api)
    job = shop.finish(shop.delta(products(1)))

    page = admin.get("/changes")
    assert link(page, "a run") == run
    assert link(page, "a push") == f"/connectors/{shop.id}/jobs/{job['id']}"
    assert sentences_on(page)[-1].startswith("Directory's users were loaded")

    run_sql(app, "DELETE FROM push_job")
    assert "by a push or an upload" in rows_on(admin.get("/changes"))[0]
    assert job["id"] not in admin.get("/changes").text


def test_filters_narrow_the_list_and_older_pages_miss_nothing(admin, staff):
    crowd = [f"p{number}" for number in range(60)]
    staff.users(*map(person, crowd))

    first = admin.get("/changes?collection=hr.user&type=resource.created")
    staff.users(person("late"))
    second = admin.get(link(first, "Older"))

    names = [row.split()[0].lower() for row in rows_on(first) + rows_on(second)]
    assert sorted(names) == sorted([*crowd, "ada", "bob", "cy"])
    assert ("data-live" in first.text, "data-live" in second.text) == (True, False)
    found = admin.get("/changes?collection=hr.group&name=bob")
    assert sentences_on(admin.get(link(found, "Bob"))) == ["Bob joined On-Call", "Bob was added"]
    assert "No such changes" in admin.read("/changes?since=2999-01-01")
    assert "There is no such collection" in admin.read("/changes?collection=hr.users")


def test_a_day_before_the_retention_says_what_is_missing(app, admin, staff):
    run_sql(app, "UPDATE change_log SET purged_to = 1, purged_until = '2020-03-04 05:06:07Z'")

    page = admin.get("/changes?since=2020-01-01")

    assert "The changes up to 4 Mar 2020, 05:06:07 UTC are past their retention" in text_of(page)
    assert "Admins was added" in sentences_on(page)
    assert "Ada was added" not in sentences_on(page)


def test_a_long_change_opens_in_full(admin, staff):
    fields = {f"f{number}": "x" * 400 for number in range(7)}
    staff.users(person("cy", **fields, photo="y" * 70_000))

    whole = admin.get(link(admin.get("/changes"), "Whole values"))

    assert text_of(whole).count("x" * 400) == 7
    assert "photo Too large for the log" in text_of(whole)
    assert admin.get(f"{page_of(staff, 'cy')}/changes/{'9' * 30}/0").status_code == 404


def test_both_pages_name_who_joined_and_left_whichever_side_states_it(admin, staff):
    staff.groups({"externalId": "vpn", "displayName": "VPN"})
    staff.users(person("cy", groups=["vpn"]))
    staff.groups(team("on-call", "cy"))
    staff.users(person("cy", groups=[]))
    cy, vpn = page_of(staff, "cy"), page_of(staff, "vpn")
    of_cy = ["Cy left VPN", "Cy joined On-Call", "Cy joined VPN"]

    assert sentences_on(admin.get(cy)) == of_cy
    assert sentences_on(admin.get(vpn)) == ["Cy left VPN", "Cy joined VPN"]
    assert sentences_on(admin.get(link(admin.get(cy), "All of them, on Changes"))) == of_cy

    staff.users(deleted_ids=["cy"])
    assert sentences_on(admin.get(cy)) == of_cy

    staff.erase("cy")
    staff.reshape()
    assert sentences_on(admin.get(vpn)) == ["Erased record left VPN", "Erased record joined VPN"]
    assert cy not in admin.get("/changes").text


def test_a_share_says_that_it_has_no_changes_and_no_past(app, api, staff):
    add_user(app, workspace="sales")
    api.post(f"{staff.path}/shares", json={"workspace": "sales", "resourceTypes": ["group"]})
    reader, group = logged_in(app, workspace="sales"), page_of(staff, "admins")

    assert "a share includes no changes and no past" in reader.read(group)
    for tab in ("timeline", "members-then"):
        assert "A share includes no past" in reader.read(f"{group}/{tab}")
    assert reader.get(f"{group}/timeline.csv").status_code == 403
    assert rows_on(reader.get("/changes")) == []
    assert "is shared with you" in reader.read(f"/changes?resource={group.rpartition('/')[2]}")


@pytest.mark.parametrize("name", ["type", "since", "resource", "before"])
def test_a_filter_that_cannot_be_read_is_named(admin, staff, name):
    assert f"In it, {name} must be" in admin.read(f"/changes?{name}=31.12.2026")
    assert "cannot be read" not in admin.read(f"/changes?{name}=")


def test_odd_parameters_break_no_page(admin, staff):
    group = page_of(staff, "admins")
    pages = ("/changes", "/subscriptions/groups", f"{group}/timeline", f"{group}/members-then")
    names = "collection type since resource before name group_name from to day time zone page"
    for value in ("\x00", "-1", "9" * 18, "0-0", "0001-01-01", "9999-12-31", "../UTC"):
        for page in pages:
            answer = admin.get(page, query_string=dict.fromkeys(names.split(), value))
            assert answer.status_code == 200, (page, value)
    for query in ("before=0-0", f"before={'9' * 18}", "since=0001-01-01", "since=9999-12-31"):
        assert admin.get(f"/changes?{query}").status_code == 200, query
    for query in ("from=0001-01-01&to=9999-12-31", "day=0001-01-01", "to=0001-01-01"):
        for page in pages[2:]:
            assert admin.get(f"{page}?{query}&zone=Pacific/Kiritimati").status_code == 200, query


def test_new_changes_appear_while_a_filter_is_being_typed(tab, staff):
    page = tab.page
    tab.log_in("viewer")
    tab.click("Changes")
    page.get_by_label("Collection").select_option("hr.user")
    page.wait_for_url(re.compile("collection=hr.user"))
    page.get_by_label("One resource").press_sequentially("Ad")
    tab.sees("Choose one to see only its changes.")

    staff.groups(team("sales"))
    staff.users(person("dee"))

    tab.sees("Dee was added")
    assert "Sales" not in page.locator("#news").inner_text()
    page.keyboard.type("a")
    assert page.get_by_label("One resource").input_value() == "Ada"
    page.set_viewport_size({"width": 375, "height": 800})
    tab.check_accessibility()

    page.goto(f"{page_of(staff, 'admins')}/timeline")
    tab.click("Use my time zone, Europe/Oslo")
    tab.sees("Times are in Europe/Oslo")
    tab.check_accessibility()
