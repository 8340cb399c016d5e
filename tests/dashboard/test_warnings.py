"""The overview, the status, the metrics and the alerts all say the same."""

import re
from html import unescape

import pytest

from app.core.database import workspace_scope
from app.ops.alerts.events import EVENTS
from app.records.hidden_members import hide_members
from tests.support.alerts import Receiver
from tests.support.api_client import sync
from tests.support.dashboard import logged_in
from tests.support.sources import Shop, Source

GREEN = "Everything is fresh"
CODE = "unlisted_records"


@pytest.fixture
def listen(app, workspace_id):
    """Adds a destination, and gives what fetches its news."""
    with Receiver() as receiver:

        def subscribe(**fields):
            with app.app_context(), workspace_scope(workspace_id):
                receiver.subscribe(**fields)
            return news

        def news():
            with app.app_context():
                return receiver.news(app)

        yield subscribe


@pytest.fixture
def doubted(api, upstream, stage):
    stage.report_processes_alive()
    source = Source(api, "hr", "command", upstream.command_settings())
    upstream.put("user", *({"externalId": id_} for id_ in ("<b>u-1</b>", "u-2", "u-3")))
    sync(api, source.id)
    upstream.unlisted = {"<b>u-1</b>"}
    sync(api, source.id)
    return source


def alarms(api):
    """The metrics that are raised."""
    return re.findall(
        r"^syncstead_(needs_attention|warning)\{.*\} 1", api.get("/metrics").text, re.M
    )


def dismissal_form(visit):
    form = re.search(
        r'action="([^"]+/warnings/\w+/dismiss)"(.*?)</form>', visit.get("/").text, re.S
    )
    fields = re.findall(r'name="(read)" value="([^"]*)"', form[2])
    return form[1], {name: unescape(value) for name, value in fields}


def test_a_warning_shows_everywhere_and_ends_with_its_cause(doubted, api, admin, upstream, listen):
    news = listen()
    status = doubted.status("user")
    [warning] = status["warnings"]

    assert (warning["code"], status["needsAttention"]) == (CODE, True)
    assert status["problems"] == [{"kind": "warning", **warning}]
    assert "1 collection needs attention" in admin.read("/")
    for path in ("/", f"/connectors/{doubted.id}", f"/runs/{doubted.runs('id')[0]}"):
        assert warning["message"] in admin.read(path)
        assert "<b>" not in admin.get(path).text
    resource_id = doubted.resources()["<b>u-1</b>"]["id"]
    assert "This resource is in doubt" in admin.read(f"/resources/{resource_id}")
    assert alarms(api) == ["needs_attention", "warning"]
    [alert] = news()
    assert (alert["type"], alert["data"]["code"]) == ("sync.warning", CODE)
    assert alert["data"]["message"] == f"hr, user: {warning['message']}"
    assert (sync(api, doubted.id)["warnings"], news()) == ([warning], [])

    upstream.heal()
    sync(api, doubted.id)
    assert (GREEN in admin.read("/"), alarms(api), news()) == (True, [], [])


def test_dismissing_by_api_is_audited_and_may_be_repeated(doubted, api, admin):
    path = f"{doubted.path}/sync-config/user/warnings"

    assert [api.post(f"{path}/{CODE}/dismiss").json["dismissed"] for _ in "12"] == [1, 0]

    assert (GREEN in admin.read("/"), alarms(api)) == (True, [])
    assert api.get("/api/audit-log?event=warning_dismissed").json["total"] == 1
    assert api.post(f"{path}/no_such_code/dismiss").status_code == 404


def test_the_dashboard_dismisses_only_the_warning_that_was_read(doubted, api, admin, upstream):
    as_it_was = dismissal_form(admin)
    upstream.unlisted.add("u-2")
    sync(api, doubted.id)

    admin.post(*as_it_was)
    assert "changed while you were reading" in admin.read("/")

    admin.post(*dismissal_form(admin))
    assert GREEN in admin.read("/")


def test_a_viewer_reads_the_warning_but_cannot_dismiss_it(app, doubted, admin):
    viewer = logged_in(app, "viewer")

    assert "The listing leaves records out" in viewer.read("/")
    assert "Dismiss" not in viewer.read("/")
    assert viewer.post(*dismissal_form(admin)).status_code == 403


@pytest.mark.parametrize(("count", "heard"), [(7, ["sync.warning"]), (6, [])])
def test_a_destination_with_the_first_seven_events_hears_of_warnings(doubted, listen, count, heard):
    news = listen(events=list(EVENTS)[:count])

    assert [alert["type"] for alert in news()] == heard


def test_a_failed_job_shows_everywhere_and_alerts_once(api, admin, listen):
    news, shop = listen(), Shop(api)
    job = shop.finish(shop.delta([{"price": 1}]))

    assert "were sent, but the job failed" in admin.read("/")
    assert alarms(api) == ["needs_attention"]
    [alert] = news()
    assert (alert["type"], alert["data"]["jobId"], news()) == ("sync.failed", job["id"], [])

    shop.finish(shop.delta([{"id": 1}]))
    assert [alert["type"] for alert in news()] == ["sync.recovered"]


def test_a_group_whose_members_are_hidden_is_not_shown_as_empty(admin, stage, upstream):
    hidden = {"externalId": "g-1", "displayName": "Board", "attributes": {}}
    hide_members(hidden, "Ask <b>Ada</b>.")
    upstream.put("group", hidden)
    assert "Some members are hidden" in admin.read(stage.sync("group"))
    page = admin.read(stage.resource_path("group", "g-1"))
    assert "Members Unknown The upstream hides its members. Ask <b>Ada</b>." in page
    assert "No live mirrored resource" not in page
    assert "Board Members hidden" in page
    assert "group Members hidden" in admin.read(f"{stage.path}/resources")
