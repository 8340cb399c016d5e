"""A group's members on a date, its timeline, and that timeline's file."""

import csv
import re
from datetime import UTC, datetime, time, timedelta

import pytest

from tests.support.changes import person, team
from tests.support.dashboard import text_of, words_in
from tests.support.sources import run_sql

TODAY = datetime.combine(datetime.now(UTC), time(), UTC)


def day(days_ago):
    return (TODAY - timedelta(days=days_ago)).date().isoformat()


def shown(days_ago, hour=23):
    instant = TODAY - timedelta(days=days_ago, hours=-hour)
    return f"{instant.day} {instant:%b %Y, %H}:00:00"


def rows_on(response):
    assert response.status_code == 200, text_of(response)
    rows = re.findall(r'<tr>\s*<th scope="row">.*?</tr>', response.text, re.S)
    return [re.sub(r" \S+@example.com", "", words_in(row)) for row in rows]


def names_on(response):
    return [row.split()[1] for row in rows_on(response)]


@pytest.fixture
def admins(app, staff):
    """The group's page. Each step was at 23:00 UTC, the first 50 days ago."""

    def it_was(days_ago):
        then = TODAY - timedelta(days=days_ago, hours=-23)
        recent = {"then": then, "recently": TODAY - timedelta(days=1)}
        for table, column in (("change_batch", "made_at"), ("collection", "created_at")):
            moving = f"UPDATE {table} SET {column} = %(then)s WHERE {column} > %(recently)s"
            run_sql(app, moving, **recent)

    it_was(50)
    staff.groups(team("admins", "cy", "on-call"))
    it_was(40)
    staff.groups(team("admins", "ada", "on-call"))
    staff.users(person("cy", "=Cyril", active=False))
    it_was(10)
    return staff.path_of("admins").removeprefix("/api")


def test_a_date_gives_the_members_as_they_were(admin, admins):
    def members(**query):
        return admin.get(f"{admins}/members-then", query_string=query)

    assert f'action="{admins}/members-then"' in admin.get(admins).text
    assert rows_on(members(day=day(20)))[0] == "user Cy cy Status unknown"
    assert names_on(members(day=day(20), nested="true")) == ["Bob", "Cy", "On-Call"]
    assert names_on(members(day=day(40), time="22:59")) == ["Ada", "On-Call"]
    assert names_on(members(day=day(40))) == ["Cy", "On-Call"]
    assert names_on(members(day=day(40), zone="Asia/Tokyo")) == ["Ada", "On-Call"]
    assert names_on(members()) == ["Ada", "On-Call"]
    assert f"past begins later, at {shown(50)}" in text_of(members(day=day(60)))
    assert "still to come" in text_of(members(day=day(-2)))


def test_who_was_in_a_group_during_some_days_is_one_screen_and_one_file(admin, admins):
    query = f"from={day(30)}&to={day(20)}&nested=true&zone=Asia/Tokyo"

    page = admin.get(f"{admins}/timeline?{query}")
    address = re.search(r'href="([^"]*timeline.csv[^"]*)"', page.text)[1].replace("&amp;", "&")
    file = admin.get(address)

    assert rows_on(page) == [
        f"user Bob {shown(49, 8)} or earlier Still a member",
        f"user Cy {shown(39, 8)} {shown(9, 8)}",
    ]
    assert "Times are in Asia/Tokyo" in text_of(page)
    assert "begins later" not in text_of(page)
    assert f"members-{day(30)}-to-{day(20)}.csv" in file.headers["Content-Disposition"]
    rows = csv.DictReader(file.data.decode("utf-8-sig").splitlines())
    assert [row["displayName"] for row in rows] == ["Bob", "Cy"]
    assert "exported who was in Admins of hr from" in admin.read("/audit-log")
    assert names_on(admin.get(f"{admins}/timeline")) == ["Ada", "Ada", "Cy", "On-Call"]


@pytest.mark.environment(SYNCSTEAD_FEED_RETENTION="30d")
def test_it_says_when_the_past_begins_later_than_asked(admin, admins):
    cut = admin.get(f"{admins}/timeline?from={day(45)}")
    before = f"from={day(45)}&to={day(35)}"

    assert "The past begins later than the first day that you asked for" in text_of(cut)
    assert names_on(cut) == ["Ada", "Cy", "On-Call"]
    file = admin.get(f"{admins}/timeline.csv?from={day(45)}")
    assert day(45) not in file.headers["Content-Disposition"]
    assert "Nothing is known of those days" in admin.read(f"{admins}/timeline?{before}")
    assert admin.get(f"{admins}/timeline.csv?{before}").status_code == 422
    assert "is before the first" in admin.read(f"{admins}/timeline?from={day(2)}&to={day(3)}")


@pytest.mark.parametrize(
    ("ending", "today"),
    [("stale_ids", "was stale then"), ("deleted_ids", "not in the mirror then")],
)
def test_a_stale_or_deleted_group_keeps_its_past(admin, staff, admins, ending, today):
    staff.groups(**{ending: ["admins"]})

    assert f"{admins}/timeline" in admin.get(admins).text
    assert names_on(admin.get(f"{admins}/members-then?day={day(20)}")) == ["Cy", "On-Call"]
    assert today in admin.read(f"{admins}/members-then")
    assert len(rows_on(admin.get(f"{admins}/timeline"))) == 4
    assert "Still a member" not in admin.read(f"{admins}/timeline")


def test_a_group_whose_members_are_hidden_is_not_passed_off_as_empty(admin, staff):
    staff.groups(team("board", membersHidden="The token may not read them."))

    page = admin.read(f"{staff.path_of('board').removeprefix('/api')}/timeline")

    assert "The upstream hides this group's members" in page


def test_a_large_group_is_paged_and_its_file_is_whole(admin, staff):
    crowd = [f"p{number:02}" for number in range(60)]
    staff.users(*map(person, crowd))
    staff.groups(team("all", *crowd))
    group = staff.path_of("all").removeprefix("/api")

    for tab in ("timeline", "members-then"):
        assert names_on(admin.get(f"{group}/{tab}?page=2")) == [id_.title() for id_ in crowd[50:]]
    assert len(admin.get(f"{group}/timeline.csv?page=2").text.splitlines()) == 61


def test_the_timeline_marks_a_member_who_is_inactive(admin, staff, admins):
    staff.users(person("ada", active=False))
    assert rows_on(admin.get(f"{admins}/timeline"))[1].endswith("Still a member Inactive")
