"""A lot is one or more consecutive pages that are stored in one transaction.

With a fast upstream, that saves most of the statements and commits.
"""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from app.records.record import ShapedRecords
from app.runs.fetching.background import InBackground
from app.runs.fetching.pages import FetchedPage, PageReader

_MOST_PAGES = 8
_MOST_BYTES = 4_000_000
# A slow upstream's page is stored without waiting longer than this for the next.
_NEXT_PAGE_SECONDS = 0.02
# All pages of a lot get the first page's time, which webhooks are compared with. This limits
# the error.
_WIDEST_SPAN = timedelta(milliseconds=300)


@dataclass(frozen=True)
class Lot:
    pages: tuple[FetchedPage, ...]
    _reader: PageReader

    @property
    def requested_at(self) -> datetime:
        """The first page's time, used for every record. It may be early, but never late."""
        return self.pages[0].requested_at

    @property
    def ends_a_page(self) -> bool:
        """Whether the run can go on from here without fetching a page again."""
        return True

    @property
    def next_cursor(self) -> str | None:
        return self.pages[-1].page.next_cursor

    @property
    def end_is_inferred(self) -> bool:
        return self.pages[-1].page.end_is_inferred

    @property
    def sync_token(self) -> str | None:
        return self.pages[-1].page.sync_token

    def shaped(self) -> ShapedRecords:
        parts = [fetched.shaped for fetched in self.pages]
        return ShapedRecords(
            [record for part in parts for record in part.records],
            [rejection for part in parts for rejection in part.rejections],
            sum(part.duplicates for part in parts),
            sum(part.suppressed for part in parts),
        )

    def recognised_serials(self) -> list[int]:
        """The serials of the resources recognised as unchanged. `shaped` leaves them out."""
        return [serial for fetched in self.pages for _, serial in fetched.recognised.values()]

    def removed_ids(self) -> list[str]:
        return [id_ for fetched in self.pages for id_ in fetched.page.removed_ids]

    def is_overtaken(self) -> bool:
        """Whether a resource has changed since it was recognised. Lock the collection first."""
        positions = [position for fetched in self.pages for position in fetched.recognised]
        digests = self._reader.digests
        return bool(digests and positions and not digests.are_current(positions))

    def parsed_whole(self) -> "Lot":
        """The same pages with no record recognised, for a lot that is overtaken."""
        return Lot(tuple(map(self._reader.parsed_whole, self.pages)), self._reader)

    def remember(self, positions: Mapping[str, int]) -> None:
        """Saves its digests for the next listing. `positions` are where its records were stored."""
        if (digests := self._reader.digests) is None:
            return
        changed = {}
        for fetched in self.pages:
            parsed = zip(fetched.digests, fetched.shaped.records, strict=False)
            new = {d: at for d, record in parsed if (at := positions.get(record.external_id))}
            if (entries := fetched.entries | new) != fetched.stored_entries:
                changed[fetched.number] = entries
        digests.save(changed)
        if self.next_cursor is None:
            digests.drop_after(self.pages[-1].number)


def in_lots(
    pages: Iterator[FetchedPage], reader: PageReader, check: Callable[[], None], singly: bool
) -> Generator[Lot, None, None]:
    """Fetches in a thread, at most one lot ahead. With `singly`, each lot is one page."""
    is_full = bool if singly else _fill_a_lot
    with InBackground(pages, check, is_full) as ahead:
        for first in ahead:
            joined = [first]
            while not is_full(joined) and (
                following := ahead.next_if(partial(_can_join, joined), _NEXT_PAGE_SECONDS)
            ):
                joined.append(following)
            yield Lot(tuple(joined), reader)


def _fill_a_lot(pages: Collection[FetchedPage]) -> bool:
    return len(pages) >= _MOST_PAGES or sum(page.size_bytes for page in pages) >= _MOST_BYTES


def _can_join(joined: Sequence[FetchedPage], following: FetchedPage) -> bool:
    """Pages that share an id, or have removals or rejections, must be stored one after another."""
    return (
        following.requested_at - joined[0].requested_at <= _WIDEST_SPAN
        and not any(f.page.removed_ids or f.shaped.rejections for f in (joined[0], following))
        and all(fetched.ids.isdisjoint(following.ids) for fetched in joined)
    )
