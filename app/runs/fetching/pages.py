"""Walks an upstream's listing, cleaning each page and refusing to go round in circles."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from typing import NamedTuple

from app.core.clock import now
from app.runs.fetching.fetcher import InBackground, LentUpstream
from app.runs.fetching.page_cleaning import FetchedPage, PageCleaner
from app.upstreams.base import Page, PageRequest
from app.upstreams.errors import PermanentUpstreamError

# Honest upstreams do repeat some pages: empty ones, one record that moved while it was being
# listed, or a large group that a list of changes reports in slices.
_TOLERATED_REPEATS = 500
_EMPTY = hash(frozenset[str]())
_SLOW_PAGE = timedelta(milliseconds=50)


class _Answer(NamedTuple):
    requested_at: datetime
    page: Page
    is_first: bool


def fetch_pages(
    upstream: LentUpstream,
    request: PageRequest,
    cleaner: PageCleaner,
    leave_unread: Callable[[], bool] = bool,
) -> Iterator[FetchedPage]:
    """Every step lets go of a raw page before the next is parsed: it is megabytes of objects."""
    contents: Counter[int] = Counter()

    def clean(answer: _Answer) -> FetchedPage:
        return cleaner.clean(*answer, leave_unread())

    for fetched in map(clean, _asking_ahead(_walk(upstream, request))):
        content = hash(fetched.ids)
        # Counted in a row, so that a long listing may hold any number of scattered empty pages.
        if fetched.ids or fetched.page.removed_ids:
            del contents[_EMPTY]
        contents[content] += 1
        may_repeat = len(fetched.ids) < 2 or request.sync_token is not None
        if contents[content] > (_TOLERATED_REPEATS if may_repeat else 1):
            raise _circling("sent the same page again")
        yield fetched


def _walk(upstream: LentUpstream, request: PageRequest) -> Iterator[_Answer]:
    cursors = {hash(request.cursor)}
    while True:
        requested_at = now()
        page = upstream.list_page(request)
        if page.next_cursor is not None and hash(page.next_cursor) in cursors:
            raise _circling("gave a cursor that it had given before")
        yield _Answer(requested_at, page, request.cursor is None)
        if page.next_cursor is None:
            return
        cursors.add(hash(page.next_cursor))
        request = replace(request, cursor=page.next_cursor)
        del page


def _asking_ahead(answers: Iterator[_Answer]) -> Iterator[_Answer]:
    """A slow upstream works on the next page while this one is shaped. With a fast one, a further
    thread would cost more than it saves."""
    answer = next(answers, None)
    while answer is not None:
        if now() - answer.requested_at < _SLOW_PAGE:
            yield answer
            del answer
            answer = next(answers, None)
            continue
        with InBackground(islice(answers, 1), check=lambda: None) as following:
            yield answer
            del answer
            answer = next(iter(following), None)


def _circling(what: str) -> PermanentUpstreamError:
    return PermanentUpstreamError(
        f"The upstream {what}, so its paging repeats in a loop and the listing cannot be complete. "
        "Nothing was marked stale. Check how it handles cursors and page sizes."
    )
