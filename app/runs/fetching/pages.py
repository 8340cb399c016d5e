"""Walks through an upstream's pages, and hands each over in pieces.

A page is judged as a whole before any piece of it is stored: whether it has come before, and which
of several records with one id wins.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import count
from typing import Any

from app.core.clock import now
from app.records.record import ID_SET_ATTRIBUTE, USER, usable_id
from app.records.shaper import Shaper
from app.runs.excerpts import excerpt_of
from app.runs.fetching.pieces import Piece, PieceReader
from app.runs.fetching.recognition import Digests
from app.upstreams.base import Page, PageRequest
from app.upstreams.errors import PermanentUpstreamError
from app.upstreams.lazy_records import LazyRecords, spans

# Honest upstreams do repeat some pages: empty ones, one record that moved while it was being
# listed, or a large group that a list of changes reports in slices.
_TOLERATED_REPEATS = 500
_EMPTY = hash(frozenset[str]())

_RECORDS_PER_PIECE = 1000
_BYTES_PER_PIECE = 2_000_000
# Every member is a row to write, so the text of a group or role counts several times.
_WEIGHT_OF_MEMBERS = 5
_BYTES_PER_MEMBER = 20
# While the rest of their page is judged, pieces are kept up to this size. Others are read twice.
_KEPT_BYTES = 24_000_000
_BYTES_BESIDE_A_TEXT = 600
_BYTES_PER_PARSED_ID = 70


@dataclass
class _Survey:
    """What all the pieces of a page hold."""

    # By external id: the ordinal of the last piece that has it in a sound, or a rejected, record.
    accepted: dict[str, int] = field(default_factory=dict)
    rejected: dict[str, int] = field(default_factory=dict)
    rejected_places: list[int] = field(default_factory=list)
    kept: dict[int, Piece] = field(default_factory=dict)
    size_bytes: int = 0

    def add(self, piece: Piece) -> None:
        rejections = piece.shaped.rejections
        self.accepted.update(dict.fromkeys(piece.ids, piece.ordinal))
        self.rejected.update({r.external_id: piece.ordinal for r in rejections if r.external_id})
        self.rejected_places += [rejection.index for rejection in rejections]
        self.size_bytes += (
            piece.size_bytes
            + _BYTES_BESIDE_A_TEXT * (len(piece.ids) + len(rejections))
            + _BYTES_PER_PARSED_ID * piece.memberships
        )
        if self.size_bytes <= _KEPT_BYTES or (piece.starts_page and piece.ends_page):
            self.kept[piece.ordinal] = piece

    def answers_for(self, external_id: str | None) -> int | None:
        """The ordinal of the one piece that stores the record, or reports it as rejected."""
        return self.accepted.get(external_id or "") or self.rejected.get(external_id or "")


class _LoopWatch:
    def __init__(self, request: PageRequest) -> None:
        self._cursors, self._contents = {hash(request.cursor)}, Counter[int]()
        self._request = request

    def note(self, page: Page, ids: frozenset[str]) -> None:
        """Raises an error if the upstream's paging goes round in circles."""
        if page.next_cursor is not None and hash(page.next_cursor) in self._cursors:
            raise circling("gave a cursor that it had given before")
        self._cursors.add(hash(page.next_cursor))
        # Empty pages count only in a row, so a long listing may hold any number here and there.
        if ids or page.removed_ids:
            del self._contents[_EMPTY]
        self._contents[hash(ids)] += 1
        if self._contents[hash(ids)] > most_times(self._request, ids):
            raise circling("sent the same page again")


class PageReader:
    def __init__(
        self, shaper: Shaper, capture: str, digests: Digests | None, is_first_load: bool
    ) -> None:
        self.is_first_load = is_first_load
        self.digests = digests
        self.pieces = PieceReader(shaper, digests)
        self._shaper = shaper
        self._capture = capture

    def walk(
        self,
        list_page: Callable[[PageRequest], Page],
        request: PageRequest,
        first_number: int,
        first_piece: int | None = None,
    ) -> Iterator[Piece]:
        """To the last page. `first_piece` only decides where the last run's digests are sought."""
        watch, piece_number = _LoopWatch(request), first_piece or first_number
        for number in count(first_number):
            # The raw page gets no variable, so that it is freed before the next one is requested.
            for piece in self._read(
                number, piece_number, now(), list_page(request), request.cursor is None, watch
            ):
                yield piece
            if piece.page.next_cursor is None:
                return
            request = replace(request, cursor=piece.page.next_cursor)
            piece_number = piece.ordinal + 1

    def _read(
        self,
        page_number: int,
        first_piece: int,
        requested_at: datetime,
        page: Page,
        is_first: bool,
        watch: _LoopWatch,
    ) -> Iterator[Piece]:
        unread = page.unread
        records = LazyRecords(unread.texts, unread.read) if unread else page.records
        parts = self._divide(records, len(page.removed_ids))
        bare = replace(page, records=[], unread=None, removed_ids=[])

        def read(index: int) -> Piece:
            span, ends = parts[index][0], index == len(parts) - 1
            piece = Piece(
                page_number, first_piece + index, requested_at, bare, span.start, not index, ends
            )
            return self.pieces.read(piece, records[span], may_digest=unread is not None)

        survey = _Survey()
        for index in range(len(parts)):
            survey.add(read(index))
        watch.note(page, frozenset(survey.accepted))
        is_sample = is_first or bool(survey.rejected_places)
        is_captured = self._capture == "all" or (self._capture == "sample" and is_sample)
        for index, (_, removals) in enumerate(parts):
            piece = survey.kept.pop(first_piece + index, None) or read(index)
            if len(parts) > 1:
                piece = self._reconciled(piece, survey)
            if ids := page.removed_ids[removals]:
                # What the page also lists is not removed.
                ids = [id_ for id_ in ids if not survey.answers_for(usable_id(id_))]
                piece = replace(piece, page=replace(bare, removed_ids=ids))
            if is_captured and piece.starts_page:
                excerpt = excerpt_of(records, survey.rejected_places, self._shaper)
                piece = replace(piece, excerpt=excerpt)
            if self.is_first_load:
                # All will be written, and here this work overlaps with PostgreSQL's.
                for record in piece.shaped.records:
                    record.derive_profile()
            yield piece

    def _divide(self, records: Sequence[Any], removed: int) -> list[tuple[slice, slice]]:
        """Each piece's part of the records, and of the removed ids. There is at least one."""
        kind, nothing = self._shaper.resource_type, slice(0, 0)
        id_set = ID_SET_ATTRIBUTE.get(kind)
        if isinstance(records, LazyRecords):
            sizes = [*map(len, records.texts)]
        else:
            sizes = [_BYTES_PER_MEMBER * _count_ids(raw, id_set) for raw in records]
        most_bytes = _BYTES_PER_PIECE // (_WEIGHT_OF_MEMBERS if id_set and kind != USER else 1)
        of_records = [*spans(sizes, _RECORDS_PER_PIECE, most_bytes)] or [nothing]
        if removed <= _RECORDS_PER_PIECE:
            return [*((span, nothing) for span in of_records[:-1]), (of_records[-1], slice(None))]
        starts = range(0, removed, _RECORDS_PER_PIECE)
        of_removals = [(nothing, slice(start, start + _RECORDS_PER_PIECE)) for start in starts]
        return [*((span, nothing) for span in of_records), *of_removals]

    def _reconciled(self, piece: Piece, survey: _Survey) -> Piece:
        """Leaves each id that the page has in several pieces to one of them."""
        if repeated := {id_ for id_ in piece.ids if survey.accepted.get(id_, 0) > piece.ordinal}:
            piece = self.pieces.without(piece, repeated)
        rejected = filter(None, [rejection.external_id for rejection in piece.shaped.rejections])
        elsewhere = frozenset(id_ for id_ in rejected if survey.answers_for(id_) != piece.ordinal)
        return replace(piece, taken_elsewhere=elsewhere)


def _count_ids(raw: Any, id_set: str | None) -> int:
    attributes = raw.get("attributes") if isinstance(raw, dict) else None
    ids = attributes.get(id_set) if isinstance(attributes, dict) else None
    return len(ids) if isinstance(ids, list) else 0


def most_times(request: PageRequest, ids: frozenset[str]) -> int:
    """How often a page with these ids may come in one listing."""
    may_repeat = len(ids) < 2 or request.sync_token is not None
    return _TOLERATED_REPEATS if may_repeat else 1


def circling(what: str) -> PermanentUpstreamError:
    return PermanentUpstreamError(
        f"The upstream {what}, so its paging repeats in a loop and the listing cannot be complete. "
        "Nothing was marked stale. Check how it handles cursors and page sizes.",
        cause="broken_paging",
    )
