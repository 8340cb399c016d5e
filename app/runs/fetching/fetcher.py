"""Makes a worker's requests to an upstream in a thread, so that the worker can stop at once."""

import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256
from typing import Any, Self

from app.collections.answers import Answers
from app.mirror.write.listings import Listing
from app.records.shaper import Shaper
from app.runs.fetching.background import InBackground
from app.runs.fetching.lots import Lot, in_lots
from app.runs.fetching.pages import PageReader, circling, most_times
from app.runs.fetching.pieces import Piece
from app.runs.fetching.recognition import Digests
from app.upstreams.base import Page, PageRequest, RawRecord, Upstream
from app.upstreams.errors import UpstreamError

# Single fetches stop after this many have failed, each after its retries: the upstream is down.
_MOST_FAILURES = 3

# Called while waiting for the upstream. It raises to stop the wait.
Check = Callable[[], None]


class _Abandoned(Exception):
    """Ends a thread whose result nobody waits for any more."""


class Fetcher:
    """Leaving its `with` never waits. A request under way ends first, then the upstream closes."""

    def __init__(self, upstream: Upstream[Any], openings: Counter[bytes] | None = None) -> None:
        """`openings` counts the pages with which a run's turns began, and outlasts those turns."""
        self._upstream = upstream
        self._journal = upstream.context.journal
        self._openings = Counter() if openings is None else openings
        self._lock = threading.Lock()
        self._requests = 0
        self._abandoned = False

    def lots(
        self, request: PageRequest, listing: Listing, shaper: Shaper, capture: str, check: Check
    ) -> Generator[Lot, None, None]:
        """The listing from the request's cursor on. The next lot is fetched while one is stored.

        `capture` is the config's `payloadCapture`. With `request.accepts_texts`, records whose
        text is the same as in the last listing are recognised instead of parsed.
        """
        digests = (
            Digests(listing.collection_id, shaper.settings_basis) if request.accepts_texts else None
        )
        reader = PageReader(shaper, capture, digests, is_first_load=not listing.live_at_start)
        pages = reader.walk(
            self._list_page, request, listing.walk.pages + 1, listing.walk.next_piece
        )
        pages = self._after_earlier_turns(request, pages)
        # `maxRecords` may end the listing at any page.
        return in_lots(pages, reader, check, singly="maxRecords" in request.filter_rules)

    def fetch(self, resource_type: str, external_id: str, check: Check) -> RawRecord | None:
        def one_answer() -> Iterator[list[RawRecord | None]]:
            yield [self._fetch(resource_type, external_id)]

        with InBackground(one_answer(), check) as answer:
            [[record]] = answer
        return record

    def fetch_each(
        self, resource_type: str, external_ids: Sequence[str], answers: Answers, check: Check
    ) -> None:
        """Adds to `answers`, and asks only for what is not yet among them."""
        asked = set(answers.asked_ids)
        for external_id in (id_ for id_ in external_ids if id_ not in asked):
            try:
                answers.note(external_id, self.fetch(resource_type, external_id, check))
            except UpstreamError as error:
                answers.note_error(external_id, error)
                if len(answers.failures) == _MOST_FAILURES:
                    break

    def raise_if_abandoned(self) -> None:
        if self._abandoned:
            raise _Abandoned

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._abandoned = True
            self._close_if_unused()

    def _after_earlier_turns(self, request: PageRequest, pages: Iterator[Piece]) -> Iterator[Piece]:
        """The first page is as old as its journal, or it would overwrite what a webhook said."""
        began_at = self._journal.entries.began_at if self._journal else None
        first_number = None
        for fetched in pages:
            if first_number is None:
                first_number = fetched.number
                self._note_opening(request, fetched)
            is_older = fetched.number == first_number
            yield replace(fetched, requested_at=began_at) if began_at and is_older else fetched

    def _note_opening(self, request: PageRequest, fetched: Piece) -> None:
        """A loop may be longer than any turn. Sooner or later, two turns then begin alike."""
        if request.cursor is None:
            self._openings.clear()
        digest = sha256(ascii(sorted(fetched.ids)).encode()).digest()
        self._openings[digest] += 1
        if self._openings[digest] > most_times(request, fetched.ids):
            raise circling("came back to an earlier page")

    def _list_page(self, request: PageRequest) -> Page:
        with self._in_use():
            return self._upstream.list_page(request)

    def _fetch(self, resource_type: str, external_id: str) -> RawRecord | None:
        with self._in_use():
            return self._upstream.fetch(resource_type, external_id)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            self.raise_if_abandoned()
            self._requests += 1
        try:
            yield
        except UpstreamError:
            self._clear_journal()
            raise
        else:
            self._clear_journal()
        finally:
            with self._lock:
                self._requests -= 1
                self._close_if_unused()

    def _clear_journal(self) -> None:
        if self._journal:
            self._journal.clear()

    def _close_if_unused(self) -> None:
        if self._abandoned and not self._requests:
            self._upstream.close()
