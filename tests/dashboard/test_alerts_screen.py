import re

from standardwebhooks import Webhook

from tests.support.alerts import SECRET_PATH, Receiver
from tests.support.dashboard import text_of
from tests.support.sources import run_sql

NAME = "<script>alert(1)</script> On call"


def test_an_admin_adds_tests_changes_and_deletes_a_destination(tab, workspace_id):
    page = tab.page
    tab.log_in()
    tab.click("Alerts")
    tab.click("Add destination")
    tab.check_accessibility()
    with Receiver() as receiver:
        page.get_by_label("Name").fill(NAME)
        page.get_by_label("Webhook: JSON").check()
        page.get_by_label("Address").fill(receiver.address)
        tab.click("Add destination")
        tab.sees(f"The signing secret of {NAME}")
        secret = re.search(r"whsec_[\w+/=]+", page.content())[0]

        tab.click("Send a test")
        tab.sees("The test alert was delivered.")
        Webhook(secret).verify(receiver.requests[0].body, dict(receiver.requests[0].headers))
        assert secret not in page.content()

        tab.click(NAME)
        page.get_by_label("Freshness reaches warning").uncheck()
        assert SECRET_PATH not in page.content()
        tab.click("Save")
        tab.sees("freshness.outdated")
        receiver.answers = [500]
        tab.click("Send a test")
        tab.sees("not delivered")
        assert receiver.requests[1].path == SECRET_PATH

    tab.sees("No alerts are being sent.")
    page.set_viewport_size({"width": 375, "height": 800})
    tab.check_accessibility()
    tab.click("Delete")
    tab.confirm()
    tab.sees("Nobody is told yet")


def test_a_destination_that_answered_410_says_so_until_it_passes_a_test(app, admin, api):
    assert "A subscription keeps failing, has stopped" in admin.read("/alerts/new")
    with Receiver() as receiver:
        made = api.post("/api/alert-destinations", json={"name": NAME, "url": receiver.address})
        run_sql(app, "UPDATE alert_destination SET gone_at = now()")
        for page in ("/alerts", f"/alerts/{made.json['id']}"):
            assert f"{NAME} gets no alerts It answered 410 Gone" in admin.read(page)
        assert "Every alert" not in admin.read("/alerts")

        admin.open_form("/alerts", "Send a test")()

    assert "410" not in admin.read("/alerts").replace(str(receiver.port), "")


def test_a_bad_address_or_no_event_is_refused_beside_its_field(admin):
    fields = {"name": "On call", "kind": "slack", "url": "mailto:x", "events": ["sync.failed"]}

    bad_address = admin.post("/alerts", fields)
    no_event = admin.post("/alerts", fields | {"url": "https://example.com", "events": []})

    assert (bad_address.status_code, no_event.status_code) == (422, 422)
    assert "Must be an http:// or https:// address" in text_of(bad_address)
    assert "Choose at least one." in text_of(no_event)
    assert "Nobody is told yet" in admin.read("/alerts")
