"""A capture that is cut says so, and erasing reaches every way in which one is stored."""

import zlib
from hashlib import sha256

import psycopg
import pytest

from tests.support.api_client import sync
from tests.support.dashboard import logged_in
from tests.support.faulty_upstream import group, user
from tests.support.sources import Source
from tests.support.traces import places_holding


@pytest.fixture
def staff(admin, upstream):
    return Source(admin, "staff", "command", upstream.command_settings())


def pages_of(admin, run):
    return admin.get(f"/api/runs/{run['id']}/pages").json["data"]


def test_a_page_past_the_limit_keeps_its_start_and_its_rejected_records(
    app, admin, upstream, staff
):
    records = [user(number, note="x" * 50_000) for number in range(60)]
    records[55]["displayName"] = ["not", "text"]
    upstream.list_instead(records)

    run = sync(admin, "staff")

    [page] = pages_of(admin, run)
    assert (page["recordCount"], page["records"]) == (60, records[:39])
    assert page["sizeBytes"] <= 2_000_000
    rejected = records[55] | {"attributes": {"note": "[left out: a text of 50,000 characters]"}}
    assert page["cut"] == {
        "missingRecords": 20,
        "shortenedIndexes": [55],
        "laterRejected": [{"index": 55, "record": rejected}],
    }
    visit = logged_in(app)
    assert "(cut)" in visit.get(f"/runs/{run['id']}").text
    screen = visit.get(f"/runs/{run['id']}/pages/1?page=2").text
    for words in ("This capture is cut", "Missing: 20 records", "Record 56", "must be text"):
        assert words in screen
    assert f"/runs/{run['id']}/pages/1?page=2#record-56" in screen


def test_a_large_group_is_shortened_and_its_neighbours_are_whole(admin, upstream, staff):
    members = [f"{number:0200}" for number in range(600)]
    upstream.put("group", group(1, members), group(2, ["u-1"]))

    [page] = pages_of(admin, sync(admin, "staff", "group"))

    assert page["records"] == [
        group(1, [*members[:100], "[left out: 500 more]"]),
        group(2, ["u-1"]),
    ]
    assert page["cut"] == {"missingRecords": 0, "shortenedIndexes": [0], "laterRejected": []}


def test_erasing_reaches_shared_unused_and_older_captures(environment, admin, upstream, staff):
    upstream.put("user", user(1), user(2) | {"displayName": "Ada Marked"})
    older = sync(admin, "staff")
    upstream.put("user", user(1, desk=1))
    runs = [older, sync(admin, "staff"), sync(admin, "staff")]
    options = "-c syncstead.maintenance=on"
    with psycopg.connect(environment["DATABASE_URL"], options=options, autocommit=True) as database:
        # As the release stored it. That leaves its content without a page.
        database.execute(
            "UPDATE captured_page p SET content_id = NULL, compressed = c.compressed"
            " FROM captured_content c WHERE c.id = content_id AND run_id = %s",
            [older["id"]],
        )
        digests = [digest for [digest] in database.execute("SELECT digest FROM captured_content")]
        assert places_holding("Ada Marked", environment) >= {"captured_page", "captured_content"}

        admin.post(f"{staff.path}/erase", json={"resourceType": "user", "externalId": "u-2"})
        staff.reshape()

        contents = database.execute("SELECT digest, compressed FROM captured_content").fetchall()
    assert places_holding("Ada Marked", environment) == set()
    assert len(contents) == len(digests) == 2
    assert all(digest == sha256(content).digest() not in digests for digest, content in contents)
    pages = [page for run in runs for page in pages_of(admin, run)]
    assert [(page["records"][1], page["cut"]) for page in pages] == [("[erased]", None)] * 3
    assert {page["sizeBytes"] for page in pages} == {len(zlib.decompress(c)) for _, c in contents}
