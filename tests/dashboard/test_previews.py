"""A preview answers for the whole form, says what follows elsewhere, and never runs unseen."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.api_client import api_client
from tests.support.dashboard import text_of
from tests.support.faulty_upstream import group, user
from tests.support.mirrored import execute
from tests.support.sources import run_sql

MEMBERS_ONLY = {"memberOfSyncedGroups": True}


@pytest.fixture
def directory(upstream):
    """Users 1 to 30 are in the groups 1 to 3, ten in each. User 31 is in none."""
    upstream.add_users(31)
    for number in (1, 2, 3):
        upstream.put("group", group(number, [f"u-{number * 10 - n}" for n in range(10)]))
    return upstream


def preview(app, admin, page, button, address, **typed):
    """As the page's own button sends it, with every field of the form. None unticks."""
    fields = admin.open_form(page, button).fields | typed | {"once": None}
    started = admin.post(address, {name: value for name, value in fields.items() if value})
    execute(app)
    return admin.read(re.search(r'hx-get="(/previews/[^"]+)"', started.text)[1])


def test_a_preview_follows_the_guard_as_it_is_ticked(app, admin, stage, directory):
    directory.put("user", user(32) | {"email": "guest@elsewhere.example"})
    stage.sync()
    page = f"{stage.path}/collections/user"
    asked = (app, admin, page, "Save settings", f"{page}/preview")
    elsewhere = {"email_domains": "elsewhere.example", "cron_schedule": "not a schedule"}
    assert "Removals held 31" in preview(*asked, **elsewhere)
    for guard in ({"guarded": None}, {"min_count": "32"}):
        shown = preview(*asked, **elsewhere, **guard)
        assert ("Go stale 31" in shown, "held" in shown) == (True, False)


def test_set_up_previews_take_groups_and_users_together(app, admin, stage, directory):
    directory.put("group", group(4) | {"attributes": {}})
    directory.put("user", user(31, groups=["g-4"]))

    def of(type_, **typed):
        address = f"{stage.path}/collections/{type_}/preview?prefix={type_}-"
        ticks = {"user-chosen": "y", "user-member_of_synced_groups": "y"}
        typed = ticks | {name.replace("_", "-", 1): value for name, value in typed.items()}
        return preview(app, admin, f"{stage.path}/setup", "Start syncing", address, **typed)

    assert "Added 31" in of("user")
    assert "Added 20 Filtered out 11" in of("user", group_group_ids="g-1 g-2")
    assert "Added 10 " in of("user", group_max_records="1")
    assert "would add 10 users, and 0 users" in of("group", group_group_ids="g-3")
    alone = of("user", group_chosen=None)
    assert "Added 0" in alone
    assert "No groups are mirrored" in alone
    assert run_sql(app, "SELECT count(*) FROM connector_resource") == [(0,)]


def test_neither_a_preview_nor_attribute_rules_take_a_setting_from_the_set_up(
    app, admin, stage, directory
):
    directory.put("group", group(1, ["u-1", "g-2"]))
    page, api = f"{stage.path}/setup", api_client(app, stage.workspace_id)
    typed = {"group-group_ids": "g-1", "user-chosen": "y", "user-member_of_synced_groups": "y"}
    start = admin.open_form(page, "Start syncing")
    for name in ("group", "user"):
        address = f"{stage.path}/collections/{name}/preview?prefix={name}-"
        assert "(g-2 in Group 1)" in preview(app, admin, page, "Start syncing", address, **typed)
    rules = f"{stage.path}/collections/user/attributes"
    asked = admin.open_form(rules, "Review and save")({"entries": "salary"})
    confirmed = re.search(r'name="confirmed" value="([^"]+)', asked.text)[1]
    admin.form_in(asked, "Save rules")({"confirmed": confirmed})

    assert start(typed).status_code == 303
    groups, users = api.get(f"/api{stage.path}/sync-config").json["data"]
    assert groups["massChanges"] == users["massChanges"] == "hold"
    assert (users["filterRules"], users["enabled"]) == (MEMBERS_ONLY, True)
    assert users["attributeRules"] == {"exclude": ["salary"]}
    execute(app), execute(app)
    assert "(g-2 in Group 1)" in admin.read("/")


def test_the_overview_does_not_show_a_decided_hold_as_held(admin, stage, directory):
    stage.sync()
    directory.remove("user", *(f"u-{number}" for number in range(1, 21)))
    stage.sync()
    assert "Held 20 removals held" in admin.read("/")
    admin.open_form(f"{stage.path}/collections/user/hold", "Approve")()
    assert "Hold ended It had held 20 removals" in admin.read("/")


def test_a_group_filter_says_which_users_follow_and_the_runs_agree(app, admin, stage, directory):
    directory.put("group", group(1, [f"u-{n}" for n in range(1, 13)]))
    stage.sync("group")
    stage.sync(filterRules=MEMBERS_ONLY, removalGuard=None)
    page = f"{stage.path}/collections/group"
    typed = {"group_ids": "g-1"}
    assert "So would 18 users" in text_of(admin.post(f"{page}/trial", typed))
    shown = preview(app, admin, page, "Save settings", f"{page}/preview", **typed)
    assert "Go stale 2" in shown
    assert "would add 0 users, and 18 users would go stale" in shown

    api = api_client(app, stage.workspace_id)
    body = {"filterRules": {"groupIds": ["g-1"]}, "removalGuard": {"maxCount": 1}, "wait": False}
    run_id = api.post(f"/api{stage.path}/sync-config/group/preview", json=body).json["runId"]
    execute(app)
    run = api.get(f"/api/runs/{run_id}").json
    assert run["stats"]["held"] == 2
    assert run["knockOn"] == {"resourceType": "user", "added": 0, "staled": 18, "held": 0}

    stage.sync("group", filterRules={"groupIds": ["g-1"]})
    assert "Went stale 18" in admin.read(stage.sync())


def test_previews_replace_each_other_go_out_of_date_and_can_be_cancelled(
    app, tab, stage, directory
):
    def statuses():
        return run_sql(app, "SELECT status FROM sync_run WHERE preview ORDER BY queued_at")

    page = tab.page
    tab.log_in("operator")
    page.goto(f"{stage.path}/collections/user")
    button = page.get_by_role("button", name="Preview against the upstream")
    for _ in range(2):
        with page.expect_response("**/preview"):
            button.click()
    assert statuses() == [("cancelled",), ("queued",)]
    execute(app)
    tab.sees("a run over the upstream's 31 records")
    page.get_by_label("Cron schedule").fill("0 3 * * *")
    expect(page.get_by_text("Out of date")).to_be_hidden()
    page.get_by_label("Hold large removals").uncheck()
    expect(page.get_by_text("Out of date")).to_be_visible()
    tab.check_accessibility()

    button.click()
    expect(page.get_by_text("Out of date")).to_be_hidden()
    tab.click("Cancel preview")
    tab.sees("The preview was cancelled")
    button.click()
    tab.sees("Waiting for a worker")
    page.goto("/")
    tab.sees("a preview of users is waiting")
    tab.click("Cancel")
    expect(page.get_by_text("a preview of users")).to_have_count(0)
    assert statuses()[2:] == [("cancelled",), ("cancelled",)]
