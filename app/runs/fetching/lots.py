"""A lot is what one transaction stores: consecutive small pages, or pieces of one large page.

With a fast upstream, joining pages saves most of the statements and commits. But the collection is
locked meanwhile, so a lot is also limited by what it may have to write.
"""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from app.records.record import ShapedRecords
from app.runs.fetching.background import InBackground
from app.runs.fetching.pages import PageReader
from app.runs.fetching.pieces import Piece

_MOST_PIECES = 8
_MOST_BYTES = 4_000_000
# Changing this many takes about 0.2 s. Recognised ones do not count: nothing is written for them.
_MOST_RECORDS = 1000
# Adding one is that much quicker.
_MOST_RECORDS_OF_A_FIRST_LOAD = 2500
_MEMBERSHIPS_PER_RECORD = 10
# A slow upstream's page is stored without waiting longer than this for the next.
_NEXT_PAGE_SECONDS = 0.02
# All pages of a lot get the first page's time, which webhooks are compared with. This limits
# the error.
_WIDEST_SPAN = timedelta(milliseconds=300)


@dataclass(frozen=True)
class Lot:
    pieces: tuple[Piece, ...]
    _reader: PageReader

    @property
    def requested_at(self) -> datetime:
        """The first page's time, used for every record. It may be early, but never late."""
        return self.pieces[0].requested_at

    @property
    def starts_a_page(self) -> bool:
        return self.pieces[0].starts_page

    @property
    def ends_a_page(self) -> bool:
        """Whether the run can go on from here without fetching a page again."""
        return self.pieces[-1].ends_page

    @property
    def pages_ended(self) -> int:
        return sum(piece.ends_page for piece in self.pieces)

    @property
    def next_cursor(self) -> str | None:
        return self.pieces[-1].page.next_cursor

    @property
    def end_is_inferred(self) -> bool:
        return self.pieces[-1].page.end_is_inferred

    @property
    def sync_token(self) -> str | None:
        return self.pieces[-1].page.sync_token

    def shaped(self) -> ShapedRecords:
        parts = [piece.shaped for piece in self.pieces]
        return ShapedRecords(
            [record for part in parts for record in part.records],
            [rejection for part in parts for rejection in part.rejections],
            sum(part.duplicates for part in parts),
            sum(part.suppressed for part in parts),
        )

    def recognised_serials(self) -> list[int]:
        """The serials of the resources recognised as unchanged. `shaped` leaves them out."""
        return [serial for piece in self.pieces for _, serial in piece.recognised.values()]

    def removed_ids(self) -> list[str]:
        return [id_ for piece in self.pieces for id_ in piece.page.removed_ids]

    def taken_elsewhere(self) -> set[str]:
        return {id_ for piece in self.pieces for id_ in piece.taken_elsewhere}

    def is_overtaken(self) -> bool:
        """Whether a resource has changed since it was recognised. Lock the collection first."""
        positions = [position for piece in self.pieces for position in piece.recognised]
        digests = self._reader.digests
        return bool(digests and positions and not digests.are_current(positions))

    def parsed_whole(self) -> "Lot":
        """The same pieces with no record recognised, for a lot that is overtaken."""
        return Lot(tuple(map(self._reader.pieces.parsed_whole, self.pieces)), self._reader)

    def remember(self, positions: Mapping[str, int]) -> None:
        """Saves its digests for the next listing. `positions` are where its records were stored."""
        if (digests := self._reader.digests) is None:
            return
        changed = {}
        for piece in self.pieces:
            parsed = zip(piece.digests, piece.shaped.records, strict=False)
            new = {d: at for d, record in parsed if (at := positions.get(record.external_id))}
            if (entries := piece.entries | new) != piece.stored_entries:
                changed[piece.ordinal] = entries
        digests.save(changed)
        if self.ends_a_page and self.next_cursor is None:
            digests.drop_after(self.pieces[-1].ordinal)


def in_lots(
    pieces: Iterator[Piece], reader: PageReader, check: Callable[[], None], singly: bool
) -> Generator[Lot, None, None]:
    """Fetches in a thread, at most one lot ahead. With `singly`, each lot is one piece."""
    most = _MOST_RECORDS_OF_A_FIRST_LOAD if reader.is_first_load else _MOST_RECORDS
    is_full: Callable[[Collection[Piece]], bool] = bool if singly else partial(_fill_a_lot, most)
    with InBackground(pieces, check, is_full) as ahead:
        for first in ahead:
            joined = [first]
            while not is_full(joined) and (
                following := ahead.next_if(partial(_can_join, most, joined), _NEXT_PAGE_SECONDS)
            ):
                joined.append(following)
            yield Lot(tuple(joined), reader)


def _fill_a_lot(most_records: int, pieces: Collection[Piece]) -> bool:
    return (
        len(pieces) >= _MOST_PIECES
        or sum(piece.size_bytes for piece in pieces) >= _MOST_BYTES
        or _work_in(pieces) >= most_records
    )


def _work_in(pieces: Collection[Piece]) -> int:
    return sum(len(p.shaped.records) + p.memberships // _MEMBERSHIPS_PER_RECORD for p in pieces)


def _can_join(most_records: int, joined: Sequence[Piece], following: Piece) -> bool:
    """Pieces that share an id, or have removals or rejections, must be stored one after another."""
    first = joined[0]
    # So that a run which stops within a page has only that page's counts to take back.
    are_whole_pages = all(piece.starts_page and piece.ends_page for piece in (first, following))
    return (
        (are_whole_pages or following.number == first.number)
        and _work_in([*joined, following]) <= most_records
        and following.requested_at - first.requested_at <= _WIDEST_SPAN
        and not any(p.page.removed_ids or p.shaped.rejections for p in (first, following))
        and all(piece.ids.isdisjoint(following.ids) for piece in joined)
    )
