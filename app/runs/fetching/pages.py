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
    # After reading, `records` is kept only for a capture, and `unread` only if any is recognised.
    page: Page
    shaped: ShapedRecords = field(default_factory=ShapedRecords)
    # The external ids of all shaped and recognised records.
    ids: frozenset[str] = frozenset()
    size_bytes: int = 0
    to_capture: bool = False
    # The digest of each shaped record's text, if the upstream gave texts.
    digests: Sequence[bytes] = ()
    # Of the recognised records: positions by digest, and external id and serial by position.
    entries: Entries = field(default_factory=dict)
    recognised: Resources = field(default_factory=dict)
    # The entries that the last run saved for this page number.
    stored_entries: Entries = field(default_factory=dict)


class PageReader:
    def __init__(
        self, shaper: Shaper, capture: str, digests: Digests | None, is_first_load: bool
    ) -> None:
        self._is_first_load = is_first_load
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
            is_first = request.cursor is None
            # The raw page gets no variable, so that it is freed before the next one is requested.
            fetched = self._read(FetchedPage(number, now(), list_page(request)), is_first)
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
        """The same page with none of its records recognised."""
        unread = fetched.page.unread
        return self._parse(fetched, digests_of(unread.texts)) if unread else fetched

    def _parse(
        self, fetched: FetchedPage, digests: Sequence[bytes], is_first: bool = False
    ) -> FetchedPage:
        page = fetched.page
        shaped = self._shaper.shape(_raw_records(page))
        if self._is_first_load:
            # All will be written, and here this work overlaps with PostgreSQL's.
            for record in shaped.records:
                record.derive_profile()
        to_capture = self._is_captured(is_sample=is_first or bool(shaped.rejections))
        rejected = {rejection.index for rejection in shaped.rejections}
        accepted = [digest for index, digest in enumerate(digests) if index not in rejected]
        return FetchedPage(
            fetched.number,
            fetched.requested_at,
            replace(page, records=[*_raw_records(page)] if to_capture else [], unread=None),
            shaped=shaped,
            ids=_ids(shaped),
            size_bytes=sum([len(record.attributes_json) for record in shaped.records]),
            to_capture=to_capture,
            # With a repeated or suppressed id, the digests no longer line up with the records.
            digests=() if shaped.duplicates or shaped.suppressed else accepted,
            stored_entries=fetched.stored_entries,
        )

    def _read(self, fetched: FetchedPage, is_first: bool) -> FetchedPage:
        """Shapes only the records that are not recognised, where the page allows that."""
        unread = fetched.page.unread
        if unread is None or self._recogniser is None:
            return self._parse(fetched, (), is_first)
        digests = digests_of(unread.texts)
        entries, resources = self._recogniser.recognise(fetched.number, digests)
        fetched = replace(fetched, stored_entries=self._recogniser.stored_entries(fetched.number))
        if not entries or self._is_captured(is_sample=is_first):
            return self._parse(fetched, digests, is_first)
        unknown = [digest not in entries for digest in digests]
        shaped = self._shaper.shape(_parsed(unread, [*compress(unread.texts, unknown)]))
        ids = _ids(shaped).union([external_id for external_id, _ in resources.values()])
        if len(ids) < len(digests):
            # A record was left out or an id came twice, so each record's place in the page matters.
            return self._parse(fetched, digests, is_first)
        return replace(
            fetched,
            shaped=shaped,
            ids=ids,
            size_bytes=sum(map(len, unread.texts)),
            digests=[*compress(digests, unknown)],
            entries=entries,
            recognised=resources,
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
        "Nothing was marked stale. Check how it handles cursors and page sizes.",
        cause="broken_paging",
    )
