"""A large page is stored in pieces, and comes out as a small one would."""

import pytest

from app.core.clock import now
from app.core.database import db, sql
from app.runs.controls import get_run
from app.upstreams.base import Page
from tests.support.canned import Canned, ids
from tests.support.faulty_upstream import group, user
from tests.support.mirrored import Mirrored, execute, wait_until
from tests.support.runs import all_runs, pages_asked

MANY = 2600
COUNTS = ("added", "updated", "unchanged", "rejected", "duplicates", "totalUpstreamRecords")


def users(count=MANY, **attributes):
    return [user(number, **attributes) for number in range(count)]


def bad(number):
    return user(number) | {"displayName": ["not", "text"]}


def counts(run):
    return {name: run.stats[name] for name in COUNTS if run.stats[name]}


@pytest.mark.parametrize(("live", "most"), [(0, 2500), (1, 1000)], ids=["first load", "later"])
def test_a_lot_has_only_so_much_to_write(live, most):
    everyone = users(7100)
    small = [Page(everyone[at : at + 500], f"after {at}") for at in range(0, 3000, 500)]
    canned = Canned([*small, Page(everyone[3000:])])

    lots = list(canned.lots(lambda: wait_until(lambda: len(canned.asked_at) > 1), live=live))

    assert max(len(ids(lot)) for lot in lots) <= most
    assert [id_ for lot in lots for id_ in ids(lot)] == [one["externalId"] for one in everyone]
    assert [lot.ends_a_page for lot in lots[-2:]] == [False, True]


def test_many_members_and_many_removals_make_pieces_too():
    members = [f"u-{number}" for number in range(15_000)]
    groups = Canned([Page([group(number, members) for number in range(3)])])
    removed = [f"u-{number}" for number in range(2500)]

    assert [*map(ids, groups.lots(resource_type="group", live=1))] == [["g-0"], ["g-1"], ["g-2"]]
    lots = [lot.removed_ids() for lot in Canned([Page([user(7)], removed_ids=removed)]).lots()]
    assert max(map(len, lots)) == 1000
    assert [id_ for lot in lots for id_ in lot] == [id_ for id_ in removed if id_ != "u-7"]


def test_its_pieces_commit_apart_and_are_recognised_next_time(mirror, upstream):
    upstream.add_users(MANY)
    mirror.configure(pageSize=10_000)

    first = mirror.sync()
    assert sql("SELECT count(DISTINCT xmin::text) FROM connector_resource").scalar() > 1
    # Any record that is read at all is now written again.
    sql("UPDATE connector_resource SET sync_hash = ''")
    db.session.commit()
    upstream.remove("user", "u-3")
    second = mirror.sync()

    assert (first.stats["added"], first.stats["pagesProcessed"], first.warnings) == (MANY, 1, [])
    assert counts(second) == {"unchanged": MANY - 1, "totalUpstreamRecords": MANY - 1}
    assert mirror.stale_ids() == {"u-3"}


def test_ids_that_come_in_several_pieces_count_as_within_one_page(mirror, upstream):
    records = users()
    records[1500] = user(1, desk="the last")
    records[3], records[1600] = bad(1700), bad(4)
    records[5] = records[2050] = bad(5)
    upstream.list_instead(records)
    stored = MANY - 5
    rest = {"rejected": 4, "duplicates": 1, "totalUpstreamRecords": MANY}

    assert counts(mirror.preview()) == {"added": stored} | rest
    for outcome in ("added", "unchanged"):
        run = mirror.sync()
        assert counts(run) == {outcome: stored} | rest
        assert [(r["page"], r["index"]) for r in run.rejections] == [
            (1, index) for index in (3, 5, 1600, 2050)
        ]
    assert mirror.resource("user", "u-1").attributes == {"desk": "the last"}
    assert mirror.collection().feed_position == stored
    assert not sql("SELECT count(absence) FROM connector_resource").scalar()


def test_repeats_are_counted_across_large_pages_and_only_there(mirror, upstream):
    upstream.add_users(2)
    mirror.configure(pageSize=1)
    upstream.list_instead([bad(1200), *users(1201)], page=1)
    upstream.list_instead([user(0), user(5000)], page=2)

    [warning] = mirror.sync().warnings

    assert "1 record repeated an earlier id" in warning["message"]


def test_max_records_may_end_within_a_large_page(mirror, upstream):
    upstream.add_users(1300)
    mirror.configure(pageSize=1200, filterRules={"maxRecords": 900})

    run = mirror.sync()

    assert counts(run) == {"added": 900, "totalUpstreamRecords": 1200}
    assert (run.stats["truncated"], run.stats["pagesProcessed"]) == (True, 1)


def test_a_large_page_that_comes_again_is_a_loop(mirror, upstream):
    upstream.add_users(1200)
    upstream.repeat_first_page = True
    mirror.configure(pageSize=1100)

    run = mirror.sync()

    assert "sent the same page again" in run.error
    assert run.stats["totalUpstreamRecords"] == 1100


def test_a_run_that_fails_between_pieces_takes_the_page_again(in_workspace, upstream):
    # SCIM states a total, which a record that is counted twice or not at all would miss.
    mirror, modified = Mirrored("scim", upstream.scim_settings()), now()
    mirror.configure(pageSize=1100)
    upstream.put("user", user(1101), user(1102), user(1103), modified=modified)
    mirror.sync()
    upstream.clear("user")
    upstream.add_users(2200, modified=modified)
    upstream.put("user", bad(1), bad(1110), user(1102, desk=1))
    sql("ALTER TABLE connector_resource ADD CONSTRAINT broken CHECK (external_id <> 'u-2150')")
    db.session.commit()

    assert mirror.sync().status == "error"
    assert len(mirror.live_ids()) == 2098
    sql("ALTER TABLE connector_resource DROP CONSTRAINT broken")
    sql("UPDATE sync_run SET due_at = now() WHERE status = 'queued'")
    db.session.commit()
    # The page is no longer what it was: everyone has moved up, across the edge of the first piece.
    upstream.remove("user", "u-1103")
    upstream.requests.clear()
    [retry] = all_runs(status="queued")
    assert execute(mirror.app, retry.id)

    run = get_run(retry.id)
    assert (run.status, run.note, pages_asked(upstream)[0]) == (
        "success",
        "It resumed after page 1.",
        2,
    )
    assert counts(run) == {
        "added": 2195,
        "updated": 1,
        "unchanged": 1,
        "rejected": 2,
        "totalUpstreamRecords": 2199,
    }
    assert [(r["page"], r["index"]) for r in run.rejections] == [(1, 0), (2, 8)]
    assert (run.warnings, run.stats["pagesProcessed"]) == ([], 2)
    assert (len(mirror.live_ids()), mirror.stale_ids()) == (2197, {"u-1103"})
