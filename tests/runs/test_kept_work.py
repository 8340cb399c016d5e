"""What a run has done since its last page survives a wait, and is no lasting copy of anything."""

import os
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import select

from app.collections.intake import Intake
from app.collections.models import KeptWork
from app.core.clock import now
from app.core.database import db
from app.mirror.write.plan import Origin
from app.ops.reshaping.erasing import erase
from app.runs.controls import get_run, request_preview
from tests.support.faulty_upstream import group, user
from tests.support.http_server import Response
from tests.support.mirrored import Mirrored, execute
from tests.support.simulators.entra import EntraSimulator
from tests.support.simulators.okta import OktaSimulator
from tests.support.subjects import running_subject
from tests.support.traces import places_holding
from tests.support.waiting import Quota, end_wait, through_waits, wipe_redis


@pytest.fixture
def okta(in_workspace):
    """With three groups, so that their page takes four requests."""
    with OktaSimulator() as server:
        server.put("group", *(group(number, ["u-1"]) for number in (1, 2, 3)))
        yield server


@pytest.fixture
def groups(okta):
    return Mirrored("okta", okta.token_settings())


def kept():
    db.session.rollback()
    return db.session.scalars(select(KeptWork.encrypted)).all()


@pytest.mark.parametrize("name", ["okta", "entra", "keycloak", "scim-index"])
def test_a_page_of_groups_ends_on_two_requests_a_window_and_repeats_none(
    in_workspace, name, tmp_path
):
    with running_subject(name, tmp_path) as subject:
        members = [f"u-{number}" for number in range(250)]
        for number, size in enumerate((250, 1, 0, 2)):
            subject.add_group(number, members[:size])
        settings = subject.settings | ({"fetchEachGroup": True} if "scim" in name else {})
        quota = Quota(subject.server, 1000)
        unhindered = Mirrored(subject.type_name, settings, name="Unhindered")
        unhindered.sync("group")
        needed = quota.answered.total()
        quota.size = quota.left = 2
        mirror = Mirrored(subject.type_name, settings)

        run, waits = through_waits(mirror, mirror.trigger("group"), quota.renew)

    assert (run.status, run.attempt, run.stats["added"]) == ("success", 1, 4)
    assert (quota.answered.total(), waits) == (2 * needed, (needed - 1) // 2)
    assert len(mirror.resource("group", "g-0").attributes["members"]) == 250


def test_oktas_pause_before_its_quota_runs_out_is_handed_back_once(okta, groups):
    def nearly_spent(request, response):
        response.headers |= okta.quota_headers(remaining=5, seconds=40)

    okta.script(nearly_spent, kind="members", times=1)

    run, waits = through_waits(groups, groups.trigger("group"))

    assert (run.status, waits, len(okta.requests)) == ("success", 1, 4)


def test_a_page_from_before_the_wait_does_not_undo_what_a_webhook_said_during_it(okta, groups):
    groups.sync("group")
    quota = Quota(okta, 3)

    def revoke():
        intake = Intake.of(groups.connector, groups.collection("group"))
        intake.take_events(Origin("webhook", None, now()), intake.shaper.shape([group(1, [])]))
        db.session.commit()

    run, _ = through_waits(groups, groups.trigger("group"), quota.renew, revoke)

    assert run.status == "success"
    assert groups.resource("group", "g-1").attributes["members"] == []


def test_single_fetches_go_on_where_they_stopped_also_past_a_round(mirror, upstream):
    upstream.add_users(260)
    mirror.configure(removalGuard=None)
    mirror.sync()
    upstream.remove("user", *(f"u-{number}" for number in range(1, 251)))
    quota = Quota(upstream, 70, kind="get")

    run, waits = through_waits(mirror, mirror.trigger(), quota.renew)

    assert (run.status, run.stats["staled"], waits) == ("success", 250, 3)
    assert list(quota.answered.values()) == [1] * 250


def test_what_single_fetches_found_and_refused_is_kept_too(mirror, upstream):
    def refuse_one(request, response):
        return Response({}, 400) if request.json["externalId"] == "u-3" else None

    upstream.add_users(30)
    mirror.sync()
    upstream.unlisted = {"u-1", "u-2", "u-3"}
    upstream.remove("user", "u-4")
    upstream.script(refuse_one, kind="get")
    quota = Quota(upstream, 1, kind="get")

    run, waits = through_waits(mirror, mirror.trigger(), quota.renew)

    assert (run.status, waits, mirror.stale_ids()) == ("success", 3, {"u-4"})
    assert "unlisted_records" in [warning["code"] for warning in run.warnings]
    assert "Not every missing record" in run.note


def test_a_second_walk_waits_too_and_the_fetches_before_it_are_not_repeated(mirror, upstream):
    upstream.add_users(30)
    mirror.configure(pageSize=10)
    mirror.sync()
    upstream.remove("user", "u-30")
    upstream.fail(400, kind="get")
    quota = Quota(upstream, 1)

    run, _ = through_waits(mirror, mirror.trigger(), quota.renew)

    assert (run.status, mirror.stale_ids()) == ("success", {"u-30"})
    assert quota.answered.total() == 3 + 1 + 3


def test_hidden_members_are_asked_for_once_each_across_waits(in_workspace):
    with EntraSimulator() as entra:
        entra.put("group", *(group(number, ["u-1"]) for number in range(5)))
        entra.closed = {"g-1", "g-2", "g-3"}
        mirror = Mirrored("entra", entra.settings())
        mirror.configure("group", strategy="incremental")
        mirror.sync("group")
        entra.closed = set()
        quota = Quota(entra, 1)

        run, _ = through_waits(mirror, mirror.trigger("group"), quota.renew)

    assert (run.strategy, run.stats["updated"], run.warnings) == ("incremental", 3, [])
    assert set(quota.answered.values()) == {1}


@pytest.mark.parametrize("resource_type", ["user", "group"])
def test_a_preview_that_waits_at_every_request_says_the_same(mirror, upstream, resource_type):
    def report(run):
        return run.stats | {"durationMs": 0}, run.samples, run.knock_on, run.warnings, run.note

    ids = [f"u-{number}" for number in range(1, 31)]
    upstream.put("user", *(user(number, active=True) for number in range(1, 31)))
    upstream.put("group", *(group(n, ids[n * 10 : n * 10 + 10]) for n in range(3)))
    mirror.configure("group", pageSize=1)
    mirror.configure(pageSize=10, filterRules={"memberOfSyncedGroups": True}, massChanges="hold")
    mirror.sync("group")
    mirror.sync()
    upstream.put("user", *(user(number, active=False) for number in range(1, 16)))
    upstream.put("group", group(2, ids[20:25]))
    upstream.remove("user", "u-16")
    mirror.configure("group", filterRules={"groupNamePattern": "Group*"})
    quota = Quota(upstream, 1000)
    unhindered = report(mirror.preview(resource_type))
    needed, quota.size, quota.left = quota.answered.total(), 1, 1

    preview_id = request_preview(mirror.connector, resource_type).id
    run, waits = through_waits(mirror, preview_id, quota.renew)

    assert (report(run), waits) == (unhindered, needed - 1)
    assert run.knock_on or run.stats["heldChanges"] == 15


def test_kept_replies_can_be_read_in_neither_store(okta, groups, environment):
    okta.put("group", group(1, ["u-1"], salary="Mark-of-the-excluded"))
    groups.configure("group", attributeRules={"exclude": ["salary"]})
    Quota(okta, 2)

    assert groups.sync("group").waiting

    assert len(kept()) == 1
    assert places_holding("Mark-of-the-excluded", environment) == set()


def test_erasing_a_user_deletes_the_replies_about_groups_and_ends_no_wait(okta, groups):
    quota = Quota(okta, 3)
    run_id = groups.sync("group").id

    erase(groups.connector, "user", "u-1")

    assert (kept(), execute(groups.app)) == ([], False)
    quota.renew()
    end_wait(run_id)
    assert through_waits(groups, run_id, quota.renew)[0].stats["added"] == 3


def test_replies_from_before_an_erasure_are_not_kept_after_it(okta, groups):
    groups.configure("group")
    groups.configure("user", enabled=False)
    gate = okta.hold(kind="members")
    Quota(okta, 3)
    run_id = groups.trigger("group")
    with ThreadPoolExecutor() as pool:
        pool.submit(execute, groups.app, run_id)
        gate.wait_until_reached()
        erase(groups.connector, "user", "u-1")
        gate.release()

    assert (get_run(run_id).waiting, kept()) == (True, [])


def test_a_run_whose_work_is_lost_again_and_again_keeps_its_worker_and_so_ends(okta, groups):
    def every_third(request, response):
        is_third = request.segments[-2] == "g-3" and len(okta.requests) <= 16
        return Response({}, 429, {"Retry-After": 5.1}) if is_third else None

    okta.script(every_third, kind="members")

    run, waits = through_waits(groups, groups.trigger("group"), wipe_redis)

    assert (run.status, run.stats["added"], waits) == ("success", 3, 3)


def test_a_page_whose_replies_outgrow_the_journal_keeps_its_worker(okta, groups):
    def padded(request, response):
        response.body[0]["padding"] = b64encode(os.urandom(13 * 1024 * 1024)).decode()

    okta.script(padded, kind="members", times=2)
    okta.on_request(
        lambda _: len(okta.requests) == 3 and okta.throttle(6, kind="members"), kind="members"
    )

    run = groups.sync("group")

    assert (run.status, len(okta.requests)) == ("success", 5)
