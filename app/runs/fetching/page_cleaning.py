"""From a page as the upstream gave it to one that can be stored."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from typing import Any

from app.records.record import ShapedRecords
from app.records.shaper import Shaper
from app.runs.fetching.page_digests import digests_of
from app.upstreams.base import Page, RecordTexts

# So few parsed records stay in the CPU's cache until they are shaped. A whole page's do not.
_READ_AT_ONCE = 25


@dataclass(frozen=True)
class FetchedPage:
    requested_at: datetime
    # It keeps its raw records only if they are to be captured, and its texts until they are read.
    page: Page
    to_capture: bool
    shaped: ShapedRecords
    ids: frozenset[str]
    size_bytes: int
    # Where the upstream gave texts: one for each that is unread, or for each shaped record.
    digests: Sequence[bytes] = ()


@dataclass(frozen=True)
class PageCleaner:
    shaper: Shaper
    payload_capture: str

    def clean(
        self, requested_at: datetime, page: Page, is_first: bool, leave_unread: bool = False
    ) -> FetchedPage:
        if page.unread is None:
            return self._clean_records(requested_at, page, is_first)
        texts, ids = page.unread.texts, frozenset(page.unread.ids)
        digests = digests_of(texts)
        if self._is_captured(is_first):
            page = replace(page, records=page.unread.read(texts), unread=None)
        elif leave_unread and len(ids) == len(texts):
            size = sum(map(len, texts))
            return FetchedPage(requested_at, page, False, ShapedRecords(), ids, size, digests)
        fetched = self._clean_records(requested_at, page, is_first)
        return replace(fetched, digests=_of_the_accepted(digests, fetched.shaped))

    def read_except(
        self, fetched: FetchedPage, unread: RecordTexts, known: Container[bytes]
    ) -> FetchedPage | None:
        """With the records of the other texts alone. None unless each of those is sound: a
        rejection names its place in the whole page, which may have to be captured."""
        wanted = [digest not in known for digest in fetched.digests]
        texts = [*compress(unread.texts, wanted)]
        shaped = self.shaper.shape(_read(unread, texts))
        if shaped.rejections or shaped.duplicates:
            return None
        page, digests = replace(fetched.page, unread=None), [*compress(fetched.digests, wanted)]
        return replace(fetched, page=page, shaped=shaped, digests=digests)

    def _clean_records(self, requested_at: datetime, page: Page, is_first: bool) -> FetchedPage:
        shaped = self.shaper.shape(_raw_records(page))
        to_capture = self._is_captured(is_sample=is_first or bool(shaped.rejections))
        return FetchedPage(
            requested_at,
            replace(page, records=[*_raw_records(page)] if to_capture else [], unread=None),
            to_capture,
            shaped,
            frozenset([record.external_id for record in shaped.records]),
            sum([len(record.attributes_json) for record in shaped.records]),
        )

    def _is_captured(self, is_sample: bool) -> bool:
        return self.payload_capture == "all" or (self.payload_capture == "sample" and is_sample)


def _raw_records(page: Page) -> Iterator[Any]:
    return iter(page.records) if page.unread is None else _read(page.unread, page.unread.texts)


def _read(unread: RecordTexts, texts: Sequence[Any]) -> Iterator[Any]:
    for start in range(0, len(texts), _READ_AT_ONCE):
        yield from unread.read(texts[start : start + _READ_AT_ONCE])


def _of_the_accepted(digests: list[bytes], shaped: ShapedRecords) -> list[bytes]:
    if shaped.duplicates:
        return []
    rejected = {rejection.index for rejection in shaped.rejections}
    return [digest for index, digest in enumerate(digests) if index not in rejected]
