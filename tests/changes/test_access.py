"""`access.granted` and `access.revoked`, cause by cause."""

import pytest

from tests.support.api_client import sync
from tests.support.changes import Staff, person, team
from tests.support.faulty_upstream import group
from tests.support.http_server import Response
from tests.support.sources import Source, run_sql

ACCESS = ["access.granted", "access.revoked"]


@pytest.fixture
def watching(admin, hr, wiki):
    """Ada is in admins through two groups, and Bo both directly and through one."""
    hr.users(person("ada"), person("bo"), person("cy", active=False))
    hr.groups(team("admins", "it", "bo"), team("it", "ops", "bo"), team("ops", "ada", "cy"))
    return wiki.subscribe(admin, "admins", types=ACCESS)


def test_each_cause_and_its_undoing(hr, watching):
    assert watching.news() == []
    causes = [
        (hr.groups, {}, [team("ops", "cy")], team("ops", "ada", "cy")),
        (hr.groups, {}, [team("it", "bo")], team("it", "ops", "bo")),
        (hr.groups, {"stale_ids": ["it"]}, [], team("it", "ops", "bo")),
        (hr.groups, {"deleted_ids": ["ops"]}, [], team("ops", "ada", "cy")),
        (hr.users, {}, [person("ada", active=False)], person("ada")),
        (hr.users, {"stale_ids": ["ada"]}, [], person("ada")),
        (hr.users, {"deleted_ids": ["ada"]}, [], person("ada")),
    ]
    for write, lists, records, as_before in causes:
        write(*records, **lists)
        write(as_before)
        assert watching.news() == ["access.revoked admins ada", "access.granted admins ada"]


def test_losing_one_of_two_paths_is_no_news_and_losing_the_group_is(hr, watching):
    hr.groups(team("admins", "it"))
    hr.users(person("ada", title="Lead"), stale_ids=["cy"])
    assert watching.news() == []

    hr.groups(stale_ids=["admins"])
    assert sorted(watching.news()) == ["access.revoked admins ada", "access.revoked admins bo"]


def test_they_follow_their_cause_whatever_the_collections_and_keep_their_ids(admin, hr, watching):
    Staff(admin, "it").users(person("di"))
    admin.patch(watching.path, json={"types": None, "collections": ["hr.user"]})
    hr.users(person("ada", active=False))
    hr.users(person("ed"))

    first = watching.changes()
    assert [change["type"] for change in first] == [
        "resource.updated",
        "user.deactivated",
        "access.revoked",
        "resource.created",
    ]
    assert first[2]["data"]["member"]["displayName"] == "Ada"
    admin.post(f"{watching.path}/replay", json={"since": first[0]["timestamp"]})
    assert watching.changes() == first


def test_a_failure_among_many_goes_on_where_it_stood(app, hr, watching):
    crowd = [f"u-{number}" for number in range(230)]
    hr.users(*map(person, crowd))
    hr.groups(team("ops", "ada", *crowd))
    watching.answers = [200] * 210 + [Response(status=500)]
    before = watching.news()
    watching.admin.patch(watching.path, json={"paused": False})

    assert len(before) == 210
    assert sorted(before + watching.news()) == sorted(f"access.granted admins {u}" for u in crowd)


def test_a_first_load_grants_what_it_brings(admin, upstream, wiki):
    Source(admin, "hr", "command", upstream.command_settings())
    upstream.add_users(2)
    upstream.put("group", group(1, ["u-1"]))
    wiki.subscribe(admin, "g-1", types=ACCESS)

    sync(admin, "hr", "group")
    sync(admin, "hr")

    assert wiki.news() == ["access.granted g-1 u-1"]


def test_after_an_upgrade_they_wait_until_it_is_known_who_is_inactive(app, hr, watching):
    run_sql(app, "UPDATE collection SET is_searchable = false")
    hr.groups(team("ops", "cy"))
    assert watching.news() == []

    run_sql(app, "UPDATE collection SET is_searchable = true")
    run_sql(app, "UPDATE subscription SET due_at = now()")
    assert watching.news() == ["access.revoked admins ada"]


@pytest.mark.parametrize("cause", ["deleted users", "deleted groups", "excluded members"])
def test_a_gap_that_may_hide_a_revocation_stands_until_an_admin_ends_it(admin, hr, watching, cause):
    if cause == "excluded members":
        for excluded in (["members"], []):
            hr.configure("group", attributeRules={"exclude": excluded})
            hr.reshape()
    else:
        admin.delete(f"{hr.path}/collections/{cause.split()[1][:-1]}")
    hr.users(person("bo"))
    hr.groups(team("admins", "bo"))

    assert "access.revoked admins ada" not in watching.news()
    assert [problem["code"] for problem in watching.standing()["problems"]] == ["out_of_step"]
    admin.patch(watching.path, json={"groups": watching.standing()["groups"]})
    assert watching.standing()["problems"]
    assert admin.post(f"{watching.path}/in-step").json["problems"] == []


def test_excluding_claims_that_never_counted_is_no_gap(hr, watching):
    hr.users(person("ada", groups=["ops"]))
    hr.configure("user", attributeRules={"exclude": ["groups"]})
    hr.reshape()
    assert (watching.news(), watching.standing()["problems"]) == ([], [])


def test_a_grant_that_waited_through_an_erasure_has_the_id_of_its_revocation(admin, hr, watching):
    hr.users(person("di"))
    hr.groups(team("ops", "ada", "di"))
    hr.erase("di")
    assert watching.news() == ["access.granted admins di", "access.revoked admins di"]
