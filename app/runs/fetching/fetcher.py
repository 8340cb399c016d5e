"""Talks to the upstream in a thread: the next page arrives while this one is stored, and a run
can stop at once however long the upstream takes."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Self, TypeVar

from app.upstreams.base import Page, PageRequest, RawRecord, Upstream

ItemT = TypeVar("ItemT")

_CHECK_SECONDS = 0.1


class _GivenBack(Exception):
    """Ends a thread whose work nobody waits for any more."""


class LentUpstream:
    """An upstream for threads that their owner may leave behind in the middle of a request.

    Leaving the `with` never waits. The upstream is closed then, or else when that request ends.
    """

    def __init__(self, upstream: Upstream[Any]) -> None:
        self._upstream = upstream
        self._lock = threading.Lock()
        self._requests = 0
        self._given_back = False

    def list_page(self, request: PageRequest) -> Page:
        with self._in_use():
            return self._upstream.list_page(request)

    def fetch(self, resource_type: str, external_id: str) -> RawRecord | None:
        with self._in_use():
            return self._upstream.fetch(resource_type, external_id)

    def fetch_in_background(
        self, resource_type: str, external_id: str, check: Callable[[], None]
    ) -> RawRecord | None:
        with InBackground(
            ([self.fetch(resource_type, id_)] for id_ in [external_id]), check
        ) as fetched:
            ((record,),) = fetched
        return record

    def raise_if_given_back(self) -> None:
        if self._given_back:
            raise _GivenBack

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._given_back = True
            self._close_if_unused()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            self.raise_if_given_back()
            self._requests += 1
        try:
            yield
        finally:
            with self._lock:
                self._requests -= 1
                self._close_if_unused()

    def _close_if_unused(self) -> None:
        if self._given_back and not self._requests:
            self._upstream.close()


class InBackground(Generic[ItemT]):
    """Gives the items, within a `with`. `check` may raise, to stop waiting.

    The thread pauses while `is_enough` says so of the items that are ready.
    """

    def __init__(
        self,
        items: Iterator[ItemT],
        check: Callable[[], None],
        is_enough: Callable[[deque[ItemT]], bool] = bool,
    ) -> None:
        self._items = items
        self._check = check
        self._is_enough = is_enough
        self._changed = threading.Condition()
        self._ready: deque[ItemT] = deque()
        self._error: BaseException | None = None
        self._ended = self._abandoned = False

    def __enter__(self) -> Self:
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=[self._produce], daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify()

    def __iter__(self) -> Iterator[ItemT]:
        while not self._ended or self._ready:
            self._check()
            if (item := self.next_if(lambda _: True, _CHECK_SECONDS)) is not None:
                yield item
        if self._error is not None:
            raise self._error

    def next_if(self, is_wanted: Callable[[ItemT], bool], seconds: float) -> ItemT | None:
        """The next item, if it comes that soon and is wanted. An error is left to iteration."""
        with self._changed:
            self._changed.wait_for(lambda: self._ready or self._ended, seconds)
            if not self._ready or not is_wanted(self._ready[0]):
                return None
            self._changed.notify()
            return self._ready.popleft()

    def _produce(self) -> None:
        try:
            for item in self._items:
                if not self._hand_over(item):
                    return
        except BaseException as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify()

    def _hand_over(self, item: ItemT) -> bool:
        with self._changed:
            self._ready.append(item)
            self._changed.notify()
            self._changed.wait_for(lambda: self._abandoned or not self._is_enough(self._ready))
            return not self._abandoned
