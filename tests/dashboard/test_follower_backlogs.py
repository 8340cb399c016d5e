"""The Followers page counts what a pull would really send."""

import re

import pytest

from tests.support.api_client import api_client
from tests.support.feed import Reader, Source
from tests.support.sources import run_sql


@pytest.fixture
def hr(app, workspace_id):
    source = Source(app, workspace_id, "hr")
    source.put("badge", "changed", "deleted", "handed-over", "erased", userId="u-7")
    return source


@pytest.fixture
def followers(app, workspace_id, hr):
    grants = [{"name": "hr.badge", "ownerAttribute": "userId"}]
    own = api_client(app, workspace_id, "feed", name="A tablet", subject="u-7", aggregates=grants)
    readers = Reader(own, "hr.badge"), Reader(api_client(app, workspace_id, name="B"), "hr.badge")
    for reader in readers:
        reader.catch_up()
    return readers


def standings(admin):
    badges = r"(?:At least )?\d+ changes? behind|Up to date|May be behind|Needs a snapshot"
    return re.findall(badges, admin.read("/followers"))


def test_other_subjects_records_and_repeats_do_not_count(app, workspace_id, admin, hr, followers):
    hr.put("badge", *(f"b-{number}" for number in range(50)), userId="u-77")
    assert standings(admin) == ["Up to date", "50 changes behind"]

    for colour in ("red", "blue"):
        hr.put("badge", "changed", userId="u-7", colour=colour)
    hr.delete("badge", "deleted", "b-1")
    hr.put("badge", "handed-over", userId="u-8")
    erasure = {"resourceType": "badge", "externalId": "erased"}
    api_client(app, workspace_id).post("/api/connectors/hr/erase", json=erasure)

    assert standings(admin) == ["4 changes behind", "54 changes behind"]
    assert [len(reader.catch_up()) for reader in followers] == [4, 54]
    assert standings(admin) == ["Up to date", "Up to date"]


def test_a_count_that_is_cut_short_or_beside_the_point_says_so(app, admin, hr, followers):
    def skip_positions():
        run_sql(app, "UPDATE collection SET feed_position = feed_position + 1000000")

    skip_positions()
    hr.put("badge", "far", userId="u-7")
    assert standings(admin) == ["May be behind", "1 change behind"]

    followers[0].catch_up()
    hr.put("badge", "near", userId="u-7")
    skip_positions()
    assert standings(admin) == ["At least 1 change behind", "2 changes behind"]

    run_sql(app, "UPDATE collection SET history_purged_to = feed_position")
    assert standings(admin) == ["Needs a snapshot", "2 changes behind"]
    assert followers[0].request().status_code == 410
