"""When an upstream is asked for its next page, and what is kept of the last."""

import weakref

import pytest

from app.connectors.upstream import open_upstream
from app.records.shaper import Shaper
from app.runs.fetching.page_cleaning import PageCleaner
from app.runs.fetching.pages import fetch_pages
from app.upstreams.base import Page, PageRequest
from app.upstreams.errors import PermanentUpstreamError
from tests.support.mirrored import wait_until
from tests.support.runs import pages_asked


@pytest.fixture
def pages(mirror, upstream):
    upstream.add_users(3)
    upstream.delay(0.06)
    with open_upstream(mirror.connector) as reader:
        yield fetch_pages(
            reader, PageRequest("user", page_size=1), PageCleaner(Shaper("user"), "none")
        )


def test_the_next_page_is_asked_for_before_it_is_wanted(pages, upstream):
    first = next(pages)

    wait_until(lambda: pages_asked(upstream) == [1, 2], seconds=10)
    assert [page.ids for page in (first, *pages)] == [{"u-1"}, {"u-2"}, {"u-3"}]
    assert pages_asked(upstream) == [1, 2, 3]


def test_a_failure_ahead_comes_after_the_pages_before_it(pages, upstream):
    upstream.fail(400, page=3)

    assert [next(pages).ids, next(pages).ids] == [{"u-1"}, {"u-2"}]
    with pytest.raises(PermanentUpstreamError, match="400"):
        next(pages)


def test_a_raw_page_is_freed_before_the_next_is_read():
    given, alive = [], []

    class TwoPages:
        def list_page(self, request):
            alive.extend(page() is not None for page in given)
            page = Page([{"externalId": str(len(given))}], None if given else "more")
            given.append(weakref.ref(page))
            return page

    assert (
        len(list(fetch_pages(TwoPages(), PageRequest("user"), PageCleaner(Shaper("user"), "none"))))
        == 2
    )
    assert alive == [False]
