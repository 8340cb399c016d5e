"""The resources that a query finds, fetched page by page as they are read."""

from collections.abc import Callable, Iterator
from itertools import islice

from syncstead_client.answers import MirrorFreshness, ResourcePage
from syncstead_client.errors import Unreachable
from syncstead_client.transport import Json


class Results:
    """Asks nothing until it is used. Each further loop over it asks anew."""

    def __init__(self, page_at: Callable[[str | None], ResourcePage], limit: int | None) -> None:
        self._page_at = page_at
        self._limit = limit
        self._first: ResourcePage | None = None
        self._is_first_read = False

    @property
    def total(self) -> int:
        """How many matched when the first page was fetched, whatever the limit."""
        return self._first_page().total

    @property
    def freshness(self) -> MirrorFreshness:
        """When the first page was fetched."""
        return self._first_page().freshness

    def __bool__(self) -> bool:
        return self.total > 0

    def __iter__(self) -> Iterator[Json]:
        return islice(self._walk(), self._limit)

    def _first_page(self) -> ResourcePage:
        if self._first is None:
            self._first, self._is_first_read = self._page_at(None), False
        return self._first

    def _walk(self) -> Iterator[Json]:
        if self._is_first_read:
            self._first = None
        page = self._first_page()
        self._is_first_read = True
        followed: set[str] = set()
        yield from page.data
        while (cursor := page.next_cursor) is not None:
            if cursor in followed:
                raise Unreachable("A page came twice. Does a cache ignore the query string?")
            followed.add(cursor)
            page = self._page_at(cursor)
            yield from page.data
