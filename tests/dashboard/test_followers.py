import pytest

from tests.support.api_client import api_client, client_with
from tests.support.dashboard import logged_in
from tests.support.feed import Reader, Source, error_of


@pytest.fixture
def hr(app, workspace_id):
    source = Source(app, workspace_id, "hr")
    source.put("user", "a", "b", "c")
    return source


def test_it_shows_who_follows_what_and_how_far_behind(app, workspace_id, admin, hr):
    assert "Nobody follows the feed yet" in admin.read("/followers")
    grants = [{"name": "hr.user"}, {"name": "hr.badge", "ownerAttribute": "userId"}]
    door = api_client(app, workspace_id, "feed", name="<b>Door", subject="u-7", aggregates=grants)
    api_client(app, workspace_id, name="Never pulls")
    assert "hr.user Not pulled yet" in admin.read("/followers")
    Reader(api_client(app, workspace_id, name="Billing"), "hr.user").catch_up()
    reader = Reader(door, "hr.user", limit=1)
    reader.page()

    page = admin.read("/followers")
    assert "Billing hr.user" in page
    assert "<b>Door Subject u-7 hr.badge Only where userId is the subject No such coll" in page
    assert "2 changes behind" in page
    assert "hr.user 3 3 2" in page
    assert "Never pulls" not in page
    reader.catch_up()
    assert admin.read("/followers").count("Up to date") == 2
    assert "Billing" not in admin.read("/followers?search=U-7")
    assert "No follower matches" in admin.read("/followers?search=%25")
    assert "Door" not in logged_in(app, workspace="other").read("/followers")


def test_a_revoked_token_is_no_follower(app, workspace_id, admin, hr):
    client = api_client(app, workspace_id, name="Billing")
    Reader(client, "hr.user").catch_up()
    client.delete(f"/api/tokens/{client.get('/api/tokens').json['data'][0]['id']}")

    assert "Nobody follows the feed yet" in admin.read("/followers")


def test_only_an_admin_resets_a_feed(app, admin, hr):
    operator = logged_in(app, "operator")

    assert "Reset feed" not in operator.read("/followers")
    assert operator.post(f"/connectors/{hr.id}/feed/user/reset").status_code == 403
    assert admin.post(f"/connectors/{hr.id}/feed/no%00such/reset").status_code == 404


def test_an_admin_makes_a_feed_token_and_resets_its_feed_in_a_browser(app, tab, hr):
    tab.log_in()
    tab.click("Followers")
    tab.click("New feed token")
    tab.page.get_by_label("Name").fill("Kiosk")
    tab.page.get_by_label("Aggregates").fill("hr.user")
    tab.click("Create token")
    reader = Reader(client_with(app, tab.page.locator(".copyable code").inner_text()), "hr.user")
    reader.catch_up()
    tab.click("Followers")
    tab.sees("Up to date")

    tab.click("Reset feed")
    tab.confirm()

    tab.sees("Needs a snapshot")
    assert error_of(reader.request()) == (410, "sync_stale")
    tab.check_accessibility()
    tab.page.set_viewport_size({"width": 375, "height": 800})
    tab.check_accessibility()


def kids(client):
    return [key["kid"] for key in client.get("/sync/v1/keys").json["keys"]]


def test_everyone_sees_the_signing_keys_and_looking_makes_none(app, admin, api):
    viewer = logged_in(app, "viewer")
    for visit in (admin, viewer, admin):
        assert "There is no key yet" in visit.read("/followers")

    [kid] = kids(api)

    page = viewer.read("/followers")
    assert f"{kid} Signs" in page
    assert not any(words in page for words in ("Rotate", "Revoke all", "Try a device"))
    assert kid not in logged_in(app, workspace="other").read("/followers")


def test_a_rotation_that_is_sent_twice_makes_one_key(admin, api):
    kids(api)
    send = admin.open_form("/followers", "Rotate")

    assert [send().status_code, send().status_code] == [303, 303]
    assert len(kids(api)) == 2


def test_an_admin_rotates_and_revokes_signing_keys_in_a_browser(tab, api):
    [first] = kids(api)
    tab.log_in()
    tab.click("Followers")

    tab.click("Rotate")
    tab.sees("Earlier licences go on working")
    tab.confirm()
    tab.sees("Former")
    second, former = kids(api)
    assert former == first
    tab.page.set_viewport_size({"width": 375, "height": 800})
    tab.check_accessibility()

    tab.click("Revoke all and rotate")
    tab.sees("Every licence issued so far stops working")
    tab.confirm()
    tab.sees("Earlier licences fail")
    [third] = kids(api)
    assert third not in (first, second)
    tab.sees(third)
