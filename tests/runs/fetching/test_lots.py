"""Which of an upstream's pages are stored together, and how far the fetching runs ahead."""

import time
from contextlib import closing
from itertools import count
from uuid import uuid4

import pytest

from app.upstreams.base import Page
from app.upstreams.errors import UpstreamError
from tests.support.canned import Canned, ids
from tests.support.faulty_upstream import user
from tests.support.mirrored import wait_until
from tests.support.runs import pages_asked, running, table_locked


def page(*records, removed=()):
    return Page(list(records), next_cursor=str(uuid4()), removed_ids=list(removed))


def test_a_lot_is_as_old_as_its_first_page_and_holds_every_record():
    canned = Canned([page(user(1), user(1)), page(user(2)), page(user(2)), Page([])])

    first, second, *_ = canned.lots_once_all_have_come(3)

    assert first.requested_at <= canned.asked_at[0]
    assert (ids(first), first.shaped().duplicates) == (["u-1", "u-2"], 1)
    assert ids(second) == ["u-2"]


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (page(user(1)), page(user(1, team="new"))),
        (page(user(1)), page(removed=["u-1"])),
        (page(removed=["u-1"]), page(user(1))),
        (page(user(1)), page(user(2), "no record")),
    ],
    ids=["repeated", "then removed", "then back", "rejected"],
)
def test_pages_whose_order_matters_stay_apart(earlier, later):
    first, *_ = Canned([earlier, later, Page([])]).lots_once_all_have_come(2)

    assert first.next_cursor == earlier.next_cursor


def test_a_page_that_is_requested_much_later_stays_apart():
    def pages():
        time.sleep(0.4)
        yield from (page(user(1)), page(user(2)), Page([]))

    first, second, *_ = Canned(pages()).lots_once_all_have_come(2)

    assert (ids(first), ids(second)) == (["u-1"], ["u-2"])


def test_a_large_page_stays_apart():
    pages = [page(user(1, photo="x" * 5_000_000)), Page([user(2)])]

    assert [*map(ids, Canned(pages).lots())] == [["u-1"], ["u-2"]]


def test_every_page_comes_once_and_in_order_even_before_a_failure():
    def failing():
        yield from (page(user(number)) for number in range(21))
        raise UpstreamError("The connection was reset.")

    lots = []
    with pytest.raises(UpstreamError, match="reset"):
        lots.extend(map(ids, Canned(failing()).lots()))

    assert [id_ for lot in lots for id_ in lot] == [f"u-{number}" for number in range(21)]
    assert max(map(len, lots)) <= 8


@pytest.mark.parametrize(("rules", "most"), [({"maxRecords": 5}, 2), ({}, 16)])
def test_an_endless_listing_is_fetched_only_a_little_ahead(rules, most):
    canned = Canned(page(user(number)) for number in count())

    with closing(canned.lots(**rules)) as lots:
        next(lots)

    assert 1 <= len(canned.asked_at) <= most


def test_the_next_pages_are_asked_for_while_one_is_being_stored(mirror, upstream, environment):
    upstream.add_users(3)
    mirror.configure(pageSize=1)
    gate = upstream.hold(page=2)

    with running(mirror) as start, table_locked(environment, "listing_page") as is_awaited:
        start()
        wait_until(is_awaited)
        gate.release()
        wait_until(lambda: pages_asked(upstream) == [1, 2, 3])

    assert (mirror.live_ids(), pages_asked(upstream)) == ({"u-1", "u-2", "u-3"}, [1, 2, 3])


def test_a_failure_ahead_comes_after_the_pages_before_it(mirror, upstream):
    upstream.add_users(3)
    mirror.configure(pageSize=1)
    upstream.fail(400, page=3)

    run = mirror.sync()

    assert (run.status, run.final, mirror.live_ids()) == ("error", True, {"u-1", "u-2"})
    assert "400" in run.error
