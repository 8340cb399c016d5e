"""What pages say of a run that fails, waits, hangs or is paused."""

import re
import threading
import time
from contextlib import contextmanager

from app.api.runs import RunView
from app.collections.advice import ADVICE
from app.collections.configs import get_config
from app.collections.models import Run
from app.connectors.settings import new_settings
from app.connectors.upstream import build_upstream, check_connection
from app.core.clock import now
from app.core.database import action, db
from app.runs.controls import get_run
from app.runs.queue import request_run
from tests.support.dashboard import logged_in, text_of
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.mirrored import execute


def fail_once(upstream):
    """A passing failure after which the HTTP client does not pause."""
    upstream.reply({"success": False, "error": "down for maintenance"}, times=1)


def queued_id(stage, resource_type="user"):
    with stage.mirror() as mirror:
        queued = mirror.status(resource_type).queued
        return queued and queued.id


def in_the_api(stage, run_id):
    with stage.mirror():
        return RunView.model_validate(get_run(run_id)).model_dump()


@contextmanager
def hanging(stage, upstream, run_id):
    with stage.mirror(), action():
        db.session.get(Run, run_id).due_at = now()
    gate = upstream.hold(page=1)
    worker = threading.Thread(target=execute, args=(stage.app, run_id))
    worker.start()
    try:
        gate.wait_until_reached()
        yield
    finally:
        gate.release()
        worker.join()


def test_each_way_of_failing_gets_its_cause(in_workspace, upstream):
    def cause(type_name, settings):
        return check_connection(build_upstream(type_name, new_settings(type_name, settings))).cause

    statuses = {
        400: "request_refused",
        401: "credentials_refused",
        403: "permission_missing",
        404: "address_not_found",
        429: "rate_limited",
        503: "server_error",
    }
    for status, expected in statuses.items():
        upstream.fail(status, times=1)
        assert cause("command", upstream.command_settings()) == expected
    upstream.login_page(times=1)
    assert cause("command", upstream.command_settings()) == "login_page"
    upstream.cut_off(times=1)
    assert cause("command", upstream.command_settings()) == "connection_lost"
    assert cause("command", {"url": upstream.url.replace("http", "https")}) == "tls_failed"
    assert cause("command", upstream.command_settings()) is None

    with FaultyUpstream() as stopped:
        stopped.stop()
        assert cause("command", stopped.command_settings()) == "connection_refused"
        directory = {"url": stopped.url.replace("http", "ldap"), "flavor": "openldap"}
        directory |= {"bindDn": "cn=reader", "password": "secret"}
        assert cause("ldap", directory) == "connection_refused"


def test_every_cause_is_shown_with_its_step_and_a_link_that_opens(app, admin, stage, upstream):
    upstream.fail(400)
    path = stage.sync()
    run_id, links = path.rpartition("/")[2], set()

    for cause, advice in ADVICE.items():
        with stage.mirror(), action():
            db.session.get(Run, run_id).error_cause = cause
        page, told = admin.get(stage.path), in_the_api(stage, run_id)["advice"]
        assert f"{advice.summary} {advice.next_step}" in text_of(page)
        assert (told["cause"], told["nextStep"]) == (cause, advice.next_step)
        assert f'href="{told["link"]}"' in page.text
        links.add(told["link"])

    assert [admin.get(link).status_code for link in links] == [200] * 4


def test_whoever_may_not_take_the_step_is_told_who_can(app, admin, stage, upstream):
    upstream.fail(404)
    path = stage.sync()
    operator, guest = logged_in(app, "operator"), logged_in(app, workspace="other")
    stage.share("other", "user")

    for page in ("/", path):
        assert "Connector settings" in admin.read(page)
        assert "An admin can open the connector's settings." in operator.read(page)
        assert "Only the workspace Default can do that." in guest.read(page)
        for visit in (operator, guest):
            assert f"{stage.path}/settings" not in visit.get(page).text


def test_a_banner_keeps_the_cause_and_says_what_comes_next(admin, stage, upstream):
    upstream.add_users(2)
    stage.sync(cronSchedule="0 * * * *")
    stage.age(days=3)
    fail_once(upstream)
    first, cause = stage.sync(), ADVICE["server_error"].summary
    retry_id = queued_id(stage)
    for page in ("/", first):
        assert re.search(f"{cause}.* The next attempt starts in .* maintenance", admin.read(page))

    with hanging(stage, upstream, retry_id):
        assert re.search(f"3 days old .*{cause}.* Attempt 2 is under way", admin.read("/"))
        time.sleep(0.3)
        admin.post(f"/runs/{retry_id}/cancel")

    assert in_the_api(stage, retry_id)["stats"]["durationMs"] >= 300
    assert "after page 0" not in admin.read(f"/runs/{retry_id}")
    assert "Attempt 2 was cancelled. The next scheduled run starts in" in admin.read(first)
    assert re.search(f"{cause}.* The next scheduled run starts in", admin.read("/"))
    stage.sync()
    assert "A later run has succeeded." in admin.read(first)


def test_pausing_cancels_only_what_no_person_asked_for(admin, stage, upstream):
    stage.sync("group")
    stage.sync("role")
    fail_once(upstream)
    first = stage.sync()
    retry_id = queued_id(stage)
    with stage.mirror() as mirror:
        with action():
            request_run(get_config(mirror.connector, "group"), "schedule")
            request_run(get_config(mirror.connector, "role"), "schedule")
        joined_id = mirror.trigger("role")

    admin.post(f"{stage.path}/pause", {"paused": "true"})

    page = admin.read(stage.path)
    assert "The waiting retry of users was cancelled." in page
    assert "The waiting run of groups was cancelled." in page
    assert "A run of roles that someone asked for will still start." in page
    retry = in_the_api(stage, retry_id)
    assert (retry["status"], retry["stats"]["durationMs"]) == ("cancelled", 0)
    assert "because the connector was paused" in retry["note"]
    assert in_the_api(stage, first.rpartition("/")[2])["final"]
    assert "not tried again by itself while the connector is paused" in admin.read(first)

    fail_once(upstream)
    upstream.delay(0.3)
    assert execute(stage.app, joined_id)
    failed = in_the_api(stage, joined_id)
    assert (failed["status"], failed["final"], queued_id(stage, "role")) == ("error", True, None)
    assert failed["stats"]["durationMs"] >= 300


def test_sync_all_says_what_it_skipped(admin, stage):
    with stage.mirror() as mirror:
        mirror.configure("user")
        mirror.configure("group", enabled=False)

    admin.post(f"{stage.path}/sync")

    said = "Queued a run of users. Skipped groups: automatic runs are turned off."
    assert said in admin.read(stage.path)

    admin.post(f"{stage.path}/sync")
    assert "For users, it joined the run that was waiting already." in admin.read(stage.path)


def test_the_second_click_on_sync_now_cancels_nothing(tab, stage, upstream):
    upstream.add_users(2)
    stage.sync()
    stage.report_processes_alive()
    tab.log_in()
    page, cancel = tab.page, tab.page.get_by_role("button", name="Cancel")

    for width, path in ((1280, "/"), (1280, stage.path), (375, "/"), (375, stage.path)):
        page.set_viewport_size({"width": width, "height": 1000})
        page.goto(path)
        box = page.get_by_role("button", name="Sync now").bounding_box()
        spot = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.click(*spot)
        cancel.wait_for()
        page.mouse.click(*spot)

        other = cancel.bounding_box()
        gaps = [
            max(other[start] - box[start] - box[size], box[start] - other[start] - other[size])
            for start, size in (("x", "width"), ("y", "height"))
        ]
        assert max(gaps) > 40, (width, path)
        assert execute(stage.app), "the run was cancelled"
