"""The write path: newer knowledge wins, and history tells what changed."""

from datetime import timedelta

import pytest

from app.collections.intake import Intake
from app.core.clock import now
from app.core.database import db, sql
from app.core.paging import Paging
from app.mirror.read.reader import Reader
from app.mirror.write.listings import Listing
from app.mirror.write.plan import Origin
from app.runs.deleting import delete_connector
from tests.support.faulty_upstream import group, user


def history(resource_id, paging=None):
    return Reader().history(resource_id, paging or Paging()).items


def take_for_new(mirror, *records, seconds_ago=0):
    """As a page of a listing that has brought all that the collection holds."""
    collection, observed_at = mirror.collection(), now() - timedelta(seconds=seconds_ago)
    listing = Listing(collection_id=collection.id, started_at=observed_at, live_at_start=0)
    listing.first.accepted = collection.live_count
    intake = Intake.of(mirror.connector, collection)
    taken = intake.take_page(listing, Origin("run", "1", observed_at), intake.shaper.shape(records))
    db.session.commit()
    return taken.plan


def test_an_older_observation_changes_nothing(mirror):
    mirror.write("user", user(1, n=2))

    plans = [
        mirror.write("user", user(1, n=1), seconds_ago=5),
        mirror.write("user", stale_ids=["u-1"], seconds_ago=5),
        mirror.write("user", deleted_ids=["u-1"], seconds_ago=5),
    ]

    assert [plan.outdated for plan in plans] == [["u-1"]] * 3
    assert mirror.resource("user", "u-1").attributes == {"n": 2}
    assert mirror.collection().feed_position == 1


def test_a_confirmation_keeps_older_versions_out_too(mirror):
    mirror.write("user", user(1, n=2), seconds_ago=10)
    mirror.write("user", user(1, n=2))

    assert mirror.write("user", user(1, n=1), seconds_ago=5).outdated == ["u-1"]


@pytest.mark.parametrize("mirrored_before", [True, False])
@pytest.mark.parametrize("how", ["deleted_ids", "stale_ids"])
def test_an_older_observation_revives_nothing_but_a_newer_one_does(mirror, mirrored_before, how):
    if mirrored_before:
        mirror.write("user", user(1), seconds_ago=10)
    mirror.write("user", **{how: ["u-1"]})

    mirror.write("user", user(1), seconds_ago=5)
    assert not mirror.live_ids()
    mirror.write("user", user(1))
    assert mirror.live_ids() == {"u-1"}


def test_records_wrongly_taken_for_new_are_written_like_any_others(mirror):
    mirror.write("user", user(1, n=1), user(2))

    plan = take_for_new(mirror, user(3), user(1, n=2), user(2))

    assert (len(plan.added), len(plan.updated), plan.unchanged) == (1, 1, 1)
    assert mirror.resource("user", "u-1").attributes == {"n": 2}
    assert (mirror.collection().live_count, mirror.collection().feed_position) == (3, 4)


def test_records_taken_for_new_do_not_undo_a_later_deletion(mirror):
    mirror.write("user", deleted_ids=["u-1"])

    take_for_new(mirror, user(1), user(2), seconds_ago=5)

    assert mirror.live_ids() == {"u-2"}


def test_history_names_each_changed_field_newest_first(mirror):
    mirror.write("user", user(1, flag=1, old="x", same=[1]))
    resource_id = mirror.resource("user", "u-1").id
    mirror.write("user", user(1, flag=True, new="y", same=[1]) | {"email": None})
    mirror.write("user", stale_ids=["u-1"])
    mirror.write("user", user(1, flag=True, new="y", same=[1]) | {"email": None})

    entries = history(resource_id)

    assert [entry.action for entry in entries] == ["restored", "staled", "updated", "created"]
    assert {(entry.source, entry.source_id) for entry in entries} == {("webhook", "event-1")}
    assert entries[2].changes == [
        {"field": "email", "old": "user1@example.com", "new": None},
        {"field": "attributes.flag", "old": 1, "new": True},
        {"field": "attributes.new", "old": None, "new": "y"},
        {"field": "attributes.old", "old": "x", "new": None},
    ]
    assert [entry.action for entry in history(resource_id, Paging(2, 3))] == ["created"]


def test_one_more_member_of_a_huge_group_is_one_row_and_one_name(mirror):
    members = [f"u-{number}" for number in range(100_000)]
    mirror.write("group", group(1, members))

    mirror.write("group", group(1, [*members, "newcomer"]))

    by_transaction = sql("SELECT count(*) FROM membership GROUP BY xmin::text ORDER BY 1")
    assert by_transaction.scalars().all() == [1, 100_000]
    newest = history(mirror.resource("group", "g-1").id)[0]
    assert newest.changes == [{"field": "attributes.members", "added": ["newcomer"], "removed": []}]


def test_a_deleted_connector_leaves_no_row_but_the_audit_log_and_the_news_of_it(mirror):
    mirror.configure("user")
    mirror.write("user", user(1, groups=["g-1"]), user(2))
    mirror.write("user", deleted_ids=["u-2"])

    delete_connector(mirror.connector)

    tables = sql(
        "SELECT DISTINCT table_name FROM information_schema.columns"
        " WHERE column_name IN ('collection_id', 'connector_id')"
    ).scalars()
    left = {t for t in tables.all() if sql(f"SELECT count(*) FROM {t}").scalar()}
    assert left == {"audit_log", "change", "change_batch"}
    assert sql("SELECT type FROM change").scalars().all() == ["collection.deleted"]
