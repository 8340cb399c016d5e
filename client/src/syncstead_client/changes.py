"""The change log, fetched page by page as it is read."""

import logging
from collections import deque
from collections.abc import Callable
from threading import Event
from typing import NamedTuple, Self

from syncstead_client.answers import ChangePage
from syncstead_client.errors import CursorStale, Refused, Unreachable
from syncstead_client.following import BackOff
from syncstead_client.transport import Json

log = logging.getLogger("syncstead_client")

NOW = "now"
_GONE = 410
# The server's cursors lead only to the ends of pages. One of ours may add a change's id after this.
_WITHIN_A_PAGE = "~"


class Pace(NamedTuple):
    # None ends at the log's end.
    poll_every: float | None
    stop: Event
    pause: Callable[[float], object]


class Changes:
    """An iterator over changes, oldest first. After an end or an error, another loop goes on."""

    def __init__(
        self,
        ask: Callable[[dict[str, str]], ChangePage],
        since: str | None,
        cursor: str | None,
        page_size: int,
        pace: Pace,
    ) -> None:
        self._ask, self._since, self._page_size, self._pace = ask, since, page_size, pace
        self._cursor = cursor
        # Each change that is yet to be given, with the cursor that lies past it.
        self._waiting: deque[tuple[Json, str]] = deque()
        self._past_the_given = cursor
        self._is_at_the_end = False
        # Not later, or what changes while the caller reads its copy would be missed.
        if cursor is None and since == NOW and (page := self._next_page()):
            self._cursor = self._past_the_given = page.next_cursor

    @property
    def cursor(self) -> str | None:
        """Safe to store at any moment: it moves past a change only when the next is asked for.

        None until it has moved, if none was given.
        """
        return self._cursor

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Json:
        self._cursor = self._past_the_given
        while not self._pace.stop.is_set():
            if self._waiting:
                change, self._past_the_given = self._waiting.popleft()
                return change
            if self._is_at_the_end:
                self._is_at_the_end = False
                if self._pace.poll_every is None:
                    break
                self._pace.pause(self._pace.poll_every)
            elif page := self._next_page():
                self._take(page)
        raise StopIteration

    def _take(self, page: ChangePage) -> None:
        start, _, last_id = (self._cursor or "").partition(_WITHIN_A_PAGE)
        if page.next_cursor == start and (page.data or not page.complete):
            raise Unreachable("A page came twice. Does a cache ignore the query string?")
        ids = [change["id"] for change in page.data]
        unseen = page.data[ids.index(last_id) + 1 :] if last_id in ids else page.data
        if unseen:
            cursors = [f"{start}{_WITHIN_A_PAGE}{change['id']}" for change in unseen[:-1]]
            self._waiting.extend(zip(unseen, [*cursors, page.next_cursor], strict=True))
        else:
            self._cursor = self._past_the_given = page.next_cursor
        self._is_at_the_end = page.complete

    def _next_page(self) -> ChangePage | None:
        """None if it is stopped first."""
        back_off = BackOff()
        while not self._pace.stop.is_set():
            try:
                return self._ask(self._position())
            except Refused as error:
                if error.status == _GONE:
                    raise CursorStale(str(error), error.status, error.code, error.details) from None
                raise
            except Unreachable as error:
                if self._pace.poll_every is None:
                    raise
                log.warning("%s", error)
                self._pace.pause(back_off.pause_after(error))
        return None

    def _position(self) -> dict[str, str]:
        if self._cursor is not None:
            start = self._cursor.partition(_WITHIN_A_PAGE)[0]
            return {"cursor": start, "limit": str(self._page_size)}
        # No cursor leads to the first page's start, so nobody must be able to stop within it.
        return {"limit": "1"} | ({} if self._since is None else {"since": self._since})
