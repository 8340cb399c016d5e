"""Which pages may be stored as one, and how far the fetching runs ahead."""

from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from app.records.shaper import Shaper
from app.runs.fetching.lots import Lot, fetch_in_lots
from app.runs.fetching.pages import FetchedPage
from app.upstreams.base import Page
from tests.support.faulty_upstream import user

START = datetime(2026, 1, 1, tzinfo=UTC)


def fetched(*records, after_ms=0, removed=(), size_bytes=100):
    cleaned = Shaper("user").shape(records)
    return FetchedPage(
        START + timedelta(milliseconds=after_ms),
        Page([], removed_ids=list(removed)),
        False,
        cleaned,
        frozenset(record.external_id for record in cleaned.records),
        size_bytes,
    )


def lots_of(pages, singly=False):
    return fetch_in_lots(iter(pages), check=lambda: None, singly=singly)


def test_a_lot_is_as_old_as_its_first_page_and_holds_every_record():
    lot, second = Lot(fetched(user(1), user(1))), fetched(user(2), after_ms=50)

    assert lot.can_take(second)
    lot.take(second)

    assert lot.requested_at == START
    assert [record.external_id for record in lot.shaped().records] == ["u-1", "u-2"]
    assert lot.shaped().duplicates == 1
    assert not lot.can_take(fetched(user(2), after_ms=60))


@pytest.mark.parametrize(
    "pages",
    [
        [fetched(user(1)), fetched(user(1, team="new"))],
        [fetched(user(1)), fetched(removed=["u-1"])],
        [fetched(removed=["u-1"]), fetched(user(1))],
        [fetched(user(1)), fetched(user(2), "no record")],
        [fetched(user(1)), fetched(user(2), after_ms=1000)],
        [fetched(user(1), size_bytes=5_000_000), fetched(user(2))],
    ],
    ids=["repeated", "then removed", "then back", "rejected", "much later", "large"],
)
def test_pages_that_stay_apart(pages):
    assert [lot.pages for lot in lots_of(pages)] == [[page] for page in pages]


def test_every_page_comes_once_and_in_order_even_before_a_failure():
    pages = [fetched(user(number)) for number in range(21)]

    def failing():
        yield from pages
        raise ConnectionResetError

    lots = []
    with pytest.raises(ConnectionResetError):
        lots.extend(lots_of(failing()))

    assert [page for lot in lots for page in lot.pages] == pages
    assert max(len(lot.pages) for lot in lots) <= 8


@pytest.mark.parametrize(("singly", "most"), [(True, 2), (False, 16)])
def test_an_endless_listing_is_fetched_only_a_little_ahead(singly, most):
    numbers = count()
    lots = lots_of((fetched(user(number)) for number in numbers), singly)

    next(lots)
    lots.close()

    assert 1 <= next(numbers) <= most
