"""`GET /api/changes`: filters, cursors, narrow tokens, and the order of concurrent commits."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import pytest

from app.connectors.store import get_connector
from app.core.clock import iso, now
from app.core.database import action, workspace_scope
from app.mirror.collections import find_collection
from app.mirror.write.plan import Origin
from tests.support.api_client import api_client, create_workspace, created, refused_fields
from tests.support.changes import Follower, Staff, age_the_log, brief, person, team
from tests.support.cleanup import clean_up_now
from tests.support.mirrored import wait_until
from tests.support.sources import run_sql
from tests.support.transactions import waiting_for_locks
from tests.support.writing import write


def test_filters_may_be_repeated_and_every_page_size_gives_the_same(admin, hr):
    it = Staff(admin, "it")
    hr.users(person("ada"), person("bo"))
    between = iso(now())
    it.users(person("cy"))
    hr.groups(team("admins", "ada", "bo"))
    hr.users(stale_ids=["ada"])

    def news(since=None, **query):
        follower = Follower(admin, since=None, **query)
        follower.query |= {"since": since} if since else {}
        return [line.partition(".")[2] for line in follower.news()]

    everything = news()
    assert len(everything) == 8
    assert news(limit=1) == news(limit=3) == everything
    assert news(since=between) == everything[2:]
    assert news(collection=["it.user", "hr.group"], type="resource.created") == [
        "created cy",
        "created admins",
    ]
    assert news(resourceId=hr.resources()["ada"]["id"], limit=1) == [
        "created ada",
        "added admins ada",
        "stale ada",
        "deactivated ada",
    ]


@pytest.mark.parametrize(
    ("query", "status", "words"),
    [
        ("collection=hr.users", 404, "Did you mean hr.user?"),
        ("collection=nobody.user", 404, "no collection nobody.user"),
        ("collection=", 422, "must not be empty"),
        ("type=user.left", 422, "user.deactivated"),
        ("type=access.revoked", 422, "only delivered"),
        ("resourceId=", 422, "resourceId"),
        ("resourceId=00000000-0000-0000-0000-000000000000", 404, "no such resource"),
        ("since=yesterday", 422, "since"),
        ("cursor=abc", 422, "nextCursor"),
        ("colection=hr.user", 422, "no known parameter"),
    ],
)
def test_a_mistake_is_refused_rather_than_answered_with_nothing(admin, hr, query, status, words):
    answer = admin.get(f"/api/changes?{query}")
    assert (answer.status_code, words in answer.json["error"]["message"]) == (status, True)


@contextmanager
def uncommitted_user(hr, workspace_id, record):
    """Gives a pool of threads. The write commits when the block ends."""
    written, may_commit = Event(), Event()

    def write_slowly():
        with hr.app.app_context(), workspace_scope(workspace_id), action():
            users = find_collection(get_connector(hr.id).id, "user")
            write(users, Origin("webhook", "slow", now()), [record])
            written.set()
            assert may_commit.wait(30)

    with ThreadPoolExecutor() as pool:
        slow = pool.submit(write_slowly)
        assert written.wait(30)
        yield pool
        may_commit.set()
        slow.result()


def test_a_write_that_began_first_and_commits_last_is_not_skipped(workspace_id, admin, hr):
    hr.users(person("ada"))
    follower = Follower(admin)

    with uncommitted_user(hr, workspace_id, person("bo")):
        hr.groups(team("admins"))
        first = follower.news()

    assert (first, follower.news()) == (["resource.created admins"], ["resource.created bo"])


def test_a_claim_that_is_written_while_its_group_arrives_is_not_missed(
    environment, workspace_id, admin, hr
):
    hr.users(person("ada"))
    follower = Follower(admin, type="membership.added")

    with uncommitted_user(hr, workspace_id, person("bo", groups=["open"])) as pool:
        arriving = pool.submit(hr.groups, {"externalId": "open"})
        wait_until(lambda: arriving.done() or waiting_for_locks(environment))

    assert follower.news() == ["membership.added open bo"]


def test_a_cursor_notices_a_restore_also_once_the_log_has_grown_past_it(admin, hr, back_up):
    hr.users(person("ada"))
    before, after = Follower(admin), Follower(admin)
    restored = back_up()
    hr.users(person("bo"))
    assert after.news() == ["resource.created bo"]

    hr.app = admin.application = restored
    assert after.ask(cursor=after.cursor).status_code == 410
    hr.users(person("cy"))
    hr.users(person("di"))

    refusal = after.ask(cursor=after.cursor)
    assert (refusal.status_code, "restored" in refusal.text) == (410, True)
    assert before.news() == ["resource.created cy", "resource.created di"]


def test_retention_ends_only_the_cursors_that_have_missed_something(app, admin, hr):
    hr.users(person("ada"))
    hr.groups(team("admins", "ada"))
    behind = Follower(admin)
    hr.users(person("ada", title="Lead"))
    hr.groups(team("admins"))
    age_the_log(app, days=181)
    current = Follower(admin)
    hr.users(person("ada", title="Head"))

    assert clean_up_now(app)["changes"]

    assert behind.ask(cursor=behind.cursor).json["error"]["code"] == "cursor_stale"
    assert current.news() == Follower(admin, since=None).news() == ["resource.updated ada"]
    assert refused_fields(current.ask(since="2020-01-01")) == ["since"]
    counts = "SELECT (SELECT count(*) FROM former_version), count(*) FROM former_membership"
    assert run_sql(app, counts) == [(1, 0)]


def test_a_narrow_token_gets_only_its_own_fields_and_collections(app, workspace_id, admin, hr):
    hr.users(person("ada", department="Sales", salary=1, active=True))
    hr.groups(team("admins"))

    def follower(**narrowing):
        return Follower(api_client(app, workspace_id, "connector:read", **narrowing))

    by_field, by_collection = (
        follower(fields=["profile.department"]),
        follower(collections=["hr.group"]),
    )
    hr.users(person("ada", department="Sales", salary=2, active=False))
    hr.users(person("ada", "Ada Newname", department="Legal", salary=3, active=False))
    hr.groups(team("admins", "ada"))

    moved, joined = by_field.changes()
    assert moved["data"]["changes"] == [
        {"field": "profile.department", "old": "Sales", "new": "Legal"}
    ]
    assert brief(joined) == "membership.added admins ada"
    assert "displayName" not in str([moved, joined])
    assert by_field.ask(type="user.deactivated").status_code == 403
    assert admin.get(f"/api/changes?cursor={by_field.cursor}").status_code == 410
    assert by_collection.news() == ["resource.updated admins"]
    assert by_collection.ask(collection="hr.user").status_code == 404
    assert by_collection.ask(resourceId=moved["data"]["resourceId"]).status_code == 404


def test_a_share_has_no_changes_and_no_past_and_a_cursor_stays_at_home(app, admin, hr):
    partner = api_client(app, create_workspace(app, "partner"))
    hr.users(person("ada"))
    created(
        admin.post(f"{hr.path}/shares", json={"workspace": "partner", "resourceTypes": ["user"]})
    )
    ada = hr.path_of("ada")

    assert partner.get(ada).status_code == 200
    assert partner.get(f"{ada}?at={iso(now())}").status_code == 403
    assert Follower(partner, since=None).news() == []
    assert refused_fields(partner.get(f"/api/changes?cursor={Follower(admin).cursor}")) == [
        "cursor"
    ]
