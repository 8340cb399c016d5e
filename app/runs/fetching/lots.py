"""Pages that a fast upstream sends on each other's heels are stored as one: a lot.

That saves most of the statements and commits. A lot counts as observed when its first page was
requested, which is never later than the truth.
"""

import time
from collections.abc import Callable, Collection, Generator, Iterator
from datetime import timedelta

from app.records.record import ShapedRecords
from app.runs.fetching.fetcher import InBackground
from app.runs.fetching.page_cleaning import FetchedPage

_MOST_PAGES = 8
_MOST_BYTES = 4_000_000
# A slow upstream's page is stored without waiting for the next.
_NEXT_PAGE_SECONDS = 0.02
# How much older than it is a record may be taken for, when it is weighed against a webhook.
_WIDEST_SPAN = timedelta(milliseconds=300)
_NOTICEABLE_PAUSE_SECONDS = 0.01
_LONGEST_GIVING_WAY_SECONDS = 0.1


class Lot:
    def __init__(self, first: FetchedPage) -> None:
        self.pages = [first]
        self.requested_at = first.requested_at
        self._ids = set(first.ids)

    def can_take(self, fetched: FetchedPage) -> bool:
        """Pages stay apart wherever their order matters: what one says, a later one may unsay."""
        return (
            fetched.requested_at - self.requested_at <= _WIDEST_SPAN
            and _has_only_records(self.pages[0])
            and _has_only_records(fetched)
            and self._ids.isdisjoint(fetched.ids)
        )

    def take(self, fetched: FetchedPage) -> None:
        self.pages.append(fetched)
        self._ids |= fetched.ids

    def shaped(self) -> ShapedRecords:
        parts = [fetched.shaped for fetched in self.pages]
        return ShapedRecords(
            [record for part in parts for record in part.records],
            [rejection for part in parts for rejection in part.rejections],
            sum(part.duplicates for part in parts),
        )

    def removed_ids(self) -> list[str]:
        return [id_ for fetched in self.pages for id_ in fetched.page.removed_ids]


def fetch_in_lots(
    pages: Iterator[FetchedPage], check: Callable[[], None], singly: bool
) -> Generator[Lot, None, None]:
    """The next lot is fetched while this one is stored. `check` may raise, to stop waiting."""
    fill_a_lot = bool if singly else _are_many
    with InBackground(_giving_way(pages), check, is_enough=fill_a_lot) as ahead:
        for first in ahead:
            lot = Lot(first)
            while not fill_a_lot(lot.pages) and (
                following := ahead.next_if(lot.can_take, _NEXT_PAGE_SECONDS)
            ):
                lot.take(following)
            yield lot


def _giving_way(pages: Iterator[FetchedPage]) -> Iterator[FetchedPage]:
    """Fetching that had to pause is ahead. If it went on at once, it would share the interpreter
    with the preparing of a lot's statements. A little later, those are waiting for PostgreSQL.

    This saves a first sync a tenth of its time, which only many alternating runs can show.
    """
    for fetched in pages:
        handed_over = time.monotonic()
        yield fetched
        if (paused := time.monotonic() - handed_over) > _NOTICEABLE_PAUSE_SECONDS:
            time.sleep(min(paused / 2, _LONGEST_GIVING_WAY_SECONDS))


def _are_many(pages: Collection[FetchedPage]) -> bool:
    return len(pages) >= _MOST_PAGES or sum(page.size_bytes for page in pages) >= _MOST_BYTES


def _has_only_records(fetched: FetchedPage) -> bool:
    return not fetched.page.removed_ids and not fetched.shaped.rejections
