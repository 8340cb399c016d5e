"""`?at=` and periods. `test_every_shape.py` holds both to the present; these are their edges."""

import csv
import io
from datetime import timedelta

from app.core.clock import iso, now
from app.ops.reshaping.older_release import reshape_what_it_wrote
from tests.support.api_client import api_client, listed, refused_fields
from tests.support.changes import Follower, age_the_log, person, team
from tests.support.cleanup import clean_up_now
from tests.support.sources import run_sql


def instant():
    return iso(now())


def test_who_was_in_admins_at_any_time_with_names_also_of_the_purged(admin, hr):
    hr.users(person("ada"), person("bo", "=Bo()"), person("cy"), person("di"), person("ed"))
    hr.groups(team("admins", "ada", "ed", "ops"), team("ops", "bo"))
    admins = hr.path_of("admins")
    hr.groups(team("admins", "ada", "ops"))
    first = instant()
    hr.groups(team("ops", "cy"))
    hr.users(deleted_ids=["bo"])
    hr.users(stale_ids=["ada"])
    hr.users(person("ada"))
    last = instant()
    hr.groups(team("admins", "ada", "di", "ops"))
    query = {"from": first, "to": last, "transitive": "true"}

    periods = admin.get(f"{admins}/members/periods", query_string=query).json["data"]
    file = admin.get(f"{admins}/members/periods", query_string=query | {"format": "csv"})

    assert [(p["displayName"], p["since"] < first, p["until"] is None) for p in periods] == [
        ("=Bo()", True, False),
        ("Ada", True, False),
        ("Ada", False, True),
        ("Cy", False, True),
    ]
    header, bo, *rest = csv.reader(io.StringIO(file.text))
    assert header == ["externalId", "displayName", "email", "since", "until"]
    assert bo == ["bo", "'=Bo()", "bo@example.com", periods[0]["since"], periods[0]["until"]]
    assert len(rest) == 3
    assert listed(admin.get("/api/audit-log?event=periods_exported"), "meta")[0]["count"] == 4
    then = admin.get(f"{admins}/members", query_string={"at": first, "transitive": "true"})
    assert listed(then, "displayName") == ["=Bo()", "Ada", "Ops"]


def test_a_period_has_the_name_of_its_time_and_outlasts_the_purge_of_its_group(admin, hr):
    hr.users(person("a", "Alice", groups=["admins"]), person("b", "Bert"))
    hr.groups({"externalId": "admins", "displayName": "Domain Admins"})
    first_id, then = hr.resources()["admins"]["id"], instant()
    hr.users(person("a", "Zed Other"))
    hr.groups(deleted_ids=["admins"])
    hr.groups(team("admins", "b"))
    members, before_leaving = f"{hr.path_of('admins')}/members", instant()
    hr.users(person("b", "Bert Newname", active=False))

    def periods(**query):
        found = admin.get(f"{members}/periods", query_string=query).json["data"]
        return [(one["displayName"], one["inactive"]) for one in found]

    assert periods() == [("Alice", False), ("Bert Newname", True)]
    assert periods(to=before_leaving) == [("Alice", False), ("Bert", False)]
    assert first_id in admin.get(f"{members}?at={then}").json["error"]["message"]
    file = admin.get(f"/api/resources/{first_id}/members/periods?format=csv")
    assert 'filename="domain-admins-members-2' in file.headers["Content-Disposition"]


def test_the_past_pages_filters_and_expands_as_the_present_does(admin, hr):
    hr.users(person("ada", title="Boss"), person("bo", manager="ada"), person("cy", active=False))
    hr.groups(team("all", "ada", "bo", "cy"))
    members, then = f"{hr.path_of('all')}/members", instant()
    hr.users(person("bo", "Zed"), person("cy", active=True), deleted_ids=["ada"])
    hr.groups(deleted_ids=["all"])

    def ask(**query):
        return admin.get(members, query_string={"at": then, **query})

    assert admin.get(members).status_code == 404
    assert listed(ask(active="false")) == ["cy"]
    (bo,) = ask(pageSize=1, cursor=ask(pageSize=1).json["nextCursor"], expand="manager").json[
        "data"
    ]
    assert (bo["displayName"], bo["manager"]["profile"]["title"]) == ("Bo", "Boss")


def test_a_time_that_is_not_known_is_refused_and_never_answered_with_the_present(admin, hr):
    hr.groups(team("first"))
    before = instant()
    hr.groups(team("admins"))
    admins = hr.path_of("admins")
    earliest = admin.get(f"{admins}/members/periods?from=2020-01-01").json["knownSince"]

    for path in (admins, f"{admins}/members", f"{admins}/groups"):
        too_early = admin.get(f"{path}?at=2020-01-01")
        assert (refused_fields(too_early), earliest in too_early.text) == (["at"], True)
        for wrong in ("", "November", iso(now() + timedelta(days=1))):
            assert refused_fields(admin.get(f"{path}?at={wrong}")) == ["at"]
        assert admin.get(f"{path}?at={before}").status_code == 404
    assert admin.get(f"{admins}?at={now().isoformat()}").status_code == 200, "an unescaped +"
    periods = f"{admins}/members/periods"
    assert refused_fields(admin.get(f"{periods}?to=2020-01-01")) == ["to"]
    assert refused_fields(admin.get(f"{periods}?from={instant()}&to={before}")) == ["to"]
    assert admin.get(f"{periods}?to={now():%Y-%m-%d}").status_code == 200


def test_after_retention_the_past_is_shorter_and_still_right(app, admin, hr):
    hr.users(person("ada"), person("bo"), person("cy"))
    hr.groups(team("admins", "ada", "bo", "cy"))
    hr.groups(team("admins", "ada", "bo"))
    hr.users(person("bo", title="Lead"))
    age_the_log(app, days=181)
    hr.groups(team("admins", "ada"))
    clean_up_now(app)
    members = f"{hr.path_of('admins')}/members"

    long_ago, too_long_ago = (iso(now() - timedelta(days=days)) for days in (179, 181))
    assert listed(admin.get(f"{members}?at={long_ago}")) == ["ada", "bo"]
    assert listed(admin.get(f"{members}/periods")) == ["ada", "bo"]
    assert refused_fields(admin.get(f"{members}?at={too_long_ago}")) == ["at"]
    assert refused_fields(admin.get(f"{members}/periods?from={too_long_ago}")) == ["from"]


def test_a_narrow_token_learns_no_more_from_the_past(app, workspace_id, hr):
    hr.users(person("ada", title="Boss"))
    hr.groups(team("admins", "ada"))
    members, then = f"{hr.path_of('admins')}/members", instant()
    hr.users(deleted_ids=["ada"])
    ids_only = api_client(app, workspace_id, "connector:read", fields=["externalId"])
    groups_only = api_client(app, workspace_id, "connector:read", collections=["hr.group"])

    for path in (f"{members}?at={then}", f"{members}/periods", f"{members}/periods?format=csv"):
        text = ids_only.get(path).text
        assert [word in text for word in ("ada", "Ada", "example.com", "Boss")] == [True] + [
            False
        ] * 3
        assert "ada" not in groups_only.get(path).text


def test_what_an_older_release_wrote_is_a_gap_that_followers_are_told_of(app, admin, hr):
    hr.users(person("ada"))
    ada, follower, then = hr.path_of("ada"), Follower(admin), instant()
    run_sql(app, "UPDATE collection SET feed_position = feed_position + 1")
    assert admin.get(f"{ada}?at={then}").json["error"]["code"] == "reshaping"

    with app.app_context():
        reshape_what_it_wrote()

    assert follower.news() == ["collection.loaded hr.user"]
    assert refused_fields(admin.get(f"{ada}?at={then}")) == ["at"]
