"""Walks through an upstream's pages, and shapes or recognises the records of each."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import compress, count
from typing import Any

from app.core.clock import now
from app.records.record import ShapedRecords
from app.records.shaper import Shaper
from app.runs.fetching.recognition import Digests, Entries, Recogniser, Resources, digests_of
from app.upstreams.base import Page, PageRequest, RecordTexts
from app.upstreams.errors import PermanentUpstreamError

# Honest upstreams do repeat some pages: empty ones, one record that moved while it was being
# listed, or a large group that a list of changes reports in slices.
_TOLERATED_REPEATS = 500
_EMPTY = hash(frozenset[str]())
# Texts are parsed a few at a time, so that a whole page of parsed objects is never in memory.
_PARSED_AT_ONCE = 25


@dataclass(frozen=True)
class FetchedPage:
    # Within its walk, from 1.
    number: int
    requested_at: datetime
    # It keeps its raw records only if they are to be captured, its texts only if any is recognised.
    page: Page
    to_capture: bool
    shaped: ShapedRecords
    # Of the shaped records and the recognised.
    ids: frozenset[str]
    size_bytes: int
    # Where the upstream gave texts: the digest of each shaped record's, the entries and resources
    # of the recognised ones, and the entries that the last listing stored for this page.
    digests: Sequence[bytes] = ()
    entries: Entries = field(default_factory=dict)
    recognised: Resources = field(default_factory=dict)
    stored_entries: Entries = field(default_factory=dict)


class PageReader:
    def __init__(self, shaper: Shaper, capture: str, digests: Digests | None) -> None:
        self.digests = digests
        self._shaper = shaper
        self._capture = capture
        self._recogniser = Recogniser(digests) if digests else None

    def walk(
        self, list_page: Callable[[PageRequest], Page], request: PageRequest, first_number: int
    ) -> Iterator[FetchedPage]:
        """To the last page. Raises an error if the upstream's paging goes round in circles."""
        cursors, contents = {hash(request.cursor)}, Counter[int]()
        for number in count(first_number):
            requested_at = now()
            # In no variable, so that its megabytes are freed before the next page is parsed.
            fetched = self._read(number, requested_at, list_page(request), request.cursor is None)
            cursor = fetched.page.next_cursor
            if cursor is not None and hash(cursor) in cursors:
                raise _circling("gave a cursor that it had given before")
            # Empty pages count only in a row, so a long listing may hold any number here and there.
            if fetched.ids or fetched.page.removed_ids:
                del contents[_EMPTY]
            contents[hash(fetched.ids)] += 1
            may_repeat = len(fetched.ids) < 2 or request.sync_token is not None
            if contents[hash(fetched.ids)] > (_TOLERATED_REPEATS if may_repeat else 1):
                raise _circling("sent the same page again")
            yield fetched
            if cursor is None:
                return
            cursors.add(hash(cursor))
            request = replace(request, cursor=cursor)

    def parsed_whole(self, fetched: FetchedPage) -> FetchedPage:
        """The same page with no record recognised."""
        if fetched.page.unread is None:
            return fetched
        digests = digests_of(fetched.page.unread.texts)
        whole = self._parse(fetched.number, fetched.requested_at, fetched.page, False, digests)
        return replace(whole, stored_entries=fetched.stored_entries)

    def _read(self, number: int, requested_at: datetime, page: Page, is_first: bool) -> FetchedPage:
        if page.unread is None or self._recogniser is None:
            return self._parse(number, requested_at, page, is_first)
        texts, digests = page.unread.texts, digests_of(page.unread.texts)
        entries, resources = self._recogniser.recognise(number, digests)
        stored = self._recogniser.stored_entries(number)
        if entries and not self._is_captured(is_sample=is_first):
            unknown = [digest not in entries for digest in digests]
            shaped = self._shaper.shape(_parsed(page.unread, [*compress(texts, unknown)]))
            ids = _ids(shaped).union([external_id for external_id, _ in resources.values()])
            # Otherwise one was rejected or an id came twice, and the order of all records matters.
            if len(ids) == len(texts):
                size, rest = sum(map(len, texts)), [*compress(digests, unknown)]
                known = (rest, entries, resources, stored)
                return FetchedPage(number, requested_at, page, False, shaped, ids, size, *known)
        whole = self._parse(number, requested_at, page, is_first, digests)
        return replace(whole, stored_entries=stored)

    def _parse(
        self,
        number: int,
        requested_at: datetime,
        page: Page,
        is_first: bool,
        digests: Sequence[bytes] = (),
    ) -> FetchedPage:
        shaped = self._shaper.shape(_raw_records(page))
        to_capture = self._is_captured(is_sample=is_first or bool(shaped.rejections))
        rejected = {rejection.index for rejection in shaped.rejections}
        return FetchedPage(
            number,
            requested_at,
            replace(page, records=[*_raw_records(page)] if to_capture else [], unread=None),
            to_capture,
            shaped,
            _ids(shaped),
            sum([len(record.attributes_json) for record in shaped.records]),
            () if shaped.duplicates else [d for i, d in enumerate(digests) if i not in rejected],
        )

    def _is_captured(self, is_sample: bool) -> bool:
        return self._capture == "all" or (self._capture == "sample" and is_sample)


def _ids(shaped: ShapedRecords) -> frozenset[str]:
    return frozenset([record.external_id for record in shaped.records])


def _raw_records(page: Page) -> Iterator[Any]:
    return iter(page.records) if page.unread is None else _parsed(page.unread, page.unread.texts)


def _parsed(unread: RecordTexts, texts: Sequence[Any]) -> Iterator[Any]:
    for start in range(0, len(texts), _PARSED_AT_ONCE):
        yield from unread.read(texts[start : start + _PARSED_AT_ONCE])


def _circling(what: str) -> PermanentUpstreamError:
    return PermanentUpstreamError(
        f"The upstream {what}, so its paging repeats in a loop and the listing cannot be complete. "
        "Nothing was marked stale. Check how it handles cursors and page sizes."
    )
